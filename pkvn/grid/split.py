"""The two ways to divide a grid among ranks. Arithmetic only, so that any size can be planned without MPI."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pkvn.problem.windows import Window, run_windows, share

DMDA_AXES = 3


@dataclass(frozen=True)
class BlockSplit:
    """One block a rank: up to three axes are cut."""

    shape: tuple[int, ...]
    layout: tuple[int, ...]
    """The modes from slowest to fastest in memory. Only the first three can be cut."""
    ranks: tuple[int, ...]
    """Ranks along each mode."""

    @property
    def block(self) -> tuple[int, ...]:
        """The extents of the largest share."""
        return tuple(-(-points // ranks) for points, ranks in zip(self.shape, self.ranks))

    @cached_property
    def cut_axes(self) -> int:
        """How many of the slowest axes it takes to tell a point's owner."""
        return max((axis + 1 for axis, mode in enumerate(self.layout) if self.ranks[mode] > 1), default=0)

    def cuts(self, mode: int) -> bool:
        return self.ranks[mode] > 1

    def blocks(self, rank: int) -> list[Window]:
        """A rank's points, as windows of the whole grid in the order in which it stores them."""
        place = {}
        for mode in reversed(self.layout):
            rank, place[mode] = divmod(rank, self.ranks[mode])
        return [tuple(share(n, self.ranks[mode], place[mode]) for mode, n in enumerate(self.shape))]

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each rank's points begin in a global vector, and where the last one's end."""
        lengths = [np.diff(_bounds(self.shape[mode], self.ranks[mode])) for mode in self.layout]
        return np.concatenate([[0], np.cumsum(reduce(np.multiply.outer, lengths))])

    def positions(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Where nodes lie in a global vector. ``indices`` broadcast, and are in memory order.

        Those of the last uncut axes may be left out, and are then 0.
        """
        rank: Any = 0
        row: Any = 0
        for index, mode in zip(indices, self.layout[: self.cut_axes]):
            bounds = _bounds(self.shape[mode], self.ranks[mode])
            part = np.searchsorted(bounds, index, side="right") - 1
            rank = rank * self.ranks[mode] + part
            row = row * (bounds[part + 1] - bounds[part]) + (index - bounds[part])
        uncut = [self.shape[mode] for mode in self.layout[self.cut_axes :]]
        return np.asarray(self.starts[rank] + row * math.prod(uncut) + _in_c_order(indices[self.cut_axes :], uncut))

    def neighbours(self, rank: int, mode: int) -> tuple[int, int]:
        """The ranks before and after one along a mode."""
        stride = math.prod(self.ranks[m] for m in self.layout[self.layout.index(mode) + 1 :])
        place = rank // stride % self.ranks[mode]
        before, after = (rank + ((place + step) % self.ranks[mode] - place) * stride for step in (-1, 1))
        return before, after


@dataclass(frozen=True)
class RowSplit:
    """The slowest axes are flattened into rows, and a rank has a run of those. Its members are as above."""

    shape: tuple[int, ...]
    cut_axes: int
    size: int

    @property
    def layout(self) -> tuple[int, ...]:
        return tuple(range(len(self.shape)))

    @property
    def rows(self) -> int:
        return math.prod(self.shape[: self.cut_axes])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The flattened axes count as the first."""
        return (self.size, *[1] * (len(self.shape) - 1))

    @property
    def block(self) -> tuple[int, ...]:
        return (-(-self.rows // self.size), *[1] * (self.cut_axes - 1), *self.shape[self.cut_axes :])

    def cuts(self, mode: int) -> bool:
        return mode < self.cut_axes

    def blocks(self, rank: int) -> list[Window]:
        rows, columns = share(self.rows, self.size, rank), math.prod(self.shape[self.cut_axes :])
        return list(run_windows(self.shape, rows.start * columns, rows.stop * columns))

    @cached_property
    def starts(self) -> np.ndarray:
        return _bounds(self.rows, self.size) * math.prod(self.shape[self.cut_axes :])

    def positions(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(_in_c_order(indices, self.shape))


Split = BlockSplit | RowSplit


def imbalance(split: Split) -> float:
    """The largest share over the mean."""
    return math.prod(split.block) * math.prod(split.ranks) / math.prod(split.shape)


def block_splits(shape: tuple[int, ...], reach: int, ranks: int) -> list[BlockSplit]:
    """Those of at least ``reach`` points along the first three modes or, failing that, the longest three."""
    if ranks > most_blocks(shape, reach):
        return []
    modes = range(len(shape))
    longest = sorted(sorted(modes, key=lambda mode: -shape[mode])[:DMDA_AXES])
    for carriers in (list(modes[:DMDA_AXES]), longest):
        layout = (*carriers, *(mode for mode in modes if mode not in carriers))
        found = [
            BlockSplit(shape, layout, tuple(dict(zip(carriers, counts)).get(mode, 1) for mode in modes))
            for counts in _factorisations(ranks, [shape[mode] // reach for mode in carriers])
        ]
        if found:
            return found
    return []


def row_splits(shape: tuple[int, ...], ranks: int, deepest: int) -> list[RowSplit]:
    splits = (RowSplit(shape, slow, ranks) for slow in range(1, deepest + 1))
    return [split for split in splits if split.rows >= ranks]


def most_blocks(shape: tuple[int, ...], reach: int) -> int:
    return math.prod(sorted(points // reach for points in shape)[-DMDA_AXES:])


def _in_c_order(indices: Sequence[np.ndarray], shape: Sequence[int]) -> Any:
    # From the fastest axis outwards, so that NumPy's inner loops are long.
    return sum(index * math.prod(shape[axis + 1 :]) for axis, index in reversed(list(enumerate(indices))))


def _bounds(count: int, parts: int) -> np.ndarray:
    each, spare = divmod(count, parts)
    part = np.arange(parts + 1, dtype=np.int64)
    return part * each + np.minimum(part, spare)


def _factorisations(number: int, limits: list[int]) -> Iterator[tuple[int, ...]]:
    if len(limits) == 1:
        if number <= limits[0]:
            yield (number,)
        return
    for factor in range(1, min(number, limits[0]) + 1):
        if number % factor == 0:
            yield from ((factor, *rest) for rest in _factorisations(number // factor, limits[1:]))
