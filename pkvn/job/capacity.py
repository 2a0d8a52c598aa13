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
from pkvn.case.schema import Case
from pkvn.case.settings import open_keys
from pkvn.errors import InputError, RunWarning
from pkvn.grid import memory
from pkvn.grid.partition import Partition
from pkvn.grid.partitioner import partitions_by_engine
from pkvn.models.starts import modes_of
from pkvn.problem.definition import Problem
from pkvn.runtime import launcher
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.memory import available_memory
from pkvn.runtime.stopping import StopRequest

_BEYOND_ANY_MACHINE = 10**16  # points


@dataclass(frozen=True)
class Placement:
    partition: Partition
    bytes_per_rank: dict[str, int]
    """For each engine."""
    oversubscribed: bool
    """Whether some node has more ranks than processors that they may use."""
    warnings: list[RunWarning]


def place(problem: Problem, comm: Any, stepped_by_hand: bool = False) -> Placement:
    box, engine = problem.box, problem.case.solver.engine
    index_bytes = np.dtype(PETSc.IntType).itemsize
    partitions, needs = on_root(comm, lambda: _plan(problem, comm.size, index_bytes, stepped_by_hand))
    neighbours, processors = _node(comm)
    on_node = partial(memory.on_node, neighbours)
    with together(comm):
        problems = []
        room = available_memory(on_node(memory.PROCESS_BYTES))
        if on_node(needs[engine]) > room:
            problems.append(
                f"needs {text.size(on_node(needs[engine]))} of memory on a node that has {text.size(room)} "
                "available (lower grid.points or use more nodes)"
            )
        elif beyond := memory.beyond_process_limit(needs[engine]):
            problems.append(beyond)
        count, what = memory.largest_index(box, partitions[engine])
        if count > (limit := int(np.iinfo(PETSc.IntType).max)):
            remedy = "lower grid.points" if count == box.points else "use more ranks"
            wider = ", or use a PETSc built with --with-64-bit-indices" if index_bytes == 4 else ""
            problems.append(
                f"has {count:,} {what}, beyond the {limit:,} of this PETSc's {8 * index_bytes}-bit indices "
                f"({remedy}{wider})"
            )
        if problems:
            message = f"a grid of {text.product(box.shape)} {' and '.join(problems)}."
            if partitions[engine].has_matrix and "stencil" in needs:
                message += f" --engine stencil would need {text.size(on_node(needs['stencil']))}."
            raise InputError(message)
    crowded = comm.allreduce(neighbours > processors, op=max)
    return Placement(partitions[engine], needs, crowded, _about_crowding(comm, neighbours, processors))


def resources(comm: Any, stop: StopRequest) -> Resources:
    """What the poorest node can give each of its ranks."""
    each = comm.allreduce(memory.room_per_rank(_node(comm)[0]), op=min)
    return Resources(comm.size, each, int(np.iinfo(PETSc.IntType).max), lambda: stop.seconds_left)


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
    fixed = [_whole_option(f"da_processors_{axis}") for axis in "xyz"]
    partitions, vectors = partitions_by_engine(problem, ranks, fixed, by_hand), _whole_option("mfn_ncv")
    needs = {name: memory.bytes_per_rank(problem, each, index_bytes, vectors) for name, each in partitions.items()}
    return partitions, needs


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
