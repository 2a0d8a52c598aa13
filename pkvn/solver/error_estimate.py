"""The L2 error of psi, which unitarity hides, against exact characteristics at samples of nodes. Collective."""

import math
from collections.abc import Sequence

import numpy as np

from pkvn.problem.record import NOTHING_LEFT
from pkvn.solver.characteristics import exact_amplitude, stepped_amplitude
from pkvn.solver.evolution import Evolution
from pkvn.solver.sampling import Sample, take_sample
from pkvn.solver.time_limit import TimeLimit

_FULL, _LEAST_FULL, _MANY_STEPS = 4096, 512, 2000


def full_sample(run: Evolution) -> Sample:
    return take_sample(run, min(_FULL, max(_LEAST_FULL, _FULL * _MANY_STEPS // max(1, run.steps))))


def exact_values(run: Evolution, samples: Sequence[Sample], limit: TimeLimit) -> list[np.ndarray]:
    """Can raise ``CalledOff``."""
    sizes = [len(sample.psi) for sample in samples]
    points, taken = np.hstack([sample.points for sample in samples]), np.repeat([s.step for s in samples], sizes)
    with limit.task(run.comm, "following trajectories") as tick:
        values = run.start_scale * exact_amplitude(run.problem, points, run.times, tick, run.frames.steps, taken)
    return np.split(values, np.cumsum(sizes)[:-1])


def l2_error(run: Evolution, sample: Sample, exact: np.ndarray) -> float:
    """Relative to the norm of psi; NaN if it cannot be had. The start's own error is carried along unchanged."""
    error = math.hypot(sample.distance(run.comm, sample.psi, exact), run.start_error.l2)
    return error if math.isfinite(error) else math.nan


def error_now(run: Evolution) -> float | None:
    if run.record.p_ret <= NOTHING_LEFT:
        return None
    sample = full_sample(run)
    error = l2_error(run, sample, *exact_values(run, [sample], TimeLimit()))
    return None if math.isnan(error) else error


def error_of_steps(run: Evolution, sample: Sample, exact: np.ndarray, limit: TimeLimit) -> float:
    """The part of the error that a perfect grid would have too. Can raise ``CalledOff``."""
    if run.velocity.is_steady:
        return 0.0
    with limit.task(run.comm, "looking at the time step") as tick:
        stepped = stepped_amplitude(run.problem, sample.points, run.times[: sample.step + 1], tick, run.frames.steps)
    return sample.distance(run.comm, run.start_scale * stepped, exact)


def error_in_region(run: Evolution, sample: Sample, exact: np.ndarray, probability: float, overall: float) -> float:
    """From a sample inside it: the difference that was found, and twice the noise of that."""
    terms = np.nan_to_num(sample.weights * (sample.psi**2 - exact**2), posinf=0, neginf=0)
    doubts = terms**2 * (1 - run.grid.box.cell_volume / sample.weights)
    difference, variance, held = run.comm.allreduce(
        np.array([terms.sum(), doubts.sum(), sample.weights @ sample.psi**2])
    )
    if not held:  # it lies between the nodes
        return max(abs(difference), 2 * overall * probability)
    return float((abs(difference) + 2 * math.sqrt(max(variance, 0))) * np.clip(probability / held, 0.25, 4))
