"""A run's numbers from weighted trajectories, and the one test of whether the run agrees with them.

The labels are those of ``problem.record.quantities``. Sums from any batches, ranks or groups simply add.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkvn.problem.angles import deviation
from pkvn.problem.definition import Problem

STANDARD_ERRORS = 5.0
"""Of a difference that is put down to chance. A comparison tests thousands of numbers."""


@dataclass(frozen=True)
class Estimate:
    """Its members may be arrays, with an entry for each row of sums."""

    value: Any
    error: Any
    """The standard error, if the points were random."""
    scale: Any
    """Against which a difference is judged: a deviation for a moment, or else the number's own size."""
    period: float = math.inf

    def distance(self, other: Any) -> Any:
        with np.errstate(invalid="ignore"):  # an observable may be infinite
            return np.minimum(difference := np.abs(other - self.value), np.abs(self.period - difference))

    def excess(self, other: Any) -> Any:
        """How far another value is from this one, beyond what chance explains."""
        return np.maximum(self.distance(other) - STANDARD_ERRORS * self.error, 0)


def centre_of(problem: Problem, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums are best taken about a point near the mean, so that variances lose no digits."""
    points, radians = np.where(weights > 0, points, 0.0), _radians(problem)
    direction = np.angle(np.exp(1j * points / radians[:, None]) @ weights)
    return np.where(problem.periodic, radians * direction, points @ weights / (weights.sum() or 1))


def sums(
    problem: Problem,
    time: float,
    centre: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    survival: np.ndarray,
    lost: np.ndarray,
) -> np.ndarray:
    """(quantities, 5): the sums of w, w q, w^2, w^2 q and w^2 q^2. ``weights`` are those at the start."""
    with np.errstate(all="ignore"):
        points = np.where(survival > 0, points, centre[:, None])
        of_survivors, of_all = _quantities(problem, time, centre, points, survival, lost)
        return np.vstack([_sums(of_survivors, weights * survival), _sums(of_all, weights)])


def totals(
    problem: Problem, time: float, centre: np.ndarray, points: np.ndarray, weights: np.ndarray, survival: np.ndarray
) -> np.ndarray:
    """The first two columns of `sums`, where whatever has not survived is lost. Every point must be finite."""
    with np.errstate(all="ignore"):
        groups, found = _quantities(problem, time, centre, points, survival, 1 - survival), []
        for values, w in zip(groups, (weights * survival, weights)):
            whole, all_count = w.sum(), w.all()
            rows = (q if all_count and q.ndim else np.where(w > 0, q, 0.0) for q in values.values())
            found += [(whole, q @ w) for q in rows]
    return np.array(found)


def estimates(problem: Problem, totals: np.ndarray, centres: np.ndarray) -> dict[str, Estimate]:
    """From `sums` (rows, quantities, 5), which were taken about ``centres`` (rows, N)."""
    w, wq, ww, wwq, wwqq = totals.T
    origin, one = problem.start.mean, np.ones(1)
    labels = [label for part in _quantities(problem, 0.0, origin, origin[:, None], one, one) for label in part]
    with np.errstate(all="ignore"):
        means = wq / w
        errors = np.sqrt(np.maximum(wwqq - 2 * means * wwq + means**2 * ww, 0)) / w
        raw = {label: Estimate(mean, error, np.abs(mean)) for label, mean, error in zip(labels, means, errors)}
        for j, name in enumerate(problem.field.names):
            pair = f"mean {name}", f"std {name}"
            raw.update(zip(pair, _moments(problem, j, centres[:, j], *map(raw.__getitem__, pair))))
    for name in problem.observables:
        found = raw[f"observable {name}"]
        raw[f"observable {name}"] = Estimate(found.value, found.error, raw.pop(f"size {name}").value)
    if found_evidence := raw.get("log_evidence"):  # as a difference from the run's
        with np.errstate(all="ignore"):
            ratio = found_evidence.value
            raw["log_evidence"] = Estimate(np.log(ratio), found_evidence.error / ratio, np.ones_like(ratio))
    return raw


def _moments(problem: Problem, mode: int, centre: np.ndarray, first: Estimate, second: Estimate) -> list[Estimate]:
    """From the means of the offset and its square; or for an angle, of its sine and cosine."""
    if not problem.periodic[mode]:
        std = np.sqrt(np.maximum(second.value - first.value**2, 0))
        return [Estimate(centre + first.value, first.error, std), Estimate(std, second.error / (2 * std), std)]
    (low, high), radian = problem.box.bounds[mode], _radians(problem)[mode]
    length, mean = np.hypot(first.value, second.value), centre + radian * np.arctan2(first.value, second.value)
    std = radian * deviation(length)
    scale = std / length**2  # nearly even round the circle, it has no direction to get wrong
    return [
        Estimate(low + (mean - low) % (high - low), first.error * radian / length, scale, high - low),
        Estimate(std, second.error * radian**2 / (length * std), scale),
    ]


def _quantities(
    problem: Problem, time: float, centre: np.ndarray, points: np.ndarray, survival: np.ndarray, lost: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Those that are averaged over the survivors, and those averaged over the whole start."""
    firsts = points - centre[:, None]
    seconds = firsts**2
    if (angles := problem.periodic).any():
        turns = firsts[angles] / _radians(problem)[angles, None]
        firsts[angles], seconds[angles] = np.sin(turns), np.cos(turns)
    found = {f"mean {name}": row for name, row in zip(problem.field.names, firsts)}
    found |= {f"std {name}": row for name, row in zip(problem.field.names, seconds)}
    found["z"] = np.einsum("jn,jn->n", points, points) / 2
    if problem.field.energy_weights is not None:
        found["energy"] = problem.field.energy_weights @ points**2 / 2
    for name, formula in problem.observables.items():
        found[f"observable {name}"] = formula(points, time)
        found[f"size {name}"] = np.abs(found[f"observable {name}"])
    regions = {f"region {name}": survival * inside(points, time) for name, inside in problem.regions.items()}
    return found, {**regions, "p_lost": lost, **({"log_evidence": survival + lost} if problem.readings else {})}


def _sums(values: dict[str, np.ndarray], w: np.ndarray) -> np.ndarray:
    q = np.array([np.where(w > 0, row, 0.0) for row in values.values()])
    wq, ones = w * q, np.ones(len(q))
    return np.stack([ones * w.sum(), wq.sum(1), ones * (w * w).sum(), (w * wq).sum(1), (wq * wq).sum(1)], 1)


def _radians(problem: Problem) -> np.ndarray:
    return np.ptp(problem.box.bounds, axis=1) / math.tau
