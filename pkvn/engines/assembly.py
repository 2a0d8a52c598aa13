"""The Weyl generator as a distributed MatAIJ, in the DMDA's row order.

L[i, i + k e_j] = -w_k (f_j(i) + f_j(i + k e_j)) / 2. Each f_j is evaluated once, by the node's owner, and
sent to its neighbours. Both entries of a pair thus come from the same two numbers, whatever f is, and
L + L^T is zero to the last bit.
"""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.distribution.grid import Grid
from pkvn.distribution.halo import padded
from pkvn.errors import InputError
from pkvn.models.field import Field
from pkvn.parallel.failures import together
from pkvn.parallel.runtime import checking_options
from pkvn.space import derivative
from pkvn.space.windows import Window, extents, slabs

_ENTRIES_PER_CHUNK = 2**17


def assemble(grid: Grid, field: Field) -> Any:
    box, shape = grid.box, _stored_shape(grid)
    first_rows = np.cumsum([0, *grid.comm.allgather(grid.points)])
    velocities = [padded(grid, _velocity(grid, field, mode), mode) for mode in grid.layout]
    jumps = [_jumps(grid, axis, first_rows) for axis in range(box.modes)]
    matrix = _preallocate(grid)
    weights = derivative.weights(box.order)
    # This order makes the columns of an interior row ascend, which PETSc inserts fastest.
    pairs = [(axis, k) for axis in range(box.modes) for k in range(-box.reach, 0)]
    pairs += [(axis, -k) for axis, k in reversed(pairs)]
    row = first_rows[grid.comm.rank]
    for window in slabs(shape, _ENTRIES_PER_CHUNK // len(pairs)):
        count = math.prod(extents(window))
        rows = np.arange(row, row + count, dtype=PETSc.IntType)
        values = np.empty((len(pairs), *extents(window)))
        columns = np.empty(values.shape, dtype=PETSc.IntType)
        for entry, (axis, k) in enumerate(pairs):
            here, there = (_moved(window, axis, box.reach + shift) for shift in (0, k))
            np.add(velocities[axis][here], velocities[axis][there], out=values[entry])
            values[entry] *= -math.copysign(0.5, k) * float(weights[abs(k) - 1]) / box.spacing[grid.layout[axis]]
            jump = jumps[axis][k]
            part = tuple(piece if n > 1 else slice(None) for piece, n in zip(window, jump.shape))
            np.add(rows.reshape(extents(window)), jump[part], out=columns[entry])
        starts = np.arange(0, values.size + 1, len(pairs), dtype=PETSc.IntType)
        by_row = (array.reshape(len(pairs), count).T.ravel() for array in (columns, values))
        matrix.setValuesIJV(starts, *by_row, rowmap=rows)
        row += count
    del velocities
    matrix.assemble()
    return matrix


def _velocity(grid: Grid, field: Field, mode: int) -> np.ndarray:
    values = np.empty(grid.points)
    with together(grid.comm):
        for window, piece in grid.pieces(values):
            piece[...] = field.components[mode](grid.box.mesh(window))
    return values


def _stored_shape(grid: Grid) -> tuple[int, ...]:
    (block,) = grid.blocks
    return tuple(extents(block)[mode] for mode in grid.layout)


def _moved(window: Window, axis: int, shift: int) -> Window:
    return (*window[:axis], slice(window[axis].start + shift, window[axis].stop + shift), *window[axis + 1 :])


def _jumps(grid: Grid, axis: int, first_rows: np.ndarray) -> dict[int, np.ndarray]:
    """Column minus row for each offset along an axis, as arrays that broadcast over the block."""
    shape, mode, reach = _stored_shape(grid), grid.layout[axis], grid.box.reach
    n, stride = shape[axis], math.prod(shape[axis + 1 :])
    owners = np.array([*grid.split.neighbours(grid.comm.rank, mode), grid.comm.rank])
    lengths = np.diff(first_rows)[owners] // (grid.points // n)  # a neighbour differs only in this extent
    slower = np.arange(math.prod(shape[:axis])).reshape(*shape[:axis], 1) if (lengths != n).any() else 0
    index = np.arange(n)
    jumps = {}
    for k in (*range(-reach, 0), *range(1, reach + 1)):
        side = np.select([index + k < 0, index + k >= n], [0, 1], 2)
        target = index + k + np.array([lengths[0], -n, 0])[side]
        jump = first_rows[owners[side]] - first_rows[grid.comm.rank]
        jump = jump + (slower * (lengths[side] - n) + target - index) * stride
        full = (1,) * (axis + 1 - jump.ndim) + jump.shape + (1,) * (len(shape) - axis - 1)
        jumps[k] = jump.reshape(full).astype(PETSc.IntType)
    return jumps


def _preallocate(grid: Grid) -> Any:
    """Never the DMDA's own createMatrix, which couples all the folded axes in dense blocks."""
    reach = grid.box.reach
    remote = np.zeros(grid.points, dtype=PETSc.IntType)
    ((_, counts),) = grid.views(remote)
    for mode, n in enumerate(counts.shape):
        if grid.split.ranks[mode] > 1:
            index = np.arange(n, dtype=PETSc.IntType)
            outside = np.maximum(reach - index, 0) + np.maximum(reach - index[::-1], 0)
            np.moveaxis(counts, mode, -1)[...] += outside
    matrix = PETSc.Mat().create(grid.comm)
    matrix.setSizes([(grid.points, grid.box.points)] * 2)
    matrix.setType(PETSc.Mat.Type.AIJ)
    with checking_options("-mat"):
        matrix.setFromOptions()
    if not matrix.getType().startswith(("seqaij", "mpiaij")):
        raise InputError(f"-mat_type must be a kind of aij, not {matrix.getType()}.")
    matrix.setPreallocationNNZ((2 * reach * grid.box.modes - remote, remote))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    return matrix
