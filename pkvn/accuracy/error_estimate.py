"""The L2 error of psi, which unitarity hides, against exact characteristics at samples of it. Collective."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from pkvn.accuracy.characteristics import exact_amplitude, stepped_amplitude
from pkvn.accuracy.paths import MOST_UNKNOWN
from pkvn.runtime.time_limit import TimeLimit
from pkvn.solver.basis import Sample
from pkvn.solver.evolution import Evolution

_FULL_SAMPLE = 4096  # points, which give the error to a few per cent
_FULL_SAMPLE_STEPS = 2000  # up to which it is taken whole
_MOST_THINNING = 8
_RESCALING = (0.25, 4.0)  # limits on the ratio of a region's probability to what its sample holds


def affordable(run: Evolution, size: int, steps: int) -> int:
    """Each point is followed through every step, so a run of more steps than these gets fewer points."""
    return int(min(run.problem.field.affordable(size), size / np.clip(run.steps / steps, 1, _MOST_THINNING)))


def take_sample(run: Evolution, size: int = _FULL_SAMPLE, steps: int = _FULL_SAMPLE_STEPS) -> Sample:
    return run.basis.sample(affordable(run, size, steps), run.full_record())


def exact_values(run: Evolution, samples: Sequence[Sample], limit: TimeLimit) -> list[np.ndarray]:
    """Can raise ``Cancelled``."""
    sizes, steps = [len(sample.psi) for sample in samples], [_step_of(run, sample) for sample in samples]
    points = np.hstack([sample.points for sample in samples])
    sharp = np.repeat(np.hstack([_is_between(sample) for sample in samples]), sizes, axis=1)
    with limit.task(run.comm, "following trajectories") as poll:
        values = exact_amplitude(run.problem, run.frame, run.times, points, np.repeat(steps, sizes), poll, sharp)
    return np.split(run.basis.start_scale * values, np.cumsum(sizes)[:-1])


def l2_error(run: Evolution, sample: Sample, exact: np.ndarray) -> float:
    """Relative to the norm of psi; NaN if it cannot be had. The start's own error is carried along unchanged."""
    start = run.basis.start_error
    unseen = start.between_nodes @ ~_is_between(sample)[:, 0]
    error = math.hypot(_distance(run, sample, sample.psi, exact), math.sqrt(start.cut + unseen))
    return error if math.isfinite(error) else math.nan


def error_now(run: Evolution) -> float | None:
    if run.is_empty:
        return None
    sample = take_sample(run)
    error = l2_error(run, sample, *exact_values(run, [sample], TimeLimit()))
    return None if math.isnan(error) else error


def error_of_steps(run: Evolution, sample: Sample, exact: np.ndarray, limit: TimeLimit) -> float:
    """The part of the error that a perfect grid would have too; 0 if that is unknown. Can raise ``Cancelled``."""
    if run.problem.is_steady:
        return 0.0
    with limit.task(run.comm, "looking at the time step") as poll:
        times = run.times[: _step_of(run, sample) + 1]
        stepped = stepped_amplitude(run.problem, run.frame, times, sample.points, poll, _is_between(sample))
    error = _distance(run, sample, run.basis.start_scale * stepped, exact)
    return error if math.isfinite(error) else 0.0


def error_in_region(run: Evolution, sample: Sample, exact: np.ndarray, probability: float, overall: float) -> float:
    """From a sample inside it: the difference that was found, and twice the standard error of that."""
    terms = np.nan_to_num(sample.weights * (sample.psi**2 - exact**2), posinf=0, neginf=0)
    sums = np.array([terms.sum(), terms @ terms, sample.weights @ sample.psi**2])
    difference, variance, held = run.comm.allreduce(sums)
    if not held:  # it lies between the nodes
        return max(abs(difference), 2 * overall * probability)
    return float((abs(difference) + 2 * math.sqrt(max(variance, 0))) * np.clip(probability / held, *_RESCALING))


def _is_between(sample: Sample) -> np.ndarray:
    return np.isin(np.arange(len(sample.points)), sample.between)[:, None]


def _step_of(run: Evolution, sample: Sample) -> int:
    return bisect_left(run.times, sample.record.time)


def _distance(run: Evolution, sample: Sample, first: np.ndarray, second: np.ndarray) -> float:
    """Between two functions, relative to psi's norm; NaN if they are not known where psi is."""
    with np.errstate(all="ignore"):
        known = ~np.isnan(squares := (first - second) ** 2)
        sums = np.array([sample.weights[known] @ squares[known], sample.weights @ (sample.psi * ~known) ** 2])
    squared, unknown = run.comm.allreduce(sums) / sample.record.p_ret
    return math.sqrt(squared) if unknown <= MOST_UNKNOWN else math.nan
