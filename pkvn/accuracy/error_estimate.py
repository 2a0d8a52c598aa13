"""The L2 error of psi, which unitarity hides, against a reference at samples of it. Collective."""

import math

import numpy as np

from pkvn.accuracy.paths import MOST_UNKNOWN
from pkvn.accuracy.reference import Reference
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


def l2_error(reference: Reference, sample: Sample, exact: np.ndarray) -> float:
    """Relative to the norm of psi; NaN if it cannot be had. It includes what the reference cannot see."""
    run, start = reference.run, reference.run.basis.start_error
    unseen = start.between_nodes @ ~sample.is_between[:, 0] if reference.is_exact else 0.0
    unseen += start.cut + max(lost_posterior_shares(run, sample.record.time), default=0.0)
    error = math.hypot(_size(run, sample, sample.psi - exact), math.sqrt(unseen))
    return error if math.isfinite(error) else math.nan


def lost_posterior_shares(run: Evolution, time: float = math.inf) -> list[float]:
    """For each reading up to a time, the share of the posterior that may have been lost beforehand."""
    cut, losses = run.basis.start_error.cut, run.ledger.box_losses
    return [each.doubt(cut + losses[run.step_at(each.time)]) for each in run.outcomes if each.time <= time]


def error_now(reference: Reference, size: int = _FULL_SAMPLE) -> float | None:
    if reference.run.is_empty:
        return None
    sample = take_sample(reference.run, size)
    error = l2_error(reference, sample, *reference.values([sample], TimeLimit()))
    return None if math.isnan(error) else error


def error_of_steps(reference: Reference, sample: Sample, exact: np.ndarray, limit: TimeLimit) -> float:
    """The part of the error that a perfect grid would have too; 0 if that is unknown. Can raise ``Cancelled``."""
    with np.errstate(all="ignore"):
        error = _size(reference.run, sample, reference.steps_part(sample, exact, limit))
    return error if math.isfinite(error) else 0.0


def error_in_region(run: Evolution, sample: Sample, exact: np.ndarray, probability: float, overall: float) -> float:
    """From a sample inside it: the difference that was found, and twice the standard error of that."""
    terms = np.nan_to_num(sample.weights * (sample.psi**2 - exact**2), posinf=0, neginf=0)
    sums = np.array([terms.sum(), terms @ terms, sample.weights @ sample.psi**2])
    difference, variance, held = run.comm.allreduce(sums)
    if not held:  # it lies between the nodes
        return max(abs(difference), 2 * overall * probability)
    return float((abs(difference) + 2 * math.sqrt(max(variance, 0))) * np.clip(probability / held, *_RESCALING))


def _size(run: Evolution, sample: Sample, difference: np.ndarray) -> float:
    """Relative to psi's norm; NaN if it is not known where psi is."""
    with np.errstate(all="ignore"):
        known = ~np.isnan(squares := difference**2)
        sums = np.array([sample.weights[known] @ squares[known], sample.weights @ (sample.psi * ~known) ** 2])
    squared, unknown = run.comm.allreduce(sums) / sample.record.p_ret
    return math.sqrt(squared) if unknown <= MOST_UNKNOWN else math.nan
