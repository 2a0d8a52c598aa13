"""A pilot ensemble that no box holds, with a note of what the box would have done to each trajectory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pkvn.models.pilot import draw_pilot
from pkvn.models.tracer import Tracer
from pkvn.problem.definition import Problem
from pkvn.space.frame import Pose
from pkvn.space.ruler import Ruler, territory

_TOLERANCE = 1e-4  # cells


@dataclass(frozen=True)
class Fates:
    """The last axis of each array is the trajectories'. They come in independent groups of one size."""

    groups: int
    weights: np.ndarray
    points: np.ndarray
    """At the end; not finite for those that ran away."""
    began_inside: np.ndarray
    survival: np.ndarray
    extremes: np.ndarray
    """(2, N, n): the largest of -u and of u so far, in the box's coordinates."""
    exits: np.ndarray
    """(N, n): whether it has crossed a bound along each axis."""
    crossing: np.ndarray
    """The cells that it crossed in the step in which it first left; NaN if it never did."""

    def share(self, which: np.ndarray) -> float:
        return float(self.weights @ which)


def follow_pilot(
    problem: Problem,
    times: Sequence[float],
    groups: int,
    size: int,
    tick: Callable[..., object],
    poses: Sequence[Pose] = (),
) -> Fates:
    """``poses`` are a moving frame's at ``times[1:]``."""
    box, lines = problem.box, ~problem.periodic[:, None]
    points, weights = map(np.hstack, zip(*(draw_pilot(problem.start, size, seed) for seed in range(groups))))
    place, pace, survival = problem.to_first_box(points), np.full(len(weights), np.inf), np.ones(len(weights))
    began_inside, extremes, crossing = box.contains(place), np.array([-place, place]), np.full(len(weights), np.nan)
    limits, spacing = (box.bounds * [-1, 1]).T[:, :, None], box.spacing[:, None]
    tracer = Tracer.of(problem.field, problem.field, tick)
    within = territory(box, [problem.first_pose, *poses] if problem.first_pose else (), problem.angles)
    ruler = Ruler(box, None, _TOLERANCE, within)
    staying, points[:, weights == 0] = began_inside.copy(), np.inf
    for index in range(1, len(times)):
        ruler = Ruler(box, poses[index - 1], _TOLERANCE, within) if problem.first_pose else ruler
        tracer.carry(points, pace, times[index - 1], times[index], ruler)
        before, place = place, ruler.to_box(points.copy())
        with np.errstate(invalid="ignore"):
            # One that has run away keeps its last place, and is taken to have left by its nearest bound.
            if (gone := ~np.isfinite(place).all(axis=0)).any():
                offsets = (before[:, gone] - box.bounds.mean(axis=1)[:, None]) / np.diff(box.bounds)
                furthest = np.abs(offsets * lines) == np.abs(offsets * lines).max(axis=0)
                place[:, gone] = np.where(furthest, np.copysign(np.inf, offsets), before[:, gone])
            np.fmax(extremes[0], -place, out=extremes[0])
            np.fmax(extremes[1], place, out=extremes[1])
            if (leaving := staying & (((extremes > limits).any(axis=0) & lines).any(axis=0))).any():
                crossing[leaving] = np.abs((place[:, leaving] - before[:, leaving]) / spacing * lines).max(axis=0)
                staying &= ~leaving
        survival *= box.survival(place) * ~gone
        tick(index / (len(times) - 1))
    exits = (extremes > limits).any(axis=0) & lines & began_inside
    return Fates(groups, weights / groups, points, began_inside, survival, extremes, exits, crossing)
