"""The lengths against which the errors of an ensemble's steps are judged: its own spreads, as they change."""

import numpy as np

from pkvn.models.expression import Node
from pkvn.models.field import Field

_SPREAD_POINTS = 16
_FADED = 1e-6  # of the largest size that a variable has had, below which its spread no longer counts
_ROUNDING = 1e-8  # of the terms that feed one that starts at exactly 0; their rounding is then no error
_MOST_LINKS = 4  # of a chain of such variables, that are followed


class Scales:
    def __init__(self, field: Field) -> None:
        self._field = field
        self.least = np.zeros(0)
        """Below which no width falls."""

    def widths(self, points: np.ndarray, start: float, stop: float) -> np.ndarray:
        """For an interval, from the quartiles of a few points, which a path that runs away does not move."""
        few = np.sort(points[:, :_SPREAD_POINTS], axis=1)
        quartiles = few.take([few.shape[1] // 4, -1 - few.shape[1] // 4], axis=1)
        low, high = np.where(np.isfinite(quartiles), quartiles, 0.0).T
        sizes = np.maximum(np.abs(low), np.abs(high))
        if not len(self.least):
            self._of_rounding = _ROUNDING * self._likely_sizes(sizes, start, stop) * (sizes == 0)
            self._largest = sizes
        self._largest = np.maximum(self._largest, sizes)
        has_grown = self._largest > _FADED * self._of_rounding
        self.least = np.where(has_grown, _FADED * self._largest, self._of_rounding)
        return np.maximum(high - low, self.least)

    def _likely_sizes(self, sizes: np.ndarray, start: float, stop: float) -> np.ndarray:
        """After the first interval, if no terms cancelled; but no more than the largest variable's."""
        found, most = sizes.copy(), sizes.max() or 1.0
        for _ in range(_MOST_LINKS):
            for mode in np.flatnonzero(found == 0):
                terms = _magnitude(self._field.components[mode], found[:, None], (start + stop) / 2)
                found[mode] = np.fmin(terms * (stop - start), most)
        return np.where(found > 0, found, most)


def _magnitude(node: Node, point: np.ndarray, time: float) -> float:
    if node.op in ("+", "*"):
        return float((np.sum if node.op == "+" else np.prod)([_magnitude(arg, point, time) for arg in node.args]))
    return float(np.abs(node(point, time)).max())
