"""What a run would take, worked out without psi and without MPI."""

import math
from typing import Any

from pkvn.errors import RunWarning
from pkvn.hermite import cost
from pkvn.hermite.indexing import count
from pkvn.problem.definition import Problem
from pkvn.problem.expansion import Expansion, NoSeries
from pkvn.solver.footprint import Footprint, plan_of
from pkvn.solver.operators import operators_of

ENGINE_NAMES = ("mfn", "stencil")
_SHARES = "an even part of every degree"


def check_supported(problem: Problem) -> Expansion:
    """What was added for the grid, as an engine or an operator, knows nothing of this basis."""
    added = [f"the operator {each.name}" for each in operators_of(problem) if each.is_sink]
    added += [f"the engine {name}" for name in [problem.case.solver.engine] if name not in ENGINE_NAMES]
    if added:
        raise NoSeries.because(f"{added[0]} acts on the nodes of a grid, and a series has none")
    assert problem.expansion
    return problem.expansion


def footprint(problem: Problem, ranks: int, index_bytes: int = 0, krylov_vectors: int = 0) -> Footprint:
    expansion = check_supported(problem)
    rising = f", from {expansion.first_degree} as psi spreads" * (expansion.first_degree < expansion.degree)
    size_rows = [("basis", f"{expansion}{rising}, in a frame that moves with the density")]
    if unused := sorted(problem.case.grid.model_fields_set & {"points", "order", "layer"}):
        size_rows.append(("unused", ", ".join(f"grid.{key}" for key in unused)))
    return Footprint(
        subject=f"a series of {expansion}",
        size_key="grid.degree",
        bytes_per_rank={
            engine: cost.bytes_per_rank(expansion, ranks, engine, index_bytes, krylov_vectors)
            for engine in ENGINE_NAMES
        },
        largest_index=expansion.functions * expansion.components,
        counted="coefficients",
        is_one_ranks=False,
        size_rows=size_rows,
        split_rows=[("ranks", f"{ranks}, engine {problem.case.solver.engine}, each with {_SHARES}")],
    )


def describe(modes: int, degree: int, ranks: int) -> dict[str, Any]:
    """The keys that a plan and a summary share. The bounds are the turning points of the highest function."""
    turning_point = 2 * math.sqrt(degree + 0.5)
    return {
        "basis": "hermite",
        "degree": degree,
        "functions": count(modes, degree),
        "shape": [degree + 1] * modes,
        "bounds": [[-turning_point, turning_point]] * modes,
        "split": [ranks],
        "distribution": "shells",
    }


def make_plan(problem: Problem, ranks: int, warnings: list[RunWarning]) -> dict[str, Any]:
    """With the keys of a grid's plan. A point is a coefficient."""
    expansion, found = check_supported(problem), footprint(problem, ranks)
    modes, functions = expansion.modes, expansion.functions
    block = sum(-(-(count(modes, d) - count(modes, d - 1)) // ranks) for d in range(expansion.degree + 1))
    traffic = 2 * cost.ghosts(expansion, ranks) * (ranks - 1) / functions
    own = {
        **describe(modes, expansion.degree, ranks),
        "points": found.largest_index,
        "usable_ranks": ranks,
        "most_ranks": max(ranks, functions),
        "block": [block],
        "shares": _SHARES,
        "traffic": traffic,
        "imbalance": block * ranks / functions,
        "needs_64_bit_indices": dict.fromkeys(ENGINE_NAMES, found.largest_index >= 2**31),
        "confinement": None,
    }
    return plan_of(problem, ranks, found.bytes_per_rank, found.size_key, warnings, own)
