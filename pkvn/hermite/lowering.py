"""The lowering maps E, in two forms, and the product L psi = E' M E psi. Every method is collective.

Arrays are this rank's parts. The columns pass through the dense product in blocks that stay in the cache.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.hermite.cost import ROUND_VALUES
from pkvn.hermite.coupling import Coupling
from pkvn.hermite.ghosts import Ghosts, table_type
from pkvn.hermite.indexing import factorials
from pkvn.hermite.kernels import compile_columns
from pkvn.hermite.ladder import Band, bands
from pkvn.hermite.shares import Shares
from pkvn.problem.windows import share
from pkvn.solver.traffic import Traffic

_BLOCK_VALUES = 2**15  # two such blocks fill a quarter of a second-level cache, and leave the rest to psi
_FEWEST_ROWS = 32  # of a block, or BLAS spends its time packing M
Visitor = Callable[[Band, np.ndarray, np.ndarray], None]
"""It gets a block of a band's columns, and an array of that shape to fill."""


class Lowering(ABC):
    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        self.shares, self.comm, self.traffic = shares, comm, traffic
        self.bands = bands(shares.modes, shares.degree, depth)

    @abstractmethod
    def visit(self, psi: np.ndarray, visitor: Visitor, out: np.ndarray | None = None) -> None:
        """Show the visitor E psi. Given ``out``, set it to E' times what the visitor filled in."""

    def destroy(self) -> None:  # noqa: B027
        pass

    def multiply(self, coupling: Coupling, psi: np.ndarray, out: np.ndarray) -> None:
        self.visit(psi, coupling.apply, out)

    def correlations(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This rank's parts of <x psi, y psi> for x and y among 1, b_1, ..., b_N; and of <psi, b^t psi> for pairs t."""
        modes = self.shares.modes
        products, pairs = np.zeros((modes + 1, modes + 1)), np.zeros(modes * (modes + 1) // 2)

        def add(band: Band, columns: np.ndarray, _: np.ndarray) -> None:
            once, twice = np.split(columns[:, band.raisings :], [modes + 1], axis=1)
            products[...] += once.T @ once
            if band.headroom > 1:
                pairs[...] += np.ascontiguousarray(once[:, 0]) @ twice[:, : len(pairs)]

        self.visit(psi, add)
        products[0, 0] = psi @ psi
        return products, pairs

    def _bases(self, band: Band) -> slice:
        return slice(self.shares.held(band.degrees[0] - 1), self.shares.held(band.degrees[-1]))


def _block_rows(band: Band) -> int:
    return max(_FEWEST_ROWS, _BLOCK_VALUES // band.width)


class MatrixLowering(Lowering):
    """As distributed MatAIJ, with one entry a row. A band is cut into rounds, so its columns are never all held."""

    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        super().__init__(shares, depth, comm, traffic)
        self.matrices: list[tuple[Band, Any]] = []
        self._received = 0
        for band in self.bands:
            bases, rounds = self._bases(band), -(-band.bases * band.width // (comm.size * ROUND_VALUES))
            for part in (share(bases.stop - bases.start, rounds, index) for index in range(rounds)):
                self.matrices.append(
                    (band, self._matrix(band, slice(bases.start + part.start, bases.start + part.stop)))
                )
        self._psi, self._out = (PETSc.Vec().createMPI((shares.size, shares.total), comm=comm) for _ in range(2))
        memory = np.empty(max(matrix.getLocalSize()[0] for _, matrix in self.matrices))
        sizes = (matrix.getSizes()[0] for _, matrix in self.matrices)
        self._columns = [PETSc.Vec().createWithArray(memory[: size[0]], size, comm=comm) for size in sizes]

    def visit(self, psi: np.ndarray, visitor: Visitor, out: np.ndarray | None = None) -> None:
        self._psi.array[:] = psi
        self._out.zeroEntries()
        for (band, matrix), columns in zip(self.matrices, self._columns):
            matrix.mult(self._psi, columns)
            rows, filled = columns.array.reshape(-1, band.width), np.empty((_block_rows(band), band.width))
            for block in (rows[first : first + len(filled)] for first in range(0, len(rows), len(filled))):
                visitor(band, block, filled[: len(block)])
                if out is not None:
                    block[...] = filled[: len(block)]
            if out is not None:
                matrix.multTransposeAdd(columns, self._out, self._out)
        self.traffic.count(self._received * (1 if out is None else 2))
        if out is not None:
            out[:] = self._out.array_r

    def destroy(self) -> None:
        for each in (*(matrix for _, matrix in self.matrices), *self._columns, self._psi, self._out):
            each.destroy()

    def _matrix(self, band: Band, bases: slice) -> Any:
        shares, shape = self.shares, (bases.stop - bases.start, band.width)
        columns, values = np.empty(shape, PETSc.IntType), np.empty(shape)
        for piece, occupations in shares.occupations(bases, _block_rows(band)):
            rows = slice(piece.start - bases.start, piece.stop - bases.start)
            columns[rows], values[rows] = shares.positions(band.numbers(occupations)), band.weights(occupations)
        if self.comm.size > 1:
            first, stop = shares.offsets[shares.rank : shares.rank + 2]
            self._received += len(np.unique(columns[(columns < first) | (columns >= stop)]))
        csr = np.arange(columns.size + 1, dtype=PETSc.IntType), columns.ravel(), values.ravel()
        sizes = (columns.size, PETSc.DETERMINE), (shares.size, shares.total)
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(sizes)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCSR(csr)
        return matrix


class TableLowering(Lowering):
    """As tables of indices, which generated loops read.

    An entry of E is sqrt(n!) / sqrt(m!), for a function n and a base m, or that times an occupation. So psi is scaled
    once, each row has one factor, and no entry needs a value of its own.
    """

    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        super().__init__(shares, depth, comm, traffic)
        self._roots, self._blocks = np.empty(shares.size), []
        for piece, occupations in shares.occupations(slice(0, shares.size)):
            self._roots[piece] = np.sqrt(factorials(occupations))
        for band in self.bands:
            for piece, occupations in shares.occupations(self._bases(band), _block_rows(band)):
                factors = np.ones((occupations.shape[1], band.raisings + 1))
                factors[:, :-1] = occupations[: band.raisings].T
                table: np.ndarray = np.ascontiguousarray(band.numbers(occupations), table_type(shares))
                self._blocks.append((band, table, factors / self._roots[piece, None]))
        self._ghosts = Ghosts(shares, comm, [table for _, table, _ in self._blocks], traffic)
        self._blocks = [(band, table.astype(np.int32, copy=False), factors) for band, table, factors in self._blocks]
        self._memory = np.empty((2, max(_block_rows(band) * band.width for band in self.bands)))

    def visit(self, psi: np.ndarray, visitor: Visitor, out: np.ndarray | None = None) -> None:
        source, sums = self._ghosts.fetch(psi * self._roots), np.zeros(0 if out is None else self._ghosts.size)
        addresses = [array.ctypes.data for array in (source, self._memory[0], sums, self._memory[1])]
        for band, table, factors in self._blocks:
            rows = table.ctypes.data, factors.ctypes.data
            compile_columns(band.width, band.raisings, False)(*rows, *addresses[:2], len(table))
            visitor(band, *self._memory[:, : table.size].reshape(2, *table.shape))
            if out is not None:
                compile_columns(band.width, band.raisings, True)(*rows, *addresses[2:], len(table))
        if out is not None:
            np.multiply(self._ghosts.add_up(sums, len(out)), self._roots, out=out)
