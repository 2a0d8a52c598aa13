"""Measuring a trajectory's error in the box's cells, whose size and shape a moving frame changes."""

from collections.abc import Iterable

import numpy as np

from pkvn.space.box import Box
from pkvn.space.frame import Pose

_RUNAWAY = 1e3  # half-widths of the territory
_LOOSER = 1e3  # for each of those outside it


def territory(box: Box, poses: Iterable[Pose], angles: np.ndarray) -> np.ndarray:
    """(N, 2): bounds in the model's variables on wherever the box has been. An angle has none."""
    middle, half = box.bounds.mean(axis=1), np.ptp(box.bounds, axis=1) / 2
    corners = [p.centre + p.matrix @ middle + sign * np.abs(p.matrix) @ half for p in poses for sign in (-1, 1)]
    bounds = np.stack([np.min(corners, axis=0), np.max(corners, axis=0)], 1) if corners else box.bounds
    return np.where(angles[:, None], [-1e300, 1e300], bounds)


class Ruler:
    """A ``tracer.Measure``. The state's rows after the modes are logarithms, and are held to the same tolerance."""

    def __init__(self, box: Box, pose: Pose | None, tolerance: float, within: np.ndarray) -> None:
        """What goes far beyond the bounds ``within`` has run away."""
        self._modes, self._pose = box.modes, pose
        self._inverse = np.linalg.inv(pose.matrix) if pose else np.eye(box.modes)
        self._to_cells = self._inverse / box.spacing[:, None]
        self._middle, self._halves = within.mean(axis=1, keepdims=True), np.diff(within) / 2
        sizes = np.abs(box.bounds).max(axis=1)
        sizes = np.abs(pose.centre) + np.abs(pose.matrix) @ sizes if pose else sizes
        self._tolerance = max(tolerance, float(np.finfo(float).eps * (np.abs(self._to_cells) @ sizes).max()))

    def to_box(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._inverse @ (points - self._pose.centre[:, None]) if self._pose else points

    def __call__(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        error[: self._modes] = self._to_cells @ error[: self._modes]
        size = np.abs(error).max(axis=0) / self._tolerance
        distance = np.abs((state[: self._modes] - self._middle) / self._halves).max(axis=0)
        if not distance.max() < 2:  # a runaway is not worth many steps
            size = np.where(distance > _RUNAWAY, np.inf, size / np.maximum(1, _LOOSER * (distance - 2)))
        return size
