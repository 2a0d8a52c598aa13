"""Choosing, by cost, how a grid is split among ranks, and whether a sweep uses halos or transposes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkvn.errors import InputError
from pkvn.problem.split import DMDA_AXES, BlockSplit, RowSplit, Split, block_splits, imbalance, most_blocks, row_splits
from pkvn.problem.transposes import SMALL_SHARE, Transposes
from pkvn.space.box import Box
from pkvn.text import product

# The model's machine, in nanoseconds: a core as measured by ``pkvn benchmark``, on a network of 4 GB/s a rank.
_PER_VALUE_SENT, _PER_MESSAGE = 2.0, 2000.0
_PER_NONZERO = 1.2
_BLOCK_PASS, _BLOCK_PAIR = 0.2, 0.42
_TILE_PASS, _TILE_PAIR, _PER_ROUND = 1.55, 0.13, 25_000.0

_MOST_IMBALANCE, _MOST_TRAFFIC = 1.1, 2.0
_MOST_FACES = 1.25  # of a vector, from four modes up, where memory is what limits a run
_SAMPLED_ROWS = 2**13


@dataclass(frozen=True)
class Partition:
    split: Split
    reaches: tuple[int, ...]
    engine: str
    transposes: Transposes | None
    """None with halos. The mfn engine takes only the split from it, as PETSc sends what a matrix needs."""
    stepped_by_hand: bool = False
    """Whether the user holds the DMDA. It then has the stencil's width, and an axis for each of up to three modes."""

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
        if self.transposes and self.engine == "stencil":
            return self.transposes.traffic
        if isinstance(split, RowSplit):
            return _neighbouring_rows(split, self.reaches)
        cut = [(2 * s * ranks / n, ranks) for s, n, ranks in zip(self.reaches, split.shape, split.ranks) if ranks > 1]
        if self.engine == "mfn":  # PETSc sends a value once, even if it is in both faces
            return float(sum(min(faces, ranks - 1) for faces, ranks in cut))
        return float(sum(faces for faces, _ in cut))

    @property
    def messages(self) -> int:
        """That a rank sends in one sweep."""
        if self.transposes and self.engine == "stencil":
            return 2 * (self.ranks - 1) * self.transposes.rounds
        if isinstance(self.split, RowSplit):
            return min(self.ranks - 1, 2 * sum(self.reaches[: self.split.cut_axes]))
        return 2 * sum(ranks > 1 for ranks in self.split.ranks)

    @cached_property
    def cost(self) -> float:
        """The modelled nanoseconds of a sweep, for each point of a mean share, with no credit for overlap."""
        rounds = self.transposes.rounds if self.transposes and self.engine == "stencil" else 0
        latency = (_PER_MESSAGE * self.messages + _PER_ROUND * rounds) * (self.ranks / math.prod(self.split.shape))
        return self._work() + _PER_VALUE_SENT * self.traffic * self._busiest() + latency

    @property
    def dmda_modes(self) -> int:
        """How many modes the DMDA's axes carry. The rest are its degrees of freedom, which cost it no tables."""
        if isinstance(self.split, RowSplit):
            return self.split.cut_axes
        modes = len(self.split.shape)
        return min(DMDA_AXES, modes if self.stepped_by_hand else max(modes - 1, self.split.cut_axes, 1))

    @property
    def dmda_width(self) -> int:
        """Its own ghost update is not used."""
        is_thick = all(n // k >= max(self.reaches) for n, k in zip(self.split.shape, self.split.ranks))
        return max(self.reaches) if self.stepped_by_hand and isinstance(self.split, BlockSplit) and is_thick else 1

    def describe_shares(self) -> str:
        split = self.split
        if isinstance(split, RowSplit):
            row = product(split.shape[split.cut_axes :])
            return f"{split.rows:,} rows of {row}, in runs of up to {split.block[0]:,}"
        return f"{product(split.ranks)}, in blocks of up to {product(split.block)}"

    def _busiest(self) -> float:
        """The most points that a rank works on, over the mean."""
        if not (plan := self.transposes) or self.engine != "stencil":
            return self.imbalance
        return max(self.imbalance, plan.most_panels * plan.width * self.ranks / plan.columns)

    def _work(self) -> float:
        modes, plan = len(self.split.shape), self.transposes
        if self.engine == "mfn":
            return _PER_NONZERO * 2 * sum(self.reaches) * self.imbalance
        if not plan:
            row = self.split.block[self.split.layout[-1]]
            idle_lanes = (row + -row % 4) / row
            # Cutting the fastest axis leaves no interior rows to overlap with.
            cut_rows = self.reaches[-1] / row if self.split.cut_axes == modes else 0
            return (_BLOCK_PASS + _BLOCK_PAIR * sum(self.reaches)) * (idle_lanes + cut_rows) * self.imbalance
        rows = self.points // plan.columns
        reaches = [self.reaches[mode] for mode in self.split.layout]
        groups = (
            (sum(reaches[: plan.slow]), plan.rows, plan.most_panels * plan.lanes * self.ranks / plan.columns),
            (sum(reaches[plan.slow :]), plan.columns, (rows + -rows % plan.lanes) * self.ranks / plan.rows),
        )
        # A tile that outgrows the second-level cache slows with each doubling; the fast pass's more, as it is turned.
        return sum(
            (_TILE_PASS * (1 + max(0, math.log2(size) - 12) / doublings) + _TILE_PAIR * pairs) * load
            for (pairs, size, load), doublings in zip(groups, (8, 4))
        )


def choose_partition(
    box: Box,
    ranks: int,
    engine: str,
    distribution: str = "auto",
    fixed: Sequence[int] = (),
    stepped_by_hand: bool = False,
) -> Partition:
    """The cheapest. ``fixed`` prescribes the ranks along the DMDA's x, y, z; 0 leaves one free.

    A run that is stepped by hand gets one block a rank where it can, as ``Simulation.block`` needs.
    """
    found = list(_candidates(box, ranks, engine, distribution, stepped_by_hand))
    if not found:
        raise InputError(_refusal(box, ranks, distribution))
    blocks = [partition for partition in found if isinstance(partition.split, BlockSplit)]
    if any(fixed):
        if not (found := [partition for partition in blocks if _obeys(partition.split, fixed)]):
            raise InputError(
                f"the -da_processors options cannot split {product(box.shape)} over {ranks} ranks; their product "
                f"must be {ranks}, with at least {box.reach} points a rank. Change or drop them."
            )
    elif stepped_by_hand and distribution == "auto":
        found = blocks or found
    return min(found, key=_preference)


def most_ranks(box: Box, distribution: str = "auto") -> int:
    if box.is_spectral:
        return math.prod(box.shape[:-1] or box.shape)
    by_halos, by_transposes = most_blocks(box.shape, box.reach), math.prod(box.shape[:-1])
    return {"halo": by_halos, "transpose": by_transposes}.get(distribution, max(by_halos, by_transposes))


def nearest_counts(box: Box, ranks: int, distribution: str) -> list[int]:
    """Rank counts that work: the nearest up to ``ranks``, then the nearest above it if there is one."""
    most = most_ranks(box, distribution)
    nearest = (
        next((count for count in counts if any(_candidates(box, count, "stencil", distribution))), 0)
        for counts in (range(min(ranks, most), 0, -1), range(ranks + 1, min(2 * ranks, most) + 1))
    )
    return list(filter(None, nearest))


def _candidates(box: Box, ranks: int, engine: str, distribution: str, by_hand: bool = False) -> Iterator[Partition]:
    # A spectral derivative couples a whole line, so there are no halos, and even one mode is transposed.
    deepest = max(1, box.modes - 1) if box.is_spectral else box.modes - 1
    blocks = block_splits(box.shape, 1 if box.is_spectral else box.reach, ranks)
    splits: list[Split] = [*blocks, *row_splits(box.shape, ranks, deepest)]
    for split in splits:
        if isinstance(split, BlockSplit) and distribution != "transpose" and not box.is_spectral:
            yield Partition(split, box.reaches, engine, None, by_hand)
        if distribution != "halo":
            stored = tuple(box.shape[mode] for mode in split.layout)
            depths = [split.cut_axes] if isinstance(split, RowSplit) else range(max(1, split.cut_axes), deepest + 1)
            for slow in depths:
                yield Partition(split, box.reaches, engine, Transposes(stored, slow, ranks), by_hand)


def _preference(partition: Partition) -> tuple[object, ...]:
    """What is promised of traffic, memory and balance comes before the cost, and blocks win a tie."""
    split, modes, is_stencil = partition.split, len(partition.split.shape), partition.engine == "stencil"
    many_rows = math.prod(split.shape[: (modes + 1) // 2]) >= 10 * partition.ranks
    return (
        is_stencil and partition.traffic > _MOST_TRAFFIC,
        many_rows and partition.imbalance > _MOST_IMBALANCE,
        max(1.0, _memory_overrun(partition)) if is_stencil and modes >= 4 else 1.0,
        round(partition.cost, 9),
        isinstance(split, RowSplit),
        partition.transposes is not None,
        [-split.ranks[mode] for mode in split.layout],
    )


def _memory_overrun(partition: Partition) -> float:
    """The faces or the buffers, over what is allowed for them."""
    if plan := partition.transposes:
        return plan.buffer_bytes(plan.rounds) / plan.allowed_bytes
    return partition.traffic / _MOST_FACES if partition.points >= SMALL_SHARE else 0.0


def _obeys(split: Split, fixed: Sequence[int]) -> bool:
    along = [split.ranks[mode] for mode in reversed(split.layout[:DMDA_AXES])] + [1, 1]
    return all(wanted in (0, actual) for wanted, actual in zip(fixed, along))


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


def _refusal(box: Box, ranks: int, distribution: str) -> str:
    if distribution == "halo" and box.is_spectral:
        return "a spectral derivative has no halos; remove solver.distribution."
    if distribution == "transpose" and box.modes == 1 and not box.is_spectral:
        return "a grid of one mode cannot be transposed; remove solver.distribution."
    reasons = []
    if distribution != "transpose" and not box.is_spectral:
        reasons.append(f"halos of order {box.order} need {box.reach} points a rank along each of up to three cut axes")
    if distribution != "halo" and (box.modes > 1 or box.is_spectral):
        reasons.append(f"transposes need a row for each rank, of {most_ranks(box, 'transpose')}")
    freed = distribution != "auto" and any(_candidates(box, ranks, "stencil", "auto"))
    return (
        f"a grid of {product(box.shape)} cannot be split over {ranks} ranks: {', and '.join(reasons)}. "
        f"Use {' or '.join(map(str, nearest_counts(box, ranks, distribution)))} ranks "
        f"(the most is {most_ranks(box, distribution)}), or "
        f"{'remove solver.distribution' if freed else 'raise grid.points'}."
    )
