"""Choosing, by cost, how a grid is split among ranks, and whether a sweep uses halos or transposes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace

from pkvn.case.engines import ENGINES
from pkvn.errors import InputError
from pkvn.grid.cost import sweep_nanoseconds
from pkvn.grid.partition import Partition
from pkvn.grid.split import DMDA_AXES, BlockSplit, RowSplit, Split, block_splits, most_blocks, row_splits
from pkvn.grid.transposes import SMALL_SHARE, Transposes
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.text import product

# What docs/scaling.md promises
_MOST_TRAFFIC = 2.0  # values a point and sweep
_MOST_IMBALANCE = 1.1
_MOST_FACES = 1.25  # of a vector, from four modes up, where memory is what limits a run


def choose_partition(
    box: Box,
    ranks: int,
    engine: str,
    distribution: str = "auto",
    fixed: Sequence[int] = (),
    stepped_by_hand: bool = False,
    *,
    in_frame: bool = False,
) -> Partition:
    """The cheapest. ``fixed`` prescribes the ranks along the DMDA's x, y, z; 0 leaves one free.

    An engine with a matrix gets blocks wherever there are any, and so does a run that is stepped by hand, as
    ``Simulation.block`` needs. A matrix-free run's DMDA folds the last mode too, which saves 21 bytes a point.
    """
    has_matrix = ENGINES[engine].has_matrix
    candidates = _candidates(box, ranks, engine, distribution, has_matrix or stepped_by_hand or any(fixed))
    if not (found := [replace(partition, in_frame=in_frame) for partition in candidates]):
        raise InputError(_refusal(box, ranks, distribution))
    blocks = [partition for partition in found if isinstance(partition.split, BlockSplit)]
    if any(fixed):
        if not (found := [partition for partition in blocks if _obeys(partition.split, fixed)]):
            raise InputError(
                f"the -da_processors options cannot split {product(box.shape)} over {ranks} ranks; their product "
                f"must be {ranks}, with at least {box.reach} points a rank. Change or drop them."
            )
    elif has_matrix or (stepped_by_hand and distribution == "auto"):
        found = blocks or found
    return min(found, key=_preference)


def partitions_by_engine(
    problem: Problem, ranks: int, fixed: Sequence[int] = (), stepped_by_hand: bool = False
) -> dict[str, Partition]:
    """The case's own engine must have one. The others are there to compare with, if they can share the grid."""
    solver, found = problem.case.solver, {}
    for engine in ENGINES:
        with nullcontext() if engine == solver.engine else suppress(InputError):
            found[engine] = choose_partition(
                problem.box, ranks, engine, solver.distribution, fixed, stepped_by_hand, in_frame=problem.frame.moves
            )
    return found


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


def _candidates(box: Box, ranks: int, engine: str, distribution: str, full: bool = False) -> Iterator[Partition]:
    # A spectral derivative couples a whole line, so there are no halos, and even one mode is transposed.
    deepest = max(1, box.modes - 1) if box.is_spectral else box.modes - 1
    blocks = block_splits(box.shape, 1 if box.is_spectral else box.reach, ranks)
    splits: list[Split] = [*blocks, *row_splits(box.shape, ranks, deepest)]
    for split in splits:
        depths = [split.cut_axes] if isinstance(split, RowSplit) else range(max(1, split.cut_axes), deepest + 1)
        if box.is_spectral:  # a matrix can be cut along its last axis too, which leaves nothing to transpose
            has_halos = ENGINES[engine].has_matrix and distribution == "auto" and not depths
        else:
            has_halos = isinstance(split, BlockSplit) and distribution != "transpose"
        if has_halos:
            yield Partition(split, box.reaches, engine, None, full)
        stored = tuple(box.shape[mode] for mode in split.layout)
        for slow in depths if distribution != "halo" else ():
            yield Partition(split, box.reaches, engine, Transposes(stored, slow, ranks), full)


def _preference(partition: Partition) -> tuple[object, ...]:
    """What is promised of traffic, memory and balance comes before the cost, and blocks win a tie."""
    split, modes, is_stencil = partition.split, len(partition.split.shape), not partition.has_matrix
    many_rows = math.prod(split.shape[: (modes + 1) // 2]) >= 10 * partition.ranks
    return (
        is_stencil and partition.traffic > _MOST_TRAFFIC,
        many_rows and partition.imbalance > _MOST_IMBALANCE,
        max(1.0, _memory_overrun(partition)) if is_stencil and modes >= 4 else 1.0,
        round(sweep_nanoseconds(partition), 9),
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
