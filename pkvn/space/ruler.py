"""Measuring a trajectory's error in the box's cells, whose size and shape a moving frame changes."""

import numpy as np

from pkvn.space.box import Box
from pkvn.space.frame import Pose

_RUNAWAY = 1e3  # half-widths of the box
_LOOSER = 1e3  # for each of those outside it


class Ruler:
    """A ``tracer.Measure``. The state's rows after the modes are logarithms, and are held to the same tolerance."""

    def __init__(self, box: Box, pose: Pose | None, tolerance: float, angles: np.ndarray) -> None:
        self._modes, self._pose = box.modes, pose
        self._inverse = np.linalg.inv(pose.matrix) if pose else np.eye(box.modes)
        self._to_cells = self._inverse / box.spacing[:, None]
        middle, sizes = box.bounds.mean(axis=1, keepdims=True), np.abs(box.bounds).max(axis=1)
        self._middle = pose.to_model(middle) if pose else middle
        self._to_halves = self._inverse * ~angles[:, None] * 2 / np.diff(box.bounds)
        sizes = np.abs(pose.centre) + np.abs(pose.matrix) @ sizes if pose else sizes
        self._tolerance = max(tolerance, float(np.finfo(float).eps * (np.abs(self._to_cells) @ sizes).max()))

    def to_box(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._inverse @ (points - self._pose.centre[:, None]) if self._pose else points

    def __call__(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        error[: self._modes] = self._to_cells @ error[: self._modes]
        size = np.abs(error).max(axis=0) / self._tolerance
        distance = np.abs(self._to_halves @ (state[: self._modes] - self._middle)).max(axis=0)
        if not distance.max() < 2:  # a runaway is not worth many steps
            size = np.where(distance > _RUNAWAY, np.inf, size / np.maximum(1, _LOOSER * (distance - 2)))
        return size
