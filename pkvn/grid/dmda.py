"""The periodic DMDA, and the one answer to which points a rank owns.

A rank's points are a short list of blocks, which lie end to end in its part of a vector. Other code asks for
them here, as windows of the whole grid, and assumes nothing about their number, shape or order in memory.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.grid.partition import Partition
from pkvn.grid.split import RowSplit
from pkvn.problem.box import Box
from pkvn.problem.windows import SLAB_POINTS, Window, extents, share, size, slabs_of, within


class Grid:
    def __init__(self, box: Box, partition: Partition, comm: Any) -> None:
        self.box, self.partition, self.split, self.comm = box, partition, partition.split, comm
        self.layout = self.split.layout
        self.blocks = self.split.blocks(comm.rank)
        self.points = sum(map(size, self.blocks))
        self.first_position = int(self.split.starts[comm.rank])
        carriers = self.layout[: partition.dmda_modes][::-1]  # the DMDA's x runs fastest
        sizes, ranks = [box.shape[mode] for mode in carriers], [self.split.ranks[mode] for mode in carriers]
        if isinstance(self.split, RowSplit):
            sizes, ranks = [self.split.rows], [comm.size]
        self.dmda = PETSc.DMDA().create(
            dim=len(sizes),
            dof=box.points // math.prod(sizes),
            sizes=sizes,
            proc_sizes=ranks,
            ownership_ranges=[extents(tuple(share(n, k, i) for i in range(k))) for n, k in zip(sizes, ranks)],
            boundary_type=[PETSc.DM.BoundaryType.PERIODIC] * len(sizes),
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=partition.dmda_width,
            comm=comm,
        )

    @cached_property
    def has_one_block_a_rank(self) -> bool:
        return all(len(self.split.blocks(rank)) == 1 for rank in range(self.comm.size))

    def views(self, values: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
        """Each block, with a view of this rank's flat ``values`` there in which axis j is mode j."""
        first = 0
        for block in self.blocks:
            stored = values[first : first + size(block)].reshape([extents(block)[mode] for mode in self.layout])
            yield block, stored.transpose(np.argsort(self.layout))
            first += stored.size

    def pieces(self, values: np.ndarray, limit: int = SLAB_POINTS) -> Iterator[tuple[Window, np.ndarray]]:
        """The same in bounded windows, so that no temporary array need be as large as a block."""
        for block, view in self.views(values):
            for window in slabs_of(block, limit):
                yield window, view[within(window, block)]

    def neighbours(self, window: Window, axis: int, distance: int) -> np.ndarray:
        """The flat positions, in a global vector, of the nodes some distance from those of a window in memory order."""
        indices = [np.arange(piece.start, piece.stop) for piece in window]
        indices[axis] = (indices[axis] + distance) % self.box.shape[self.layout[axis]]
        return self.split.positions(np.ix_(*indices)).ravel()

    def destroy(self) -> None:
        self.dmda.destroy()
