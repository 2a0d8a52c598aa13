"""The periodic DMDA, and the one answer to which points a rank owns.

A rank's points are a short list of blocks, which lie end to end in its part of a vector. Other code asks for
them here, as windows of the whole grid, and assumes nothing about their number, shape or order in memory.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.problem.split import DMDA_AXES, Split
from pkvn.space.box import Box
from pkvn.space.windows import SLAB_POINTS, Window, extents, size, slabs_of, within


class Grid:
    def __init__(self, box: Box, split: Split, comm: Any) -> None:
        self.box, self.split, self.comm = box, split, comm
        self.layout = split.layout
        self.blocks = split.blocks(comm.rank)
        self.points = sum(map(size, self.blocks))
        carriers = self.layout[:DMDA_AXES][::-1]  # the DMDA's x runs fastest
        self.dmda = PETSc.DMDA().create(
            dim=len(carriers),
            dof=math.prod(box.shape[mode] for mode in self.layout[DMDA_AXES:]),
            sizes=[box.shape[mode] for mode in carriers],
            proc_sizes=[split.ranks[mode] for mode in carriers],
            boundary_type=[PETSc.DM.BoundaryType.PERIODIC] * len(carriers),
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=box.reach,
            comm=comm,
        )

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

    def destroy(self) -> None:
        self.dmda.destroy()
