"""Refuse a run that this machine or this PETSc cannot hold, before anything large is allocated."""

import math
import socket
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pkvn import text
from pkvn.accuracy.choice.constraints import Resources
from pkvn.case.engines import ENGINES
from pkvn.case.schema import HERMITE, Case
from pkvn.case.settings import is_basis_open, open_keys
from pkvn.errors import BeyondReach, InputError, RunWarning
from pkvn.grid import plan as grid_plan
from pkvn.hermite import plan as hermite_plan
from pkvn.models.initial import modes_of
from pkvn.problem.definition import Problem
from pkvn.runtime import launcher, memory
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.stopping import StopRequest
from pkvn.solver.footprint import Footprint

_BEYOND_ANY_MACHINE = 10**16  # points


@dataclass(frozen=True)
class Placement:
    footprint: Footprint
    ranks: int
    oversubscribed: bool
    """Whether some node has more ranks than processors that they may use."""
    warnings: list[RunWarning]


def place(problem: Problem, comm: Any, stepped_by_hand: bool = False) -> Placement:
    engine, index_bytes = problem.case.solver.engine, np.dtype(PETSc.IntType).itemsize
    found = on_root(comm, lambda: _footprint(problem, comm.size, index_bytes, stepped_by_hand))
    needs, (neighbours, processors) = found.bytes_per_rank, _node(comm)
    on_node = partial(memory.on_node, neighbours)
    with together(comm):
        problems = []
        room = memory.available_memory(on_node(memory.PROCESS_BYTES))
        if on_node(needs[engine]) > room:
            problems.append(
                f"needs {text.size(on_node(needs[engine]))} of memory on a node that has {text.size(room)} "
                f"available (lower {found.size_key} or use more nodes)"
            )
        elif beyond := memory.beyond_process_limit(needs[engine], found.size_key):
            problems.append(beyond)
        if found.largest_index > (limit := int(np.iinfo(PETSc.IntType).max)):
            remedy = "use more ranks" if found.is_one_ranks else f"lower {found.size_key}"
            wider = ", or use a PETSc built with --with-64-bit-indices" if index_bytes == 4 else ""
            problems.append(
                f"has {found.largest_index:,} {found.counted}, beyond the {limit:,} of this PETSc's "
                f"{8 * index_bytes}-bit indices ({remedy}{wider})"
            )
        if problems:
            message = f"{found.subject} {' and '.join(problems)}."
            if ENGINES[engine].has_matrix and "stencil" in needs:
                message += f" --engine stencil would need {text.size(on_node(needs['stencil']))}."
            raise InputError(message)
    crowded = comm.allreduce(neighbours > processors, op=max)
    return Placement(found, comm.size, crowded, _about_crowding(comm, neighbours, processors))


def resources(comm: Any, stop: StopRequest) -> Resources:
    """What the poorest node can give each of its ranks."""
    each = comm.allreduce(memory.room_per_rank(_node(comm)[0]), op=min)
    return Resources(comm.size, each, int(np.iinfo(PETSc.IntType).max), lambda: stop.seconds_left)


def refuse_the_impossible(case: Case) -> None:
    """From the counts alone, before a field is built or a box is fitted."""
    if case.grid.basis == HERMITE or is_basis_open(case):
        return
    model, points = case.model, case.grid.points
    modes = modes_of(case.initial) or len(model.wavevectors or model.linear or ())
    shape = [3] * modes if "grid.points" in open_keys(case) else points * modes if len(points) == 1 else points
    if math.prod(shape) > _BEYOND_ANY_MACHINE:
        raise BeyondReach(
            f"a grid of {len(shape)} modes with {'at least ' * (len(set(shape)) > 1)}{min(shape)} points each has over "
            f"1e{int(math.log10(math.prod(shape)))} points, which no machine has the memory for; "
            "use fewer modes or points, follow trajectories with 'pkvn sample', or set grid.basis = \"hermite\"."
        )


def _footprint(problem: Problem, ranks: int, index_bytes: int, by_hand: bool) -> Footprint:
    vectors = _whole_option("mfn_ncv")
    if problem.expansion:
        return hermite_plan.footprint(problem, ranks, index_bytes, vectors)
    fixed = [_whole_option(f"da_processors_{axis}") for axis in "xyz"]
    return grid_plan.footprint(problem, ranks, index_bytes, vectors, fixed, by_hand)


def _about_crowding(comm: Any, ranks: int, processors: int) -> list[RunWarning]:
    """Outside a batch job it is usually meant, as in a test on a laptop."""
    threads, host = launcher.threads(), socket.gethostname()
    load, ranks, threads, processors, host = max(
        comm.allgather((ranks * threads / processors, ranks, threads, processors, host))
    )
    if load <= 1 or not comm.allreduce(launcher.is_in_a_batch_job(), op=max):
        return []
    fix = (
        "give mpiexec the job's host file, or ask for more cores" if ranks > processors else "export OMP_NUM_THREADS=1"
    )
    words = f"{ranks} ranks" + f" of {threads} threads" * (threads > 1)
    message = f"this batch job is oversubscribed, and so slow: {host} runs {words} on {processors} processors; {fix}."
    return [RunWarning(message, code="oversubscribed")]


def _node(comm: Any) -> tuple[int, int]:
    """The ranks on this one's node, and the processors that they may use."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    found = node.size, len(set().union(*node.allgather(launcher.usable_processors())))
    node.Free()
    return found


def _whole_option(name: str) -> int:
    """0 if it is not given."""
    value = PETSc.Options().getString(name, "0")
    if value == "-1":  # PETSC_DECIDE
        return 0
    if not value.isdigit():
        raise InputError(f"-{name} needs a whole number, not '{value}'.")
    return int(value)
