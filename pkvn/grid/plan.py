"""What a run would take, worked out without the grid and without MPI."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pkvn import text
from pkvn.errors import InputError, RunWarning
from pkvn.grid.memory import bytes_per_rank, largest_index, needs_64_bits
from pkvn.grid.partitioner import choose_partition, most_ranks, nearest_counts, partitions_by_engine
from pkvn.models.confinement import analyse
from pkvn.models.starts import Mixture
from pkvn.problem.definition import Problem
from pkvn.solver.footprint import Footprint, plan_of

_SUPPORT_SIGMAS = 6


def footprint(
    problem: Problem, ranks: int, index_bytes: int, krylov_vectors: int, fixed: Sequence[int], by_hand: bool
) -> Footprint:
    """``fixed`` and ``by_hand`` are as for ``partitions_by_engine``."""
    case, box, partitions = problem.case, problem.box, partitions_by_engine(problem, ranks, fixed, by_hand)
    chosen = partitions[case.solver.engine]
    count, counted = largest_index(box, chosen)
    return Footprint(
        subject=f"a grid of {text.product(box.shape)}",
        size_key="grid.points",
        bytes_per_rank={
            name: bytes_per_rank(problem, each, index_bytes, krylov_vectors) for name, each in partitions.items()
        },
        largest_index=count,
        counted=counted,
        is_one_ranks=count != box.points,
        size_rows=[
            ("grid", f"{text.product(box.shape)} = {box.points:,} points, order {box.order}, layer {case.grid.layer}"),
            ("box", text.box(box.bounds, case.grid.frame) + (" (fitted)" if problem.fitted else "")),
        ],
        split_rows=[
            ("ranks", f"{ranks}, engine {chosen.engine}, split {chosen.describe_shares()}"),
            ("traffic", text.traffic(chosen.has_matrix, chosen.distribution, chosen.traffic, chosen.imbalance)),
        ],
        partition=chosen,
    )


def make_plan(problem: Problem, ranks: int, warnings: list[RunWarning]) -> dict[str, Any]:
    """If the grid cannot take ``ranks``, the plan says so and is for the nearest count below that it can."""
    box, solver, usable = problem.box, problem.case.solver, ranks
    try:
        choose_partition(box, ranks, solver.engine, solver.distribution)
    except InputError as refusal:
        if not (counts := nearest_counts(box, ranks, solver.distribution)):
            raise
        usable = counts[0]
        warnings = [*warnings, RunWarning(f"{refusal} This plan is for {usable} ranks.", code="rank-count-unusable")]
    partitions = partitions_by_engine(problem, usable)
    chosen, wide = partitions[solver.engine], {engine: needs_64_bits(box, each) for engine, each in partitions.items()}
    memory = {engine: bytes_per_rank(problem, each) for engine, each in partitions.items()}
    own = {
        "basis": "grid",
        "degree": None,
        "functions": None,
        "shape": box.shape,
        "points": box.points,
        "bounds": box.bounds,
        "usable_ranks": usable,
        "most_ranks": most_ranks(box, solver.distribution),
        "distribution": chosen.distribution,
        "split": chosen.split.ranks,
        "block": chosen.split.block,
        "shares": chosen.describe_shares(),
        "traffic": chosen.traffic,
        "imbalance": chosen.imbalance,
        "needs_64_bit_indices": wide,
        "confinement": _confinement(problem),
    }
    return plan_of(problem, ranks, memory, "grid.points", warnings, own)


def _confinement(problem: Problem) -> dict[str, Any] | None:
    found = analyse(problem.field)
    if found is None or problem.frame.moves or problem.field.noise:
        return None
    box, start = problem.box, problem.start
    if isinstance(start, Mixture):
        corners = [np.abs(part.ends(_SUPPORT_SIGMAS)).max(axis=0) for part in start.parts]
    else:
        corners = [np.abs(box.bounds).max(axis=1)]
    radius = float(np.linalg.norm(corners, axis=1).max())
    at_end = found.norm_bound(radius, problem.clock.end)
    inner_edges = box.bounds + (box.layers * box.spacing)[:, None] * [1, -1]
    clear = max(0.0, float((inner_edges * [-1, 1]).min()))
    # The bound is monotone in time, so its largest value is at one end of the run.
    largest = math.inf if at_end is None else max(radius, at_end)
    contracts = found.conserves_z and found.gamma_min >= -1e-12 and not found.forcing
    return {
        "t_is_zero": found.conserves_z,
        "gamma_min": found.gamma_min,
        "forcing": found.forcing,
        "start_radius": radius,
        "norm_bound": at_end,
        "clear_radius": clear,
        "layer_should_stay_inactive": contracts or largest <= clear,
        "layer_proven_inactive": largest <= clear,
    }
