"""How a grid is divided among ranks. Arithmetic only, so that it can be planned without MPI."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pkvn.errors import InputError
from pkvn.space.windows import Window
from pkvn.text import product

DMDA_AXES = 3


@dataclass(frozen=True)
class Split:
    shape: tuple[int, ...]
    reach: int
    layout: tuple[int, ...]
    """The modes from slowest to fastest in memory. The first three are the DMDA's z, y and x."""
    ranks: tuple[int, ...]
    """Ranks along each mode."""

    @property
    def block(self) -> tuple[int, ...]:
        """The largest block that a rank holds."""
        return tuple(-(-points // ranks) for points, ranks in zip(self.shape, self.ranks))

    @property
    def halo_share(self) -> float:
        """Values that a rank receives in one sweep, per value that it owns."""
        return sum(2 * self.reach / extent for extent, ranks in zip(self.block, self.ranks) if ranks > 1)

    def blocks(self, rank: int) -> list[Window]:
        """A rank's points, as windows of the whole grid in the order in which it stores them."""
        place = {}
        for mode in reversed(self.layout):
            rank, place[mode] = divmod(rank, self.ranks[mode])
        return [tuple(share(n, self.ranks[mode], place[mode]) for mode, n in enumerate(self.shape))]

    def neighbours(self, rank: int, mode: int) -> tuple[int, int]:
        """The ranks before and after one along a mode."""
        stride = math.prod(self.ranks[m] for m in self.layout[self.layout.index(mode) + 1 :])
        place = rank // stride % self.ranks[mode]
        before, after = (rank + ((place + step) % self.ranks[mode] - place) * stride for step in (-1, 1))
        return before, after


def share(count: int, parts: int, part: int) -> slice:
    """One of nearly equal parts, the longer ones first, as PETSc deals them."""
    each, spare = divmod(count, parts)
    return slice(part * each + min(part, spare), (part + 1) * each + min(part + 1, spare))


def choose_split(shape: tuple[int, ...], reach: int, ranks: int, fixed: Sequence[int] = ()) -> Split:
    """The cheapest split. ``fixed`` prescribes the ranks along the DMDA's x, y, z; 0 leaves one free."""
    splits = _splits(shape, reach, ranks)
    if not splits:
        raise InputError(_too_many(shape, reach, ranks))

    def obeys(split: Split) -> bool:
        along = [split.ranks[mode] for mode in reversed(split.layout[:DMDA_AXES])] + [1, 1]
        return all(wanted in (0, actual) for wanted, actual in zip(fixed, along))

    if not (obeying := list(filter(obeys, splits))):
        raise InputError(
            f"the -da_processors options cannot split {product(shape)} over {ranks} ranks; their product must "
            f"be {ranks}, with at least {reach} points a rank. Change or drop them."
        )
    return min(obeying, key=_cost)


def most_ranks(shape: tuple[int, ...], reach: int) -> int:
    return math.prod(sorted(points // reach for points in shape)[-DMDA_AXES:])


def _cost(split: Split) -> tuple[float, list[int]]:
    # Cutting the fastest axis shortens the vector loop, and leaves no interior rows to overlap with.
    last = split.layout[-1]
    cut_rows = 4 * split.reach / split.block[last] if split.ranks[last] > 1 else 0
    imbalance = math.prod(split.block) * math.prod(split.ranks) / math.prod(split.shape)
    work = imbalance * (1 + (split.halo_share + cut_rows) / 4)
    return round(work, 9), [-split.ranks[mode] for mode in split.layout]


def _splits(shape: tuple[int, ...], reach: int, ranks: int) -> list[Split]:
    """Splits along the first three modes or, if those cannot take the ranks, along the longest three."""
    if ranks > most_ranks(shape, reach):
        return []
    modes = range(len(shape))
    longest = sorted(sorted(modes, key=lambda mode: -shape[mode])[:DMDA_AXES])
    for carriers in (list(modes[:DMDA_AXES]), longest):
        layout = (*carriers, *(mode for mode in modes if mode not in carriers))
        found = [
            Split(shape, reach, layout, tuple(dict(zip(carriers, counts)).get(mode, 1) for mode in modes))
            for counts in _factorisations(ranks, [shape[mode] // reach for mode in carriers])
        ]
        if found:
            return found
    return []


def _factorisations(number: int, limits: list[int]) -> Iterator[tuple[int, ...]]:
    if len(limits) == 1:
        if number <= limits[0]:
            yield (number,)
        return
    for factor in range(1, min(number, limits[0]) + 1):
        if number % factor == 0:
            yield from ((factor, *rest) for rest in _factorisations(number // factor, limits[1:]))


def nearest_counts(shape: tuple[int, ...], reach: int, ranks: int) -> list[int]:
    """Rank counts that work: the nearest up to ``ranks``, then the nearest above it if there is one."""
    most = most_ranks(shape, reach)
    nearest = (
        next((count for count in counts if _splits(shape, reach, count)), 0)
        for counts in (range(min(ranks, most), 0, -1), range(ranks + 1, min(2 * ranks, most) + 1))
    )
    return list(filter(None, nearest))


def _too_many(shape: tuple[int, ...], reach: int, ranks: int) -> str:
    return (
        f"a grid of {product(shape)} cannot be split over {ranks} ranks: at order {2 * reach} each needs "
        f"{reach} points along a split axis, and three axes can be split. "
        f"Use {' or '.join(map(str, nearest_counts(shape, reach, ranks)))} ranks "
        f"(the most is {most_ranks(shape, reach)}), or raise grid.points."
    )
