"""psi at a Poisson sample of nodes. Collective.

Each node joins the sample with a known chance, by a hash of its place in the whole grid, so sums over the sample are
unbiased, and the same on any number of ranks.
"""

import math
from collections.abc import Callable

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.kernels.poisson_sampling import compile_poisson_sampling
from pkvn.grid.nodes import node_numbers
from pkvn.models.expression import Node
from pkvn.problem.record import Record
from pkvn.problem.windows import Window
from pkvn.solver.basis import Sample

# The error lies further out than the density does, and may be where the computed psi is not.
_SHARES = np.array([0.3, 0.6, 0.1])  # of the points: drawn by psi^2, by |psi|, and evenly
_EVEN_SHARE_INSIDE = 0.2


def sample(grid: Grid, psi: np.ndarray, count: int, record: Record) -> Sample:
    total = grid.comm.allreduce(math.fsum(np.abs(values).sum() for _, values in grid.pieces(psi)))
    sums = np.array([record.p_ret / grid.box.cell_volume, total, grid.box.points])
    return _draw(grid, psi, lambda window, values: values, count * _SHARES / sums, record)


def sample_inside(
    grid: Grid, psi: np.ndarray, region: Node, coordinates: AffineMap, count: int, record: Record
) -> Sample:
    def inside(window: Window) -> np.ndarray:
        return region(coordinates.mesh(grid.box.mesh(window), region.axes), coordinates.time)

    def chance(window: Window, values: np.ndarray) -> np.ndarray:
        return inside(window) * (linear * np.abs(values) + even)

    sums = np.zeros(2)
    for window, values in grid.pieces(psi):
        if (mask := np.broadcast_to(inside(window), values.shape)).any():
            sums += (mask * np.abs(values)).sum(), mask.sum()
    total, nodes = grid.comm.allreduce(sums)
    linear, even = (1 - _EVEN_SHARE_INSIDE) / total if total else 0.0, _EVEN_SHARE_INSIDE / max(nodes, 1)
    return _draw(grid, psi, chance, np.array([0.0, count, 0.0]), record)


def _draw(
    grid: Grid, psi: np.ndarray, size: Callable[[Window, np.ndarray], np.ndarray], shares: np.ndarray, record: Record
) -> Sample:
    """A node's chance is a quadratic in the magnitude of ``size``, with these coefficients."""
    box, points, found, sizes_found = grid.box, [], [], []
    for window, values in grid.pieces(psi):
        sizes, chosen = np.ascontiguousarray(size(window, values)), np.empty(values.size, dtype=np.int64)
        cut = next(axis for axis in range(box.modes + 1) if math.prod(values.shape[:axis]) ** 2 >= values.size)
        origin = (slice(0, 1),) * box.modes
        outer, inner = node_numbers(box, window[:cut] + origin[cut:]), node_numbers(box, origin[:cut] + window[cut:])
        addresses = (array.ctypes.data for array in (sizes, outer, inner))
        count = int(compile_poisson_sampling()(*addresses, outer.size, inner.size, *shares, chosen.ctypes.data))
        drawn = np.unravel_index(chosen[:count], values.shape)
        points.append([box.nodes(j, piece.start + index) for j, (piece, index) in enumerate(zip(window, drawn))])
        found.append(values[drawn])
        sizes_found.append(np.abs(sizes[drawn]))
    chances = np.minimum(np.polyval(shares, np.concatenate(sizes_found)), 1)
    return Sample(record, np.hstack(points), np.concatenate(found), box.cell_volume / chances, chances)
