"""One way to share a grid among ranks: its split, whether a sweep uses halos or transposes, and its DMDA."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkvn.case.engines import ENGINES
from pkvn.grid.split import DMDA_AXES, RowSplit, Split, imbalance
from pkvn.grid.transposes import Transposes
from pkvn.text import product

_SAMPLED_ROWS = 2**13


@dataclass(frozen=True)
class Partition:
    split: Split
    reaches: tuple[int, ...]
    engine: str
    transposes: Transposes | None
    """None with halos."""
    has_full_dmda: bool
    """Whether blocks get a DMDA with the stencil's width, and an axis for each of up to three modes."""
    in_frame: bool = False
    """Whether the velocity is a moving frame's, in which each component depends on every axis."""

    @property
    def has_matrix(self) -> bool:
        return ENGINES[self.engine].has_matrix

    @property
    def transposed_sweep(self) -> Transposes | None:
        """An engine with a matrix takes only the split from its transposes, as PETSc sends what that needs."""
        return None if self.has_matrix else self.transposes

    @property
    def distribution(self) -> str:
        return "transpose" if self.transposes else "halo"

    @property
    def ranks(self) -> int:
        return math.prod(self.split.ranks)

    @property
    def points(self) -> int:
        """Of the largest share."""
        return math.prod(self.split.block)

    @property
    def imbalance(self) -> float:
        return imbalance(self.split)

    @cached_property
    def traffic(self) -> float:
        """Values sent in one sweep, for each point of the grid."""
        split = self.split
        if plan := self.transposed_sweep:
            return plan.traffic
        if isinstance(split, RowSplit):
            return _neighbouring_rows(split, self.reaches)
        cut = [(2 * s * ranks / n, ranks) for s, n, ranks in zip(self.reaches, split.shape, split.ranks) if ranks > 1]
        if self.has_matrix:  # PETSc sends a value once, even if it is in both faces
            return float(sum(min(faces, ranks - 1) for faces, ranks in cut))
        return float(sum(faces for faces, _ in cut))

    @property
    def messages(self) -> int:
        """That a rank sends in one sweep."""
        if plan := self.transposed_sweep:
            return 2 * (self.ranks - 1) * plan.rounds
        if isinstance(self.split, RowSplit):
            return min(self.ranks - 1, 2 * sum(self.reaches[: self.split.cut_axes]))
        return 2 * sum(ranks > 1 for ranks in self.split.ranks)

    @property
    def dmda_modes(self) -> int:
        """How many modes the DMDA's axes carry. The rest are its degrees of freedom, which cost it no tables."""
        if isinstance(self.split, RowSplit):
            return self.split.cut_axes
        modes = len(self.split.shape)
        return min(DMDA_AXES, modes if self.has_full_dmda else max(modes - 1, self.split.cut_axes, 1))

    @property
    def dmda_width(self) -> int:
        """A spectral stencil can reach past the next block, which a DMDA's ghost points cannot."""
        split = self.split
        if isinstance(split, RowSplit) or not self.has_full_dmda:
            return 1
        carriers = split.layout[:DMDA_AXES]
        return min(max(self.reaches[j] for j in carriers), *(split.shape[j] // split.ranks[j] for j in carriers))

    def describe_shares(self) -> str:
        split = self.split
        if isinstance(split, RowSplit):
            row = product(split.shape[split.cut_axes :])
            return f"{split.rows:,} rows of {row}, in runs of up to {split.block[0]:,}"
        return f"{product(split.ranks)}, in blocks of up to {product(split.block)}"


def _neighbouring_rows(split: RowSplit, reaches: Sequence[int]) -> float:
    """How many other ranks have a row within the stencil's reach of a row, on average; sampled if they are many."""
    shape, (each, spare) = split.shape[: split.cut_axes], map(float, divmod(split.rows, split.size))
    rows = np.arange(min(split.rows, _SAMPLED_ROWS), dtype=float)
    if split.rows > _SAMPLED_ROWS:
        rows = np.floor(rows * (math.sqrt(5) - 1) / 2 % 1 * float(split.rows))
    reached = [rows]
    for axis, (n, reach) in enumerate(zip(map(float, shape), reaches)):
        stride = float(math.prod(shape[axis + 1 :]))
        index = rows // stride % n
        reached += [rows + ((index + k) % n - index) * stride for k in range(-reach, reach + 1)]
    owners = np.sort(np.maximum(np.array(reached) // (each + 1), (np.array(reached) - spare) // each), axis=0)
    return np.count_nonzero(np.diff(owners, axis=0)) / len(rows)
