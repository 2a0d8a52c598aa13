"""What a basis will take on some number of ranks. It is worked out without MPI, before anything is allocated."""

from dataclasses import dataclass
from typing import Any

from pkvn.errors import RunWarning, as_plain_data
from pkvn.problem.definition import Problem
from pkvn.runtime.memory import beyond_process_limit


@dataclass(frozen=True)
class Footprint:
    subject: str
    """Such as "a grid of 40 x 40"."""
    size_key: str
    """The key of the case that makes it smaller."""
    bytes_per_rank: dict[str, int]
    """For each engine."""
    largest_index: int
    """That PETSc must hold in one of its integers."""
    counted: str
    """What that counts."""
    is_one_ranks: bool
    """Whether more ranks would lower it."""
    size_rows: list[tuple[str, str]]
    """For a run's header: how psi is held."""
    split_rows: list[tuple[str, str]]
    """And how it is shared."""
    partition: Any = None
    """Whatever else its basis needs to be built."""


def plan_of(
    problem: Problem, ranks: int, memory: dict[str, int], size_key: str, warnings: list[RunWarning], own: dict[str, Any]
) -> dict[str, Any]:
    """The keys that every plan has, round a basis's own. ``memory`` is a rank's, by engine."""
    case = problem.case
    if beyond := beyond_process_limit(memory[case.solver.engine], size_key):
        warnings = [*warnings, RunWarning(f"under this shell's limits, the run {beyond}.", code="memory-limit")]
    return {
        "case": case.name,
        "variables": problem.field.names,
        **problem.as_understood,
        "frame": case.grid.frame,
        "steps": problem.clock.count(),
        "ranks": ranks,
        "engine": case.solver.engine,
        **own,
        "halo_share": own["traffic"],
        "memory_bytes_per_rank": memory,
        **as_plain_data(warnings),
    }
