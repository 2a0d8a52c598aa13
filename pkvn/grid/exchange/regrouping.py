"""Moving psi between its owners and *carriers*, which each hold one slab of it at a time.

A slab is contiguous in the whole grid's C order, as a file is, however finely the split cuts that order.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from pkvn.grid.dmda import Grid
from pkvn.problem.windows import SLAB_POINTS, Window, extents, overlap, slabs, within

_SMALLEST_SLAB = 2**16  # points; shorter writes are slow
_LARGEST_SLAB = 2**20  # 8 MB, which is little beside psi
_REFINED_SLAB = 2**19
Part = tuple[int, np.ndarray]
"""A view of some values, with the rank at their other end."""


def whole_lines(grid: Grid, psi: np.ndarray, axis: int) -> Iterator[np.ndarray]:
    """Bounded arrays that span an axis, to be changed in place. Every rank must go through them all."""
    if grid.comm.size > 1 and grid.split.cuts(axis):
        parts = _REFINED_SLAB * grid.comm.size / grid.box.points  # so that every rank has a slab
        carried = Regrouping(grid, psi, whole=[axis], growth=max(2.0, parts)).revise()
    else:
        carried = (values for _, values in grid.views(psi))
    for values in carried:
        across = [1 if j == axis else n for j, n in enumerate(values.shape)]
        for window in slabs(across, max(1, SLAB_POINTS // values.shape[axis])):
            yield values[(*window[:axis], slice(None), *window[axis + 1 :])]


class Regrouping:
    def __init__(
        self, grid: Grid, psi: np.ndarray, through_root: bool = False, whole: Sequence[int] = (), growth: float = 2.0
    ) -> None:
        """Every rank is a carrier, or else rank 0 alone. Every rank must go through ``gather`` or ``scatter``.

        With ``whole``, the slabs instead span those modes, and are small enough to grow ``growth``-fold along them.
        """
        self._grid, self._psi, comm = grid, psi, grid.comm
        self._carriers = 1 if through_root else comm.size
        self._limit = min(max(grid.box.points // (16 * comm.size), _SMALLEST_SLAB), _LARGEST_SLAB)
        self._order = [*(mode for mode in range(grid.box.modes) if mode not in whole), *whole]
        if whole:
            self._limit = max(int(_REFINED_SLAB / max(1.0, growth)), math.prod(grid.box.shape[mode] for mode in whole))
        in_order = not whole and grid.layout == tuple(sorted(grid.layout)) and set(grid.split.ranks[1:]) <= {1}
        self._is_needless = in_order and self._carriers == comm.size

    def gather(self) -> Iterator[tuple[Window, np.ndarray] | None]:
        """In each round, this rank's slab with psi's values there; None if it has none."""
        for slab, owned, carried in self._rounds():
            self._exchange(owned, carried)
            yield slab

    def scatter(self) -> Iterator[tuple[Window, np.ndarray] | None]:
        """The same with an array to fill, which then goes into psi."""
        for slab, owned, carried in self._rounds():
            yield slab
            self._exchange(carried, owned)

    def revise(self) -> Iterator[np.ndarray]:
        """This rank's slabs, whose changes go back into psi."""
        for slab, owned, carried in self._rounds():
            self._exchange(owned, carried)
            if slab:
                yield slab[1]
            self._exchange(carried, owned)

    def _rounds(self) -> Iterator[tuple[tuple[Window, np.ndarray] | None, list[Part], list[Part]]]:
        grid, comm = self._grid, self._grid.comm
        if self._is_needless:
            pieces = list(grid.pieces(self._psi, self._limit))
            for turn in range(comm.allreduce(len(pieces), op=max)):
                yield pieces[turn] if turn < len(pieces) else None, [], []
            return
        turned = slabs([grid.box.shape[mode] for mode in self._order], self._limit)
        windows = [tuple(slab[axis] for axis in np.argsort(self._order)) for slab in turned]
        rounds = -(-len(windows) // self._carriers)
        blocks = [(rank, block) for rank in range(comm.size) for block in grid.split.blocks(rank)]
        for turn in range(rounds):
            # A round's slabs are far apart, so that no owner has a part in many of them.
            now, slab, carried = windows[turn::rounds], None, []
            owned = [
                (carrier, values[within(shared, block)])
                for carrier, window in enumerate(now)
                for block, values in grid.views(self._psi)
                if (shared := overlap(block, window))
            ]
            if comm.rank < len(now):
                slab = window, values = now[comm.rank], np.empty(extents(now[comm.rank]))
                carried = [(rank, values[within(s, window)]) for rank, block in blocks if (s := overlap(block, window))]
            yield slab, owned, carried

    def _exchange(self, sources: list[Part], targets: list[Part]) -> None:
        if self._is_needless:
            return
        comm = self._grid.comm
        sent = np.concatenate([np.zeros(0), *(values.ravel() for _, values in sources)])
        received: np.ndarray = np.empty(sum(values.size for _, values in targets))
        counts = np.zeros((2, comm.size), dtype=int)
        for side, parts in zip(counts, (sources, targets)):
            for rank, values in parts:
                side[rank] += values.size
        comm.Alltoallv([sent, counts[0].tolist(), MPI.DOUBLE], [received, counts[1].tolist(), MPI.DOUBLE])
        for _, values in targets:
            values[...], received = received[: values.size].reshape(values.shape), received[values.size :]
