"""The frames of a mixture's components. Densities add, so each Gaussian is the ground state of a frame of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.moving_frame import MovingFrame
from pkvn.hermite.coupling import NormalOrdering
from pkvn.models.readings import Readings
from pkvn.models.starts import Mixture
from pkvn.problem.definition import Problem
from pkvn.solver.step import Stage, retraced


class Components:
    """A single Gaussian's frame is the run's own. `follow` and `restore` are collective."""

    def __init__(self, problem: Problem, comm: Any) -> None:
        assert isinstance(start := problem.start, Mixture)
        self.weights, self._comm, self._field = start.weights, comm, problem.field
        alone = [Mixture((part,), np.ones(1)) for part in start.parts] if len(start.parts) > 1 else []
        self._frames: list[Frame] = [MovingFrame(problem.field, each, Readings(), comm) for each in alone]

    def follow(self, times: Sequence[float]) -> None:
        for frame in self._frames:
            frame.follow(times)

    def at(self, coordinates: AffineMap) -> list[AffineMap]:
        """At the time of the run's own coordinates."""
        return [frame.at(coordinates.time) for frame in self._frames] or [coordinates]

    def coefficients(self, ordering: NormalOrdering, stage: Stage) -> np.ndarray:
        """(components, monomials, N): those of the velocities in their frames."""
        weighted = [[weight * ordering.coefficients(self._field, each) for each in self.at(at)] for weight, at in stage]
        return np.asarray(np.sum(weighted, axis=0))

    def row(self, time: float) -> dict[str, Any]:
        maps = [frame.at(time) for frame in self._frames]
        return {"component_centre": [m.centre for m in maps], "component_matrix": [m.matrix for m in maps]}

    def restore(self, series: Mapping[str, np.ndarray]) -> None:
        self._frames, times = [frame.restarted(self._comm) for frame in self._frames], series["time"].tolist()
        for frame, stored in zip(self._frames, stored_maps(series)):
            frame.follow(times[1:], retraced(times, frame))
            frame.anchor(stored)


def stored_maps(series: Mapping[str, np.ndarray]) -> list[AffineMap]:
    """Of a mixture's components, at the last time; none for a single Gaussian."""
    centres, matrices = (series.get(f"component_{part}", [()])[-1] for part in ("centre", "matrix"))
    return [AffineMap.at_rest(float(series["time"][-1]), *pair) for pair in zip(centres, matrices)]


def within(own: AffineMap, overall: AffineMap) -> AffineMap:
    """From a component's coordinates to the run's."""
    if np.array_equal(own.matrix, overall.matrix) and np.array_equal(own.centre, overall.centre):
        return AffineMap.at_rest(own.time, np.zeros(len(own.centre)), np.eye(len(own.centre)))
    return AffineMap.at_rest(own.time, overall.to_frame(own.centre[:, None])[:, 0], overall.inverse @ own.matrix)
