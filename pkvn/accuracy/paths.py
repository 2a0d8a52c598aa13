"""Trajectories that take a run's steps, and so feel its operators."""

from collections.abc import Sequence

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.trajectories import Ensemble
from pkvn.problem.definition import Problem
from pkvn.solver.operators import operators_of
from pkvn.solver.operators.base import Operator
from pkvn.solver.step import Step

MOST_UNKNOWN = 0.01
"""Of the probability, whose trajectories may be too stiff to follow."""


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


class Paths:
    """An ensemble from the start, with what is left of each trajectory's probability."""

    def __init__(self, problem: Problem, frame: Frame, ensemble: Ensemble, is_boxed: bool = True) -> None:
        self.ensemble, self._problem, self._frame, operators = ensemble, problem, frame, operators_of(problem)
        self._sinks = [operator for operator in operators if operator.is_sink]
        self._others = [operator for operator in operators if is_boxed and not operator.is_sink]
        self.survival, self.survival_unboxed = np.ones((2, len(ensemble.weights)))
        self.box_loss = np.zeros(len(ensemble.weights))

    def step(self, stop: float) -> None:
        step = Step(self.ensemble.time, stop, self._frame)
        self.ensemble.advance(stop)
        points = self.ensemble.points
        of_sinks, of_box = (survival(self._problem, each, points, step) for each in (self._sinks, self._others))
        self.box_loss += self.survival * np.where(np.isfinite(points[0]), of_sinks, 1) * (1 - of_box)
        self.survival *= of_sinks * of_box
        self.survival_unboxed *= of_sinks
