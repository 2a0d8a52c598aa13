"""Refuse a run that this machine or this PETSc cannot hold, before anything large is allocated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pkvn import text
from pkvn.case.schema import ENGINES, Case
from pkvn.case.settings import open_keys
from pkvn.errors import InputError
from pkvn.models.starts import modes_of
from pkvn.parallel.failures import on_root, together
from pkvn.problem import footprint
from pkvn.problem.definition import Problem
from pkvn.problem.footprint import PROCESS_BYTES, SHARED_BYTES
from pkvn.problem.partition import Partition, choose_partition
from pkvn.system.launcher import usable_processors
from pkvn.system.memory import available_memory
from pkvn.tuning.wishes import Means

_BEYOND_ANY_MACHINE = 10**16


@dataclass(frozen=True)
class Placement:
    partition: Partition
    bytes_per_rank: dict[str, int]
    """For each engine."""
    oversubscribed: bool
    """Whether some node has more ranks than processors that they may use."""


def place(problem: Problem, comm: Any, stepped_by_hand: bool = False) -> Placement:
    box, engine = problem.box, problem.case.solver.engine
    index_bytes = np.dtype(PETSc.IntType).itemsize
    partitions, needs = on_root(comm, lambda: _plan(problem, comm.size, index_bytes, stepped_by_hand))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours, processors = node.size, set().union(*node.allgather(usable_processors()))
    node.Free()

    def on_node(each: int) -> int:
        return int(neighbours * (each - SHARED_BYTES) + SHARED_BYTES)

    with together(comm):
        problems = []
        room = available_memory(on_node(PROCESS_BYTES))
        if on_node(needs[engine]) > room:
            problems.append(
                f"needs {text.size(on_node(needs[engine]))} of memory on a node that has {text.size(room)} "
                "available (lower grid.points or use more nodes)"
            )
        elif beyond := footprint.beyond_process_limit(needs[engine]):
            problems.append(beyond)
        count, what = footprint.largest_index(box, partitions[engine])
        if count > (limit := int(np.iinfo(PETSc.IntType).max)):
            remedy = "lower grid.points" if count == box.points else "use more ranks"
            wider = ", or use a PETSc built with --with-64-bit-indices" if index_bytes == 4 else ""
            problems.append(
                f"has {count:,} {what}, beyond the {limit:,} of this PETSc's {8 * index_bytes}-bit indices "
                f"({remedy}{wider})"
            )
        if problems:
            hint = f" --engine stencil would need {text.size(on_node(needs['stencil']))}."
            raise InputError(
                f"a grid of {text.product(box.shape)} {' and '.join(problems)}.{hint if engine == 'mfn' else ''}"
            )
    return Placement(partitions[engine], needs, comm.allreduce(neighbours > len(processors), op=max))


def means(comm: Any, seconds: float | None) -> Means:
    """What the poorest node can give each of its ranks."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.size
    node.Free()
    each = footprint.room_per_rank(neighbours, neighbours * (PROCESS_BYTES - SHARED_BYTES) + SHARED_BYTES)
    return Means(comm.size, comm.allreduce(each, op=min), int(np.iinfo(PETSc.IntType).max), seconds)


def refuse_the_impossible(case: Case) -> None:
    """From the counts alone, before a field is built or a box is fitted."""
    model, points = case.model, case.grid.points
    modes = modes_of(case.initial) or len(model.wavevectors or model.linear or ())
    shape = [3] * modes if "grid.points" in open_keys(case) else points * modes if len(points) == 1 else points
    if math.prod(shape) > _BEYOND_ANY_MACHINE:
        raise InputError(
            f"a grid of {len(shape)} modes with {'at least ' * (len(set(shape)) > 1)}{min(shape)} points each has over "
            f"1e{int(math.log10(math.prod(shape)))} points, which no machine has the memory for; "
            "use fewer modes or points, or sample trajectories instead."
        )


def _plan(problem: Problem, ranks: int, index_bytes: int, by_hand: bool) -> tuple[dict[str, Partition], dict[str, int]]:
    """Each engine's partition, and the bytes that a rank needs with it."""
    fixed = [_whole_option(f"da_processors_{axis}", 0) for axis in "xyz"]
    distribution, basis = problem.case.solver.distribution, _whole_option("mfn_ncv", footprint.expected_basis(problem))
    partitions = {name: choose_partition(problem.box, ranks, name, distribution, fixed, by_hand) for name in ENGINES}
    needs = {name: footprint.bytes_per_rank(problem, each, index_bytes, basis) for name, each in partitions.items()}
    return partitions, needs


def _whole_option(name: str, default: int) -> int:
    value = PETSc.Options().getString(name, str(default))
    if value == "-1":  # PETSC_DECIDE
        return default
    if not value.isdigit():
        raise InputError(f"-{name} needs a whole number, not '{value}'.")
    return int(value)
