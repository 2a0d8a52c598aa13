"""Every reported number beside the pilot's: as it is without a box, and as the box should have left it."""

import math
from dataclasses import dataclass

import numpy as np

from pkvn.problem.definition import Problem
from pkvn.problem.record import Record, quantities
from pkvn.space.angles import deviation
from pkvn.trust.fates import Fates

_MATTERS, _WRONG, _WRONG_CHANCE = 0.01, 0.03, 0.05
_NOISES = 4.0
_LEAST_CHANCE = 1e-12


@dataclass(frozen=True)
class Check:
    """``free`` and ``boxed`` are given as near to ``grid`` as an angle's period allows."""

    label: str
    grid: float
    free: float
    boxed: float
    noise: float
    """The standard error of ``boxed``."""
    scale: float

    @property
    def shift(self) -> float:
        """By how much the box changes it, if the grid shows that too."""
        change = abs(self.boxed - self.free)
        is_real = abs(self.grid - self.free) > change / 2 and change > _LEAST_CHANCE * self.label.startswith("region")
        return change / self.scale if is_real and change > _MATTERS * self.scale else 0.0

    @property
    def excess(self) -> float:
        """How far the grid is from where the box should have left it, beyond the pilot's own noise."""
        return max(0.0, abs(self.grid - self.boxed) - _NOISES * self.noise)

    @property
    def fault(self) -> float:
        is_chance = self.label.startswith(("region", "p_lost"))
        if is_chance and (not self.boxed > 3 * self.noise or self.excess < _LEAST_CHANCE):  # too rare for the pilot
            return 0.0
        return self.excess / self.scale if self.excess > (_WRONG_CHANCE if is_chance else _WRONG) * self.scale else 0.0

    def __str__(self) -> str:
        kind, _, name = self.label.partition(" ")
        words = {"mean": "the mean of {}", "std": "the std of {}", "region": "P({})", "observable": "<{}>"}
        return words.get(kind, "P_lost").format(name)


def audit(problem: Problem, record: Record, fates: Fates) -> dict[str, Check]:
    found, finite = quantities({**vars(record), "variables": problem.field.names}), np.isfinite(fates.points).all(0)
    points, at_start = np.where(finite, fates.points, 0.0), fates.weights * fates.began_inside
    no_layer = problem.periodic | (problem.box.layers == 0) & (problem.first_pose is None)
    free, _ = _statistics(problem, record, problem.wrap(points, problem.periodic), fates.weights, finite, 1)
    boxed, sizes = _statistics(problem, record, wrapped := problem.wrap(points, no_layer), at_start, fates.survival, 1)
    groups, _ = _statistics(problem, record, wrapped, at_start, fates.survival, fates.groups)
    checks = {}
    for label in boxed:
        noise = float(np.std(groups[label], ddof=1)) / math.sqrt(fates.groups)
        scale = max(sizes[label].item(), free[label].item() * label.startswith("region"))
        checks[label] = Check(
            label, float(found[label]), free[label].item(), boxed[label].item(), noise, scale or math.inf
        )
    return checks


def _statistics(
    problem: Problem, record: Record, points: np.ndarray, weights: np.ndarray, survival: np.ndarray, groups: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For each group: the values, and the sizes against which a change in them is judged."""
    kept, values, sizes = weights * survival, dict[str, np.ndarray](), dict[str, np.ndarray]()

    def total(terms: np.ndarray, over: np.ndarray = kept) -> np.ndarray:
        return np.where(over > 0, terms * over, 0).reshape(groups, -1).sum(axis=1) / over.reshape(groups, -1).sum(
            axis=1
        )

    with np.errstate(all="ignore"):
        for j, name in enumerate(problem.field.names):
            offsets, radian = (
                points[j] - (centre := np.nan_to_num(record.mean[j])),
                np.ptp(problem.box.bounds[j]) / math.tau,
            )
            if problem.periodic[j]:
                turn = total(np.exp(1j * offsets / radian))
                mean, std = radian * np.angle(turn), radian * deviation(np.abs(turn))
                size = std / np.abs(turn) ** 2  # nearly even round the circle, it has no direction to get wrong
            else:
                mean = total(offsets)
                size = std = np.sqrt(np.maximum(total(offsets**2) - mean**2, 0))
            values |= {f"mean {name}": centre + mean, f"std {name}": std}
            sizes |= {f"mean {name}": size, f"std {name}": size}
        for name, formula in problem.observables.items():
            terms = formula(points, record.time)
            values[f"observable {name}"], sizes[f"observable {name}"] = total(terms), total(np.abs(terms))
        chances = {f"region {name}": survival * region(points, record.time) for name, region in problem.regions.items()}
        for label, terms in {**chances, "p_lost": 1.0 - survival}.items():
            values[label] = sizes[label] = total(terms, weights)
    return values, sizes
