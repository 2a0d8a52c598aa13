"""The axis of a uniform parameter, along which psi is smooth within the range and jumps to zero at its ends.

A Fourier series would ring across those jumps. Nothing moves along such an axis, so each node holds its own exact
slice of psi, and local polynomials through the nodes within the range give psi between them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

STENCIL = 6
"""Nodes to a polynomial. More would amplify the nodes' errors beyond the last one over twentyfold."""
_LEAST_SHARE = 0.01  # of a cell within the range, for its node to be used


@dataclass(frozen=True, eq=False)
class UniformAxis:
    nodes: np.ndarray
    """Equally spaced. Each holds the density's mean over its cell, which the range may cover only in part."""
    low: float
    high: float

    @cached_property
    def used(self) -> np.ndarray:
        return np.flatnonzero(self._shares > _LEAST_SHARE)

    def midpoints(self, count: int) -> np.ndarray:
        """Of this many equal parts of the range."""
        return self.low + (np.arange(count) + 0.5) * (self.high - self.low) / count

    def weights(self, places: np.ndarray) -> Any:
        """The sparse matrix that takes psi at the nodes to psi at these places."""
        from scipy.sparse import csr_matrix, diags

        used, is_inside = self.used, (places >= self.low) & (places <= self.high)
        whole_cells = csr_matrix(
            (self._shares[used] ** -0.5, (np.arange(len(used)), used)), (len(used), len(self.nodes))
        )
        return diags(1.0 * is_inside) @ local_polynomials(self.nodes[used], places) @ whole_cells

    @cached_property
    def _shares(self) -> np.ndarray:
        inside = np.minimum(self.nodes - self.low, self.high - self.nodes)
        return np.asarray(np.clip(inside / (self.nodes[1] - self.nodes[0]) + 0.5, 0, 1))


def local_polynomials(nodes: np.ndarray, places: np.ndarray) -> Any:
    """The sparse matrix of Lagrange's interpolation, through the nearest of some equally spaced nodes."""
    from scipy.sparse import csr_matrix

    width = min(STENCIL, len(nodes))
    first = np.clip(np.searchsorted(nodes, places) - width // 2, 0, len(nodes) - width)
    columns, weights = first[:, None] + np.arange(width), np.ones((len(places), width))
    for i, j in np.argwhere(~np.eye(width, dtype=bool)):
        weights[:, i] *= (places - nodes[columns[:, j]]) / (nodes[columns[:, i]] - nodes[columns[:, j]])
    starts = np.arange(0, weights.size + 1, width)
    return csr_matrix((weights.ravel(), columns.ravel(), starts), (len(places), len(nodes)))


def along_axis(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    lines = np.moveaxis(values, axis, 0)
    return np.moveaxis((matrix @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:]), 0, axis)
