"""The periodic DMDA, and one rank's block of it.

A DMDA has three axes at most, so the others are folded into its degrees of freedom. A block is then a
C-ordered array whose axes are ``split.layout``; ``Grid.view`` shows it in the order of the modes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.problem.split import DMDA_AXES, Split
from pkvn.space.box import Box
from pkvn.space.windows import Window, shifted, slabs


class Grid:
    def __init__(self, box: Box, split: Split, comm: Any) -> None:
        self.box, self.split, self.comm = box, split, comm
        self.layout = split.layout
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
        owned = dict(zip(carriers, self.dmda.getRanges()))
        ranges = [owned.get(mode, (0, points)) for mode, points in enumerate(box.shape)]
        self.origin = tuple(int(first) for first, _ in ranges)
        self.shape = tuple(int(last - first) for first, last in ranges)
        self.stored_shape = tuple(self.shape[mode] for mode in self.layout)
        self.points = math.prod(self.shape)

    def view(self, values: np.ndarray) -> np.ndarray:
        """A rank's values with axis j as mode j; no copy."""
        return values.reshape(self.stored_shape).transpose(np.argsort(self.layout))

    def indices(self, mode: int, padding: int = 0) -> np.ndarray:
        return np.arange(self.origin[mode] - padding, self.origin[mode] + self.shape[mode] + padding)

    def nodes(self, window: Window | None = None) -> list[np.ndarray]:
        """The coordinates of the block or a window of it, one broadcastable array per mode."""
        window = shifted(window or tuple(slice(0, n) for n in self.shape), self.origin)
        axes = [self.box.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window)]
        return list(np.ix_(*axes))

    def node_numbers(self, window: Window) -> np.ndarray:
        """Each node's position in the whole grid in C order, which no split changes."""
        numbers = np.zeros((), dtype=np.uint64)
        for piece, points in zip(shifted(window, self.origin), self.box.shape):
            numbers = np.add.outer(numbers * np.uint64(points), np.arange(piece.start, piece.stop, dtype="u8"))
        return numbers

    def windows(self, modes: Sequence[int] | frozenset[int] | None = None) -> Iterator[Window]:
        """Bounded windows that cover the block, or only its extent along ``modes``."""
        return slabs([n if modes is None or j in modes else 1 for j, n in enumerate(self.shape)])

    def neighbours(self, mode: int) -> tuple[int, int]:
        """The ranks before and after this one along a mode."""
        counts = [self.split.ranks[m] for m in self.layout[:DMDA_AXES]]
        place = np.array(np.unravel_index(self.comm.rank, counts))
        step = np.array(self.layout[:DMDA_AXES]) == mode
        before, after = (np.ravel_multi_index(tuple(place + s * step), counts, mode="wrap") for s in (-1, 1))
        return int(before), int(after)

    def destroy(self) -> None:
        self.dmda.destroy()
