"""The frame at each step of a run. Rank 0 follows it, so it is the same on any rank count. Collective."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pkvn.parallel.failures import on_root
from pkvn.problem.definition import Problem
from pkvn.problem.velocity import gauss_times
from pkvn.space.frame import Follower, Pose, anchored

StepPoses = tuple[Pose, Pose, Pose]
"""At a step's two Gauss points, and at its end."""


class Frames:
    """A fixed box has them too: they stand still, and only tell the time."""

    def __init__(self, problem: Problem, comm: Any) -> None:
        self._problem, self._comm = problem, comm
        self._follower: Follower | None = None
        self._anchor: tuple[Pose, Pose] | None = None
        self.steps: list[StepPoses] = []

    @property
    def now(self) -> Pose | None:
        """None in a fixed box."""
        return self.steps[-1][2] if self.steps and self._problem.first_pose else self._problem.first_pose

    def of_step(self, first: float, last: float) -> StepPoses:
        """The next step's; append them to ``steps`` once it is taken."""
        times, modes = [*gauss_times(first, last), last], self._problem.box.modes
        if not self._problem.first_pose:
            early, late, end = (Pose.at_rest(time, np.zeros(modes), np.eye(modes)) for time in times)
        else:
            early, late, end = on_root(self._comm, lambda: self._follow(times))
        return early, late, end

    def of_instant(self, time: float) -> Pose:
        """At the end of the last step, with its rates."""
        return self.steps[-1][2] if self.steps else self.of_step(time, time)[2]

    def resume(self, times: Sequence[float], stored: Pose | None) -> None:
        """Retrace the steps so far, and carry on from the frame that was stored with psi."""
        self.steps = [self.of_step(*step) for step in pairwise(times)]
        if stored and (found := self.now):
            self._anchor = found, stored
            self.steps = [(a, b, c) for a, b, c in ([anchored(p, found, stored) for p in step] for step in self.steps)]

    def _follow(self, times: list[float]) -> list[Pose]:
        self._follower = self._follower or Follower(self._problem.field, self._problem.start)
        return [anchored(pose, *self._anchor) if self._anchor else pose for pose in self._follower.poses(times)]
