"""The Weyl generator as a distributed MatAIJ, in the DMDA's row order, for any split.

L[i, i + k e_j] = -w_k (f_j(i) + f_j(i + k e_j)) / 2. Each f_j is evaluated once, by the node's owner, and
sent to whoever needs it. Both entries of a pair thus come from the same two numbers, whatever f is, and
L + L^T is zero to the last bit.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.errors import InputError
from pkvn.grid.dmda import Grid
from pkvn.grid.velocity import Velocity
from pkvn.problem.windows import Window, size, slabs_of
from pkvn.runtime.failures import together
from pkvn.runtime.startup import checking_options

_ENTRIES_PER_CHUNK = 2**17
_FEWEST_ROWS = 2**11


class Generator:
    """Holds the matrix. It is filled at once, and in place again whenever asked."""

    def __init__(self, grid: Grid, velocity: Velocity) -> None:
        self._grid, self._velocity = grid, velocity
        with together(grid.comm):
            remote = np.zeros(grid.points, dtype=PETSc.IntType)
            self._ghost_rows = [_beyond(grid, axis, remote) for axis in range(grid.box.modes)]
            self.ghosts = len(np.unique(np.concatenate(self._ghost_rows))) * _row_length(grid)
            """The other ranks' values that this one receives in a MatMult."""
        self.matrix = _preallocate(grid, remote)
        del remote
        self.fill()

    def fill(self) -> None:
        grid, box, first = self._grid, self._grid.box, self._grid.first_position
        components = [_Component(grid, self._velocity, axis, rows) for axis, rows in enumerate(self._ghost_rows)]
        weights = [np.array(box.weights(mode)) / box.spacing[mode] for mode in grid.layout]
        # This order makes the columns of an interior row ascend, which PETSc inserts fastest.
        pairs = [(axis, k) for axis in range(box.modes) for k in range(-len(weights[axis]), 0)]
        pairs += [(axis, -k) for axis, k in reversed(pairs)]
        with together(grid.comm):
            for local, window in _chunks(grid, max(_FEWEST_ROWS, _ENTRIES_PER_CHUNK // len(pairs))):
                rows = np.arange(first + local.start, first + local.stop, dtype=PETSc.IntType)
                values = np.empty((len(pairs), len(rows)))
                columns = np.empty(values.shape, dtype=PETSc.IntType)
                for entry, (axis, k) in enumerate(pairs):
                    columns[entry] = positions = grid.neighbours(window, axis, k)
                    np.add(components[axis].own[local], components[axis].at(positions), out=values[entry])
                    values[entry] *= -math.copysign(0.5, k) * weights[axis][abs(k) - 1]
                starts = np.arange(0, values.size + 1, len(pairs), dtype=PETSc.IntType)
                self.matrix.setValuesIJV(starts, columns.T.ravel(), values.T.ravel(), rowmap=rows)
        del components
        self.matrix.assemble()


class _Component:
    """The velocity along an axis of memory, at this rank's points and at their neighbours along it."""

    def __init__(self, grid: Grid, velocity: Velocity, axis: int, ghost_rows: np.ndarray) -> None:
        self._first, self._length, self._ghost_rows = grid.first_position, _row_length(grid), ghost_rows
        with together(grid.comm):
            self._values = np.empty(grid.points + len(ghost_rows) * self._length)
            self.own = self._values[: grid.points]
            for window, piece in grid.pieces(self.own):
                piece[...] = velocity.component(grid.layout[axis], grid.box.mesh(window))
        if axis < grid.split.cut_axes:
            source = PETSc.Vec().createWithArray(self.own, (grid.points, None), self._length, grid.comm)
            target = PETSc.Vec().createWithArray(self._values[grid.points :], None, self._length, PETSc.COMM_SELF)
            wanted = PETSc.IS().createBlock(self._length, self._ghost_rows.astype(PETSc.IntType), PETSc.COMM_SELF)
            scatter = PETSc.Scatter().create(source, wanted, target, None)
            scatter.scatter(source, target)
            for used in (scatter, wanted, target, source):
                used.destroy()

    def at(self, positions: np.ndarray) -> np.ndarray:
        places = positions - self._first
        if len(self._ghost_rows):
            beyond = np.flatnonzero((places < 0) | (places >= len(self.own)))
            rows, columns = np.divmod(positions[beyond], self._length)
            places[beyond] = len(self.own) + np.searchsorted(self._ghost_rows, rows) * self._length + columns
        return self._values.take(places)


def _row_length(grid: Grid) -> int:
    """Of the runs of points that always have one owner."""
    return math.prod(grid.box.shape[mode] for mode in grid.layout[grid.split.cut_axes :])


def _beyond(grid: Grid, axis: int, remote: np.ndarray) -> np.ndarray:
    """The other ranks' rows within reach along an axis, ascending. They are counted in ``remote``."""
    found, length, reach = [np.zeros(0, dtype=np.int64)], _row_length(grid), grid.box.reaches[grid.layout[axis]]
    for local, window in _chunks(grid, max(_ENTRIES_PER_CHUNK, length)) if axis < grid.split.cut_axes else ():
        for k in (*range(-reach, 0), *range(1, reach + 1)):
            starts = grid.neighbours(window[: grid.split.cut_axes], axis, k)
            outside = (starts < grid.first_position) | (starts >= grid.first_position + grid.points)
            found.append(starts[outside] // length)
            remote[local].reshape(-1, length)[outside] += 1
    return np.unique(np.concatenate(found))


def _chunks(grid: Grid, limit: int) -> Iterator[tuple[slice, Window]]:
    """Runs of this rank's points, with their windows in memory order."""
    first = 0
    for block in grid.blocks:
        for window in slabs_of(tuple(block[mode] for mode in grid.layout), limit):
            yield slice(first, first + size(window)), window
            first += size(window)


def _preallocate(grid: Grid, remote: np.ndarray) -> Any:
    """As the DMDA's own createMatrix would, but for the dense blocks in which that couples all the folded axes."""
    matrix, dmda = PETSc.Mat().create(grid.comm), grid.dmda
    matrix.setSizes([(grid.points, grid.box.points)] * 2, dmda.getDof())
    matrix.setType(PETSc.Mat.Type.AIJ)
    with checking_options("-mat"):
        matrix.setFromOptions()
    if not matrix.getType().startswith(("seqaij", "mpiaij")):
        raise InputError(f"-mat_type must be a kind of aij, not {matrix.getType()}.")
    matrix.setPreallocationNNZ((grid.box.nonzeros_per_row - remote, remote))
    starts, sizes = dmda.getGhostCorners()
    matrix.setLGMap(dmda.getLGMap(), dmda.getLGMap())
    matrix.setStencil(sizes, starts, dmda.getDof())
    matrix.setDM(dmda)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
    return matrix
