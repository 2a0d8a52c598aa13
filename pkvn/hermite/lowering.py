"""The lowering maps E, in two forms, and the product L psi = E' M E psi. Every method is collective.

Arrays are this rank's parts. The columns are held in the tiles of ``kernels.py``, which stay in the cache.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.hermite.cost import ROUND_VALUES
from pkvn.hermite.coupling import Coupling
from pkvn.hermite.ghosts import Ghosts, table_type
from pkvn.hermite.indexing import factorials
from pkvn.hermite.kernels import PANEL, compile_product, compile_product_in_place, tile_bases
from pkvn.hermite.ladder import Band, bands
from pkvn.hermite.shares import Shares
from pkvn.problem.windows import share
from pkvn.runtime.jit.buffers import aligned
from pkvn.solver.traffic import Traffic

_BLOCK_VALUES = 2**16  # that NumPy works on at once, and stay in the cache


class Lowering(ABC):
    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        self.shares, self.comm, self.traffic = shares, comm, traffic
        self.bands = bands(shares.modes, shares.degree, depth)
        self._scratch = aligned((self.bands[-1].width + PANEL) * tile_bases())

    @abstractmethod
    def multiply(self, coupling: Coupling, psi: np.ndarray, out: np.ndarray) -> None: ...

    @abstractmethod
    def _lowered(self, psi: np.ndarray, depth: int) -> Iterator[np.ndarray]:
        """Some tiles at a time, of the columns that lower up to ``depth`` times."""

    def destroy(self) -> None:  # noqa: B027
        pass

    def correlations(self, psi: np.ndarray, with_pairs: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """This rank's parts of <x psi, y psi> for x and y among 1, b_1, ..., b_N; and of <psi, b^t psi> for pairs t."""
        modes = self.shares.modes
        products, pairs = np.zeros((modes + 1, modes + 1)), np.zeros(modes * (modes + 1) // 2)
        for tiles in self._lowered(psi, 1 + with_pairs):
            once = tiles[:, : modes + 1].swapaxes(0, 1).reshape(modes + 1, -1)
            products += once @ once.T
            if tiles.shape[1] > modes + 1:
                pairs += np.einsum("tcb,tb->c", tiles[:, modes + 1 :], tiles[:, 0])
        products[0, 0] = psi @ psi
        return products, pairs

    def _bases(self, band: Band) -> slice:
        return slice(self.shares.held(band.degrees[0] - 1), self.shares.held(band.degrees[-1]))

    def _blocks(self, band: Band, bases: slice) -> Iterator[tuple[slice, np.ndarray, slice]]:
        """Some of the bases at a time: their place, their occupations, and the place of their tiles."""
        for piece, occupations in self.shares.occupations(bases, _tiles_at_once(band) * tile_bases()):
            yield piece, occupations, slice(_tile_count(bases.start, piece.start), _tile_count(bases.start, piece.stop))


def _tile_count(first: int, stop: int) -> int:
    return -((first - stop) // tile_bases())


def _tiles_at_once(band: Band) -> int:
    return max(1, _BLOCK_VALUES // (band.width * tile_bases()))


def _tiled(rows: np.ndarray, padding: Any = "constant") -> np.ndarray:
    """From (bases, columns)."""
    if short := -len(rows) % tile_bases():
        rows = np.pad(rows, ((0, short), (0, 0)), padding)
    return rows.reshape(-1, tile_bases(), rows.shape[1]).swapaxes(1, 2)


class MatrixLowering(Lowering):
    """As distributed MatAIJ, with one entry a row. A band is cut into rounds, so its columns are never all held."""

    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        super().__init__(shares, depth, comm, traffic)
        self.matrices: list[tuple[Band, Any]] = []
        self._received = 0
        for band in self.bands:
            bases, rounds = self._bases(band), -(-band.bases * band.width // (comm.size * ROUND_VALUES))
            for part in (share(bases.stop - bases.start, rounds, index) for index in range(rounds)):
                matrix = self._matrix(band, slice(bases.start + part.start, bases.start + part.stop))
                self.matrices.append((band, matrix))
        self._psi, self._out = (PETSc.Vec().createMPI((shares.size, shares.total), comm=comm) for _ in range(2))
        memory = aligned(max(matrix.getLocalSize()[0] for _, matrix in self.matrices))
        sizes = (matrix.getSizes()[0] for _, matrix in self.matrices)
        self._columns = [PETSc.Vec().createWithArray(memory[: size[0]], size, comm=comm) for size in sizes]

    def multiply(self, coupling: Coupling, psi: np.ndarray, out: np.ndarray) -> None:
        self._out.zeroEntries()
        for band, matrix, columns, tiles in self._rounds(psi):
            if len(tiles):
                addresses = tiles.ctypes.data, self._scratch.ctypes.data
                compile_product_in_place()(*coupling.packed(band).arguments, len(tiles), *addresses)
            matrix.multTransposeAdd(columns, self._out, self._out)
        self.traffic.count(self._received)
        out[:] = self._out.array_r

    def destroy(self) -> None:
        for each in (*(matrix for _, matrix in self.matrices), *self._columns, self._psi, self._out):
            each.destroy()

    def _lowered(self, psi: np.ndarray, depth: int) -> Iterator[np.ndarray]:
        for band, _, _, tiles in self._rounds(psi):
            for first in range(0, len(tiles), at_once := _tiles_at_once(band)):
                yield tiles[first : first + at_once, band.lowerings(depth)]

    def _rounds(self, psi: np.ndarray) -> Iterator[tuple[Band, Any, Any, np.ndarray]]:
        """Each one's band and matrix, and E psi as a vector and as tiles."""
        self._psi.array[:] = psi
        self.traffic.count(self._received)
        for (band, matrix), columns in zip(self.matrices, self._columns):
            matrix.mult(self._psi, columns)
            yield band, matrix, columns, columns.array.reshape(-1, band.width, tile_bases())

    def _matrix(self, band: Band, bases: slice) -> Any:
        shares, shape = self.shares, (_tile_count(bases.start, bases.stop), band.width, tile_bases())
        columns, values = np.empty(shape, PETSc.IntType), np.empty(shape)
        for _, occupations, tiles in self._blocks(band, bases):
            columns[tiles] = _tiled(shares.positions(band.numbers(occupations)), "edge")
            values[tiles] = _tiled(band.weights(occupations))
        if self.comm.size > 1:
            first, stop = shares.offsets[shares.rank : shares.rank + 2]
            self._received += len(np.unique(columns[(columns < first) | (columns >= stop)]))
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes(((columns.size, PETSc.DETERMINE), (shares.size, shares.total)))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCSR((np.arange(columns.size + 1, dtype=PETSc.IntType), columns.ravel(), values.ravel()))
        return matrix


class TableLowering(Lowering):
    """As tables of indices, which generated loops read.

    An entry of E is sqrt(n!) / sqrt(m!), for a function n and a base m, or that times an occupation. So psi is scaled
    once, each base has one factor, 1 / m!, and no entry needs a value of its own.
    """

    def __init__(self, shares: Shares, depth: int, comm: Any, traffic: Traffic) -> None:
        super().__init__(shares, depth, comm, traffic)
        self._roots, self._factors, tables = np.empty(shares.size), [], list[np.ndarray]()
        for piece, occupations in shares.occupations(slice(0, shares.size)):
            self._roots[piece] = np.sqrt(factorials(occupations))
        for band in self.bands:
            bases = self._bases(band)
            count = _tile_count(bases.start, bases.stop)
            tables.append(np.empty((count, band.width, tile_bases()), table_type(shares)))
            self._factors.append(np.ones((count, max(1, band.raisings) + 1, tile_bases())))
            for piece, occupations, tiles in self._blocks(band, bases):
                tables[-1][tiles] = _tiled(band.numbers(occupations), "edge")
                self._factors[-1][tiles, -1:] = _tiled(self._roots[piece, None] ** -2)
                if band.raisings:
                    self._factors[-1][tiles, :-1] = _tiled(occupations.T)
        self._ghosts = Ghosts(shares, comm, tables, traffic)
        self._tables = [table.astype(np.int32, copy=False) for table in tables]
        self._columns, self._scaled, self._sums = map(aligned, (len(self._scratch), shares.size, self._ghosts.size))

    def multiply(self, coupling: Coupling, psi: np.ndarray, out: np.ndarray) -> None:
        source, self._sums[:] = self._source(psi), 0
        for band, table, factors in zip(self.bands, self._tables, self._factors):
            if len(table):
                arrays = table, factors, source, self._sums, self._columns, self._scratch
                addresses = (array.ctypes.data for array in arrays)
                compile_product()(*coupling.packed(band).arguments, len(table), factors.shape[1] - 1, *addresses)
        np.multiply(self._ghosts.add_up(self._sums, len(out)), self._roots, out=out)

    def _lowered(self, psi: np.ndarray, depth: int) -> Iterator[np.ndarray]:
        source = self._source(psi)
        for band, table, factors in zip(self.bands, self._tables, self._factors):
            for first in range(0, len(table), at_once := _tiles_at_once(band)):
                tiles = source.take(table[first : first + at_once, band.lowerings(depth)])
                yield np.multiply(tiles, np.sqrt(factors[first : first + at_once, -1:]), out=tiles)

    def _source(self, psi: np.ndarray) -> np.ndarray:
        return self._ghosts.fetch(np.multiply(psi, self._roots, out=self._scaled))
