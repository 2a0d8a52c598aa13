"""Every reported number beside an ensemble's: as it is without a box, and as the box should have left it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pkvn.accuracy import tally
from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record, quantities

_SHIFT = 0.01  # of its scale, by which the box may change a number without a word
_WRONG_MOMENT = 0.03  # of its scale, by which the grid may differ from the ensemble
_WRONG_PROBABILITY = 0.05
_LEAST_PROBABILITY = 1e-12  # smaller differences are rounding
_RESOLVED = 3.0  # standard errors; a smaller probability is too rare for the ensemble to judge


@dataclass(frozen=True)
class Check:
    label: str
    grid: float
    free: float
    """The ensemble's value, without a box."""
    boxed: tally.Estimate

    @property
    def is_probability(self) -> bool:
        return self.label.startswith(("region", "p_lost"))

    @property
    def shift(self) -> float:
        """By how much of its scale the box changes it, if that matters and the grid shows it too."""
        change = self.boxed.distance(self.free)
        is_shown = replace(self.boxed, value=self.free).distance(self.grid) > change / 2
        matters = change > max(_SHIFT * self.boxed.scale, _LEAST_PROBABILITY * self.is_probability)
        return float(change / self.boxed.scale) if is_shown and matters else 0.0

    @property
    def fault(self) -> float:
        """By how much of its scale the grid is from where the box should have left it, if that matters."""
        boxed, excess = self.boxed, self.boxed.excess(self.grid)
        if self.is_probability and not (boxed.value > _RESOLVED * boxed.error and excess > _LEAST_PROBABILITY):
            return 0.0
        allowed = _WRONG_PROBABILITY if self.is_probability else _WRONG_MOMENT
        return float(excess / boxed.scale) if excess > allowed * boxed.scale else 0.0

    def __str__(self) -> str:
        kind, _, name = self.label.partition(" ")
        words = {"mean": "the mean of {}", "std": "the std of {}", "region": "P({})", "observable": "<{}>"}
        return words.get(kind, "P_lost").format(name)


def audit(problem: Problem, record: Record, box_loss: float, exits: BoxExits) -> dict[str, Check]:
    """The ensemble is quasi-random, so its standard errors come from the scatter of its groups."""
    found = quantities({**vars(record), "variables": problem.field.names, "p_lost": box_loss})
    paths, centre = exits.paths, np.nan_to_num(record.mean)

    def sums(wrapping: np.ndarray, weights: np.ndarray, survival: np.ndarray) -> np.ndarray:
        arrays = problem.wrap(exits.points, wrapping), weights, survival, paths.box_loss
        groups = zip(*(np.split(array, exits.groups, axis=-1) for array in arrays))
        return np.array([tally.sums(problem, record.time, centre, *group) for group in groups])

    no_layer = problem.periodic | (problem.box.layers == 0) & (not problem.frame.moves)
    free = sums(problem.periodic, exits.weights, paths.survival_unboxed)
    boxed = sums(no_layer, exits.weights * exits.began_inside, paths.survival)
    rows, checks = np.array([free.sum(axis=0), boxed.sum(axis=0), *boxed]), {}
    for label, each in tally.estimates(problem, rows, np.tile(centre, (len(rows), 1))).items():
        (unboxed, value, *groups), scale = each.value, each.scale[1]
        scatter = replace(each, value=value).distance(np.array(groups))
        error = math.sqrt((scatter**2).sum() / (len(groups) * (len(groups) - 1)))
        scale = max(scale, unboxed) if label.startswith("region") else scale
        if label not in ("z", "energy"):  # they follow from the moments
            estimate = tally.Estimate(value, error, scale or math.inf, each.period)
            checks[label] = Check(label, float(found[label]), float(unboxed), estimate)
    return checks
