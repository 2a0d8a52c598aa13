"""psi at random points, in a Poisson sample of cells. Collective.

Each cell joins the sample with a known chance, by a hash of its place in the whole grid, so sums over the sample are
unbiased, and the same on any number of ranks. psi is taken at its node or, along some axes, at a random place in it.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.kernels.poisson_sampling import compile_poisson_sampling
from pkvn.grid.nodes import node_numbers
from pkvn.grid.readout.interpolation import interpolate_pieces, node_weights
from pkvn.models.expression import Node
from pkvn.problem.box import Box
from pkvn.problem.directions import directions_of
from pkvn.problem.record import Record
from pkvn.problem.windows import Window
from pkvn.solver.basis import Sample

# The error lies further out than the density does, and may be where the computed psi is not.
_SHARES = np.array([0.3, 0.6, 0.1])  # of the points: drawn by psi^2, by |psi|, and evenly
_EVEN_SHARE_INSIDE = 0.2
_MOST_LINE_POINTS = 2**15  # that interpolating one point may read
_VALUES_AT_ONCE = 2**21
_NEARBY = 0.7  # cells from a node along each axis, at which a region counts as touching its cell
_SPARE = 4  # times the points that are wanted, as many of those in such cells fall outside the region


class _Cells(NamedTuple):
    """This rank's."""

    indices: np.ndarray
    psi: np.ndarray
    expected: np.ndarray
    """The number of points that each should have; its chance, if that is under 1."""


def sample(grid: Grid, psi: np.ndarray, count: int, slow_axes: Iterable[int], record: Record) -> Sample:
    """Along a slow axis, or one that is measured, the nodes can be exact while psi varies too fast for them."""
    total = grid.comm.allreduce(math.fsum(np.abs(values).sum() for _, values in grid.pieces(psi)))
    sums = np.array([record.p_ret / grid.box.cell_volume, total, grid.box.points])
    cells, box = _draw(grid, psi, lambda window, values: values, count * _SHARES / sums), grid.box
    if axes := _affordable(box, slow_axes):
        return _interpolated(grid, psi, axes, *_scatter(grid, cells, axes), record)
    points = np.array([box.nodes(j, index) for j, index in enumerate(cells.indices)])
    return Sample(record, points, cells.psi, box.cell_volume / np.minimum(cells.expected, 1), ())


def sample_inside(
    grid: Grid, psi: np.ndarray, region: Node, coordinates: AffineMap, count: int, record: Record
) -> Sample:
    """Between the nodes, as the region's probability is an integral of the interpolant."""
    box, weights = grid.box, (directions_of(region, coordinates) ** 2).sum(axis=0)
    axes = _affordable(box, [int(j) for j in np.argsort(-weights.round(9), kind="stable") if weights[j] > 1e-9])
    shifts = np.diag(box.spacing)[list(axes)]
    shifts = np.vstack([0 * box.spacing, _NEARBY * shifts, -_NEARBY * shifts])

    def is_inside(nodes: Sequence[np.ndarray]) -> np.ndarray:
        return region(coordinates.mesh(nodes, region.axes), coordinates.time) > 0

    def is_near(window: Window) -> np.ndarray:
        nodes, found = box.mesh(window), np.zeros((), bool)
        for shift in shifts:
            found = found | is_inside([x + h for x, h in zip(nodes, shift)])
        return found

    sums = np.zeros(2)
    for window, values in grid.pieces(psi):
        if (mask := np.broadcast_to(is_near(window), values.shape)).any():
            sums += (mask * np.abs(values)).sum(), mask.sum()
    total, nodes = grid.comm.allreduce(sums)
    linear, even = (1 - _EVEN_SHARE_INSIDE) / total if total else 0.0, _EVEN_SHARE_INSIDE / max(nodes, 1)
    shares = np.array([0.0, _SPARE * count, 0.0])
    cells = _draw(grid, psi, lambda window, values: is_near(window) * (linear * np.abs(values) + even), shares)
    indices, points, volumes = _scatter(grid, cells, axes)
    inside = np.flatnonzero(np.broadcast_to(is_inside(list(points)), volumes.shape))
    kept = np.random.default_rng(0).permutation(inside)[:count]
    volumes = volumes[kept] * len(inside) / max(1, len(kept))
    return _interpolated(grid, psi, axes, indices[:, kept], points[:, kept], volumes, record)


def values_at(grid: Grid, psi: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The interpolant, at each rank's own points. Each point costs a pass over psi."""
    shares = grid.comm.allgather(points)
    found = interpolate_pieces(grid.pieces(psi, _VALUES_AT_ONCE), grid.box, np.hstack(shares))
    first = sum(share.shape[1] for share in shares[: grid.comm.rank])
    return np.asarray(grid.comm.allreduce(found)[first : first + points.shape[1]])


def _affordable(box: Box, wanted: Iterable[int]) -> tuple[int, ...]:
    """The uniform axes, and as many of these as one point can afford, in their order."""
    axes = list(box.uniform_axes)
    for axis in wanted:
        if axis not in axes and math.prod(box.shape[j] for j in (*axes, axis)) <= _MOST_LINE_POINTS:
            axes.append(axis)
    return tuple(sorted(axes))


def _draw(grid: Grid, psi: np.ndarray, size: Callable[[Window, np.ndarray], np.ndarray], shares: np.ndarray) -> _Cells:
    """A cell's chance is a quadratic in the magnitude of ``size``, with these coefficients."""
    box, indices, found, sizes_found = grid.box, [], [], []
    for window, values in grid.pieces(psi):
        sizes, chosen = np.ascontiguousarray(size(window, values)), np.empty(values.size, dtype=np.int64)
        cut = next(axis for axis in range(box.modes + 1) if math.prod(values.shape[:axis]) ** 2 >= values.size)
        origin = (slice(0, 1),) * box.modes
        outer, inner = node_numbers(box, window[:cut] + origin[cut:]), node_numbers(box, origin[:cut] + window[cut:])
        addresses = (array.ctypes.data for array in (sizes, outer, inner))
        count = int(compile_poisson_sampling()(*addresses, outer.size, inner.size, *shares, chosen.ctypes.data))
        drawn = np.unravel_index(chosen[:count], values.shape)
        indices.append([piece.start + index for piece, index in zip(window, drawn)])
        found.append(values[drawn])
        sizes_found.append(np.abs(sizes[drawn]))
    return _Cells(np.hstack(indices), np.concatenate(found), np.polyval(shares, np.concatenate(sizes_found)))


def _scatter(grid: Grid, cells: _Cells, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On every rank, the points of all the cells: their nodes' indices, their places and their weights."""
    box, (indices, expected) = grid.box, map(np.hstack, zip(*grid.comm.allgather((cells.indices, cells.expected))))
    order = np.lexsort(indices)
    repeats = np.maximum(1, expected[order].round()).astype(int) if axes else np.ones(len(order), int)
    weights = np.repeat(box.cell_volume / (np.minimum(expected[order], 1) * repeats), repeats)
    indices = np.repeat(indices[:, order], repeats, axis=1)
    offsets = np.zeros(indices.shape)
    offsets[list(axes)] = np.random.default_rng(0).uniform(-0.5, 0.5, (len(axes), len(weights)))
    return (
        indices,
        box.bounds[:, :1] + (indices + offsets) % np.array(box.shape)[:, None] * box.spacing[:, None],
        weights,
    )


def _interpolated(
    grid: Grid,
    psi: np.ndarray,
    axes: tuple[int, ...],
    indices: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    record: Record,
) -> Sample:
    """Each rank adds its part of the lines through the points, and then takes a share of those."""
    box, found = grid.box, np.zeros(len(weights))
    others, batch = (
        [j for j in range(box.modes) if j not in axes],
        max(1, _VALUES_AT_ONCE // math.prod(box.shape[j] for j in axes)),
    )
    for block, view in grid.views(psi):
        is_mine = np.ones(len(weights), bool)
        for j in others:
            is_mine &= (indices[j] >= block[j].start) & (indices[j] < block[j].stop)
        mine, lines = np.flatnonzero(is_mine), view.transpose(*others, *axes)
        for part in (mine[first : first + batch] for first in range(0, len(mine), batch)):
            values = lines[tuple(indices[j, part] - block[j].start for j in others)] if others else lines[None]
            for j in reversed(axes):
                along = node_weights(box, j, points[j, part])[:, block[j], None]
                values = values.reshape(len(values), -1, along.shape[1]) @ along
            found[part] += values.ravel()
    share = slice(grid.comm.rank, None, grid.comm.size)
    return Sample(record, points[:, share], grid.comm.allreduce(found)[share], weights[share], axes)
