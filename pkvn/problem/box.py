"""The periodic box, its nodes and its absorbing layer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pkvn.problem.derivative import Derivative, derivative_of
from pkvn.problem.uniform_axis import UniformAxis
from pkvn.problem.windows import Window


@dataclass(frozen=True)
class Box:
    shape: tuple[int, ...]
    bounds: np.ndarray
    """(N, 2). The upper bound is the periodic image of the lower, and so not a node."""
    order: int | str
    """Even, or "spectral"."""
    layer: int | tuple[float, ...]
    """In cells: along every axis, or along each."""
    ranges: Mapping[int, np.ndarray] = field(default_factory=dict)
    """Of the uniform parameters, by mode."""

    @cached_property
    def uniform_axes(self) -> dict[int, UniformAxis]:
        """Those whose ranges the box holds. One that it cuts or wraps is left to the error estimate."""
        found = {j: UniformAxis(self.nodes(j), *self.ranges[j]) for j in sorted(self.ranges)}
        slack = self.spacing * (0.5 + 1e-9)
        return {
            j: axis
            for j, axis in found.items()
            if axis.nodes[0] - slack[j] <= axis.low and axis.high <= axis.nodes[-1] + slack[j] and len(axis.used) > 1
        }

    @cached_property
    def layers(self) -> np.ndarray:
        return np.broadcast_to(self.layer, len(self.shape))

    @property
    def absorbs(self) -> bool:
        return bool(self.layers.any())

    @property
    def modes(self) -> int:
        return len(self.shape)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def derivative(self) -> Derivative:
        return derivative_of(self.order)

    @property
    def is_spectral(self) -> bool:
        return self.derivative.is_spectral

    @property
    def reaches(self) -> tuple[int, ...]:
        """How many nodes the derivative takes on each side, along each axis."""
        return tuple(map(self.derivative.reach, self.shape))

    @property
    def reach(self) -> int:
        return max(self.reaches)

    @property
    def nonzeros_per_row(self) -> int:
        return 2 * sum(self.reaches)

    def weights(self, axis: int) -> list[float]:
        """The derivative's w_1, w_2, ..., for unit spacing; w_-k = -w_k."""
        return self.derivative.weights(self.shape[axis])

    @cached_property
    def spacing(self) -> np.ndarray:
        return (self.bounds[:, 1] - self.bounds[:, 0]) / np.array(self.shape, dtype=float)

    @property
    def cell_volume(self) -> float:
        return float(np.prod(self.spacing))

    def nodes(self, axis: int, indices: np.ndarray | None = None) -> np.ndarray:
        """The coordinates of all nodes of an axis, or of ``indices``, which wrap."""
        wrapped = np.arange(self.shape[axis]) if indices is None else indices % self.shape[axis]
        return self.bounds[axis, 0] + wrapped * self.spacing[axis]

    def mesh(self, window: Window) -> list[np.ndarray]:
        """The coordinates of a window's nodes, as one broadcastable array a mode."""
        return list(np.ix_(*(self.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window))))

    def node_weights(self, axis: int, indices: np.ndarray | None = None) -> np.ndarray:
        """This axis's factor of the layer's weight W, at all nodes or at ``indices``."""
        index = np.arange(self.shape[axis]) if indices is None else indices
        return _taper(np.minimum(index, self.shape[axis] - index), self.layers[axis])

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.all((points >= self.bounds[:, :1]) & (points < self.bounds[:, 1:]), axis=0)

    def survival(self, points: np.ndarray) -> np.ndarray:
        """W at any points (N, n). It is 0 beyond a bound that has a layer."""
        weight = np.ones(points.shape[1])
        with np.errstate(all="ignore"):
            for along, (low, high), spacing, layer in zip(points, self.bounds, self.spacing, self.layers):
                if layer:
                    weight *= _taper(np.fmax(np.minimum(along - low, high - along) / spacing, 0), layer)
        return weight


def _taper(cells: np.ndarray, layer: float) -> np.ndarray:
    weight, near = np.ones(cells.shape), cells < layer
    weight[near] = (1 + np.cos(np.pi * (1 - cells[near] / layer))) / 2
    return weight
