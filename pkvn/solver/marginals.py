"""A marginal in the model's variables, from the density of one or two orthonormal directions z of a frame."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

SHOWN_TAIL = 1e-6
"""Of the probability, beyond each end of a marginal's axis."""
_THINNEST = 0.7  # cells: a thinner density falls between the points, and is averaged over their cells


class Projected(Protocol):
    def density(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Where z is the sum of one column from each of k parts (k, n). The second part leaves z[0] alone."""

    def lattice(self) -> tuple[Sequence[np.ndarray], np.ndarray, np.ndarray]:
        """The broadcastable coordinates of a fine one, their spacings, and the density there."""


def on_axes(projected: Projected, centre: np.ndarray, scales: np.ndarray, nodes: list[np.ndarray]) -> np.ndarray:
    """The variables are ``centre + scales @ z``, and ``scales`` is lower triangular."""
    cells = [axis[1] - axis[0] for axis in nodes]
    if (np.abs(scales.diagonal()) < _THINNEST * np.array(cells)).any():
        mesh, spacing, density = projected.lattice()
        points, weights = np.reshape(np.broadcast_arrays(*mesh), (len(nodes), -1)), density.ravel() * spacing.prod()
        shares = np.histogramdd((centre + scales @ points).T, list(map(cell_edges, nodes)), weights=weights)[0]
        return np.asarray(shares.clip(0) / math.prod(cells))
    parts = [np.outer(column, axis - middle) for column, axis, middle in zip(np.linalg.inv(scales).T, nodes, centre)]
    return projected.density(parts) / abs(np.linalg.det(scales))


def cell_edges(nodes: np.ndarray) -> np.ndarray:
    return np.append(nodes, 2 * nodes[-1] - nodes[-2]) - (nodes[1] - nodes[0]) / 2
