"""Trajectories that take a run's steps, and so feel its operators."""

from collections.abc import Sequence

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.trajectories import Ensemble
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Outcome
from pkvn.solver.operators import operators_of
from pkvn.solver.operators.base import Operator
from pkvn.solver.step import Step

MOST_UNKNOWN = 0.01
"""Of the probability, whose trajectories may be too stiff to follow."""
FEWEST_EFFECTIVE = 200
"""Paths. If readings leave the weight on fewer, their standard errors mean little."""


def norm_in_cells(problem: Problem, frame: Frame, times: Sequence[float], tolerance: float) -> ErrorNorm:
    """Its domain is wherever the box is at those times. An angle has no bounds."""
    box, maps = problem.box, map(frame.at, times if frame.moves else [0.0])
    middle, half = box.bounds.mean(axis=1), np.ptp(box.bounds, axis=1) / 2
    corners = [m.centre + m.matrix @ middle + sign * np.abs(m.matrix) @ half for m in maps for sign in (-1, 1)]
    domain = np.stack([np.min(corners, axis=0), np.max(corners, axis=0)], 1)
    domain[problem.angles] = -1e300, 1e300
    return ErrorNorm(frame, middle, np.diag(box.spacing), tolerance, domain)


def survival(problem: Problem, operators: Sequence[Operator], points: np.ndarray, step: Step) -> np.ndarray:
    """Under all these operators at the end of a step. A point that has run away has none."""
    is_finite = np.isfinite(points).all(axis=0)
    live, found = problem.wrap(points if is_finite.all() else points[:, is_finite]), is_finite.astype(float)
    for operator in operators:
        found[is_finite] *= operator.survival(live, step)
    return found


def first_weights(problem: Problem, points: np.ndarray, frame: Frame, outcomes: list[Outcome]) -> np.ndarray:
    """From any readings at t = 0."""
    return survival(problem, _reweighing(operators_of(problem)), points, Step(0.0, 0.0, frame, outcomes))


def _reweighing(operators: Sequence[Operator]) -> list[Operator]:
    return [operator for operator in operators if operator.reweighs]


class Paths:
    """An ensemble from the start, with what is left of each trajectory's probability. Readings can add to that."""

    def __init__(
        self, problem: Problem, frame: Frame, ensemble: Ensemble, outcomes: Sequence[Outcome], is_boxed: bool = True
    ) -> None:
        self.ensemble, self._problem, self._frame, operators = ensemble, problem, frame, operators_of(problem)
        self._outcomes, self._readings = list(outcomes), _reweighing(operators) if outcomes else []
        self._sinks = [operator for operator in operators if operator.is_sink]
        self._others = [each for each in operators if is_boxed and not (each.is_sink or each.reweighs)]
        first = first_weights(problem, ensemble.points, frame, self._outcomes) if outcomes else 1.0
        self.survival, self.survival_unboxed = first * np.ones((2, len(ensemble.weights)))
        self.box_loss, self.loss = np.zeros((2, len(ensemble.weights)))

    @property
    def effective_count(self) -> float:
        """Of the paths that readings leave to carry the weight."""
        weights = self.ensemble.weights * self.survival_unboxed
        return float(weights.sum() ** 2 / (weights @ weights or 1))

    def step(self, stop: float) -> None:
        step = Step(self.ensemble.time, stop, self._frame, self._outcomes)
        self.ensemble.advance(stop)
        points = self.ensemble.points
        if self._readings:
            ratios = np.where(np.isfinite(points[0]), survival(self._problem, self._readings, points, step), 1)
            self.survival, self.survival_unboxed = self.survival * ratios, self.survival_unboxed * ratios
        of_sinks, of_box = (survival(self._problem, each, points, step) for each in (self._sinks, self._others))
        self.box_loss += self.survival * np.where(np.isfinite(points[0]), of_sinks, 1) * (1 - of_box)
        self.loss += self.survival * (1 - of_sinks * of_box)
        self.survival *= of_sinks * of_box
        self.survival_unboxed *= of_sinks
