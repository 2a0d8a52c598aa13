"""Refuse a run that this machine or this PETSc cannot hold, before anything large is allocated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pkvn import text
from pkvn.case.schema import ENGINES
from pkvn.errors import InputError
from pkvn.parallel.failures import together
from pkvn.problem.definition import Problem
from pkvn.problem.footprint import PROCESS_BYTES, SHARED_BYTES, bytes_per_rank, expected_basis, largest_index
from pkvn.problem.split import Split, choose_split
from pkvn.system.launcher import usable_processors
from pkvn.system.memory import available_memory


@dataclass(frozen=True)
class Placement:
    split: Split
    bytes_per_rank: dict[str, int]
    """For each engine."""
    oversubscribed: bool
    """Whether some node has more ranks than processors that they may use."""


def place(problem: Problem, comm: Any) -> Placement:
    box, engine = problem.box, problem.case.solver.engine
    fixed = [_whole_option(f"da_processors_{axis}", 0) for axis in "xyz"]
    split = choose_split(box.shape, box.reach, comm.size, fixed)
    index_bytes = np.dtype(PETSc.IntType).itemsize
    with together(comm):
        basis = _whole_option("mfn_ncv", expected_basis(problem))
    needs = {name: bytes_per_rank(problem, split, name, index_bytes, basis) for name in ENGINES}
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
        count, what = largest_index(problem, split, engine)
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
    return Placement(split, needs, comm.allreduce(neighbours > len(processors), op=max))


def _whole_option(name: str, default: int) -> int:
    value = PETSc.Options().getString(name, str(default))
    if value == "-1":  # PETSC_DECIDE
        return default
    if not value.isdigit():
        raise InputError(f"-{name} needs a whole number, not '{value}'.")
    return int(value)
