"""Every reported number beside an ensemble's: as it is without a box, and as the box should have left it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pkvn.accuracy import tally
from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record, quantities

LOOSE_REGION = 0.08
"""Of its probability: a region's error that earns a warning. Any error is stated, and one of 10% must be warned of."""
_SHIFT = 0.01  # of its scale, by which the box may change a moment without a word
_MOST_DOUBT = 0.25  # of a region's probability; a larger loss is warned of even if few trajectories show it
_WRONG_MOMENT = 0.03  # of its scale, by which the grid may differ from the ensemble
_WRONG_PROBABILITY = 0.05
_LEAST_PROBABILITY = 1e-12  # smaller differences are rounding
_UNMISSABLE = 0.01  # a probability that thousands of trajectories cannot all miss
_RESOLVED = 3.0  # standard errors; a smaller probability is too rare for the ensemble to judge


@dataclass(frozen=True)
class Check:
    label: str
    grid: float
    free: float
    """The ensemble's value, without a box."""
    boxed: tally.Estimate
    shift_error: float = 0.0
    """The standard error of the difference between those two."""

    @property
    def is_probability(self) -> bool:
        return self.label.startswith(("region", "p_lost"))

    @property
    def shift(self) -> float:
        """By how much of its scale the box changes it, if that matters and the grid shows it too."""
        change = self.boxed.distance(self.free)
        is_shown = replace(self.boxed, value=self.free).distance(self.grid) > change / 2
        least = _SHIFT * (scale := self.boxed.scale)
        if self.is_probability:
            least = max(LOOSE_REGION * scale + min(self.shift_error, _MOST_DOUBT * scale), _LEAST_PROBABILITY)
        return float(change / scale) if is_shown and change > least else 0.0

    @property
    def fault(self) -> float:
        """By how much of its scale the grid is from where the box should have left it, if that matters."""
        boxed, excess = self.boxed, self.boxed.excess(self.grid)
        is_judged = boxed.value > _RESOLVED * boxed.error or self.grid > boxed.value + _UNMISSABLE
        if self.is_probability and not (is_judged and excess > _LEAST_PROBABILITY):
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
    rows, checks = np.array([free.sum(axis=0), boxed.sum(axis=0), *boxed, *free]), {}
    for label, each in tally.estimates(problem, rows, np.tile(centre, (len(rows), 1))).items():
        (unboxed, value), (groups, free_groups), scale = each.value[:2], np.split(each.value[2:], 2), each.scale[1]
        error = _standard_error(replace(each, value=value).distance(groups))
        shift_error = _standard_error(free_groups - groups - (unboxed - value))
        scale = max(scale, unboxed) if label.startswith("region") else scale
        if label not in ("z", "energy", "log_evidence"):  # they follow from the moments
            estimate = tally.Estimate(value, error, scale or math.inf, each.period)
            checks[label] = Check(label, float(found[label]), float(unboxed), estimate, shift_error)
    return checks


def _standard_error(scatter: np.ndarray) -> float:
    return math.sqrt((scatter**2).sum() / (len(scatter) * (len(scatter) - 1)))
