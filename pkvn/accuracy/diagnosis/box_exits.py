"""An ensemble that reaches far into the tails, with a note of where and how each trajectory leaves the box."""

from collections.abc import Sequence

import numpy as np

from pkvn.accuracy.paths import Paths, norm_in_cells
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.integrator import Poll
from pkvn.ensemble.kinds import ensemble_of
from pkvn.ensemble.sampling import importance_sample
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Outcome
from pkvn.problem.sizing import OUTWARDS

_TOLERANCE = 1e-4  # cells, for a step of a trajectory


class BoxExits:
    """The last axis of each array is the trajectories'. They come in independent groups of one size."""

    def __init__(
        self,
        problem: Problem,
        frame: Frame,
        times: Sequence[float],
        groups: int,
        size: int,
        poll: Poll,
        outcomes: Sequence[Outcome] = (),
    ) -> None:
        self._box, self._is_line = problem.box, ~problem.periodic[:, None]
        points, weights = map(np.hstack, zip(*(importance_sample(problem.start, size, seed) for seed in range(groups))))
        self.groups, self.weights, place = groups, weights / groups, problem.to_first_box(points)
        ensemble = ensemble_of(
            problem.field, points, norm_in_cells(problem, frame, times, _TOLERANCE), self.weights, poll
        )
        ensemble.remove(weights == 0)
        self.paths, self.points = Paths(problem, frame, ensemble, outcomes), ensemble.points
        self.began_inside = self._box.contains(place)
        self.extremes = np.array([-place, place])
        """(2, N, n): the largest of -u and of u so far."""
        self.crossing = np.full(len(weights), np.nan)
        """The cells that it crossed in the step in which it first left; NaN if it never did."""
        for index, time in enumerate(times[1:], start=1):
            self.paths.step(time)
            place = self._note(place, frame.at(time).to_frame(ensemble.points.copy()))
            poll(index / (len(times) - 1))
        self.exits = self._exits()
        """(N, n): whether it has crossed a bound along each axis."""

    def share(self, which: np.ndarray) -> float:
        return float(self.weights @ which)

    def _exits(self) -> np.ndarray:
        limits = (self._box.bounds * OUTWARDS).T[:, :, None]
        return np.asarray((self.extremes > limits).any(axis=0) & self._is_line & self.began_inside)

    def _note(self, before: np.ndarray, place: np.ndarray) -> np.ndarray:
        """One that has run away keeps its last place, and is taken to have left by its nearest bound."""
        bounds, is_line = self._box.bounds, self._is_line
        with np.errstate(invalid="ignore"):
            if (gone := ~np.isfinite(place).all(axis=0)).any():
                offsets = (before[:, gone] - bounds.mean(axis=1)[:, None]) / np.diff(bounds)
                is_nearest = np.abs(offsets * is_line) == np.abs(offsets * is_line).max(axis=0)
                place[:, gone] = np.where(is_nearest, np.copysign(np.inf, offsets), before[:, gone])
            np.fmax(self.extremes[0], -place, out=self.extremes[0])
            np.fmax(self.extremes[1], place, out=self.extremes[1])
            if (leaving := self._exits().any(axis=0) & np.isnan(self.crossing)).any():
                cells = (place[:, leaving] - before[:, leaving]) / self._box.spacing[:, None]
                self.crossing[leaving] = np.abs(np.where(is_line, cells, 0)).max(axis=0)
        return place
