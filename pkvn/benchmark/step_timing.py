"""The timed part of the benchmark: one MPI job, in which the contenders take turns on the same step.

Those on one core run on rank 0 while the others sleep. Rank 0 therefore holds the whole matrix here, as
the serial peers need. Run as ``python -m pkvn.benchmark.step_timing MODES POINTS ROUNDS``; prints JSON.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from statistics import median
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.kernels.builder import Chunk, Kernel
from pkvn.parallel import runtime
from pkvn.system import launcher

_DT = 0.02
_WARM_STEPS = 3
_POINTS_PER_TIMING = 10**6


def family_case(modes: int, points: int, **changes: Any) -> Case:
    """The first ``modes`` Navier-Stokes modes of the bundled family, on the paper's cube."""
    case = read_case("ns-7").as_dict()
    return read_case(
        "ns-triad",
        {
            "model.wavevectors": case["model"]["wavevectors"][:modes],
            "initial.mean": case["initial"]["mean"][:modes],
            "grid.points": points,
            **changes,
        },
    )


@dataclass
class Contender:
    name: str
    cores: int
    comm: Any
    work: Callable[[], object]
    reset: Callable[[], object] = tuple
    answer: Callable[[], np.ndarray | None] | None = None


def own_contenders(case: Case, comm: Any, peers: list[Contender] | None = None) -> Iterator[Contender]:
    from slepc4py import SLEPc

    from pkvn.engines.assembly import assemble
    from pkvn.engines.stencil import StencilEngine
    from pkvn.job.capacity import place
    from pkvn.problem.definition import build_problem
    from pkvn.solver.evolution import Evolution

    problem = build_problem(case)
    run = Evolution(problem, place(problem, comm).split, comm)
    for _ in range(_WARM_STEPS):  # the smooth start needs fewer terms than a typical step
        run.step()
    start, psi, grid, matrix = run.psi.copy(), run.psi, run.grid, run.engine.matrix  # type: ignore[attr-defined]
    stencil = StencilEngine(grid, problem.field, run.norm, case.solver.tolerance)
    untuned = SLEPc.MFN().create(comm)
    untuned.setOperator(matrix)
    untuned.getFN().setType(SLEPc.FN.Type.EXP)
    untuned.getFN().setScale(_DT)
    untuned.setTolerances(case.solver.tolerance)

    def gathered() -> np.ndarray | None:
        blocks = comm.gather(list(grid.views(psi.array_r)))
        if blocks is None:
            return None
        whole = np.empty(grid.box.shape)
        for window, values in chain(*blocks):
            whole[window] = values
        return whole.ravel()

    def step(name: str, work: Callable[[], object]) -> Contender:
        return Contender(name, comm.size, comm, work, lambda: start.copy(psi), gathered)

    yield step("mfn", lambda: run.engine.advance(psi, _DT))
    yield step("stencil", lambda: stencil.advance(psi, _DT))
    yield step("untuned MFN", lambda: untuned.solve(start, psi))
    stream, vectors = _stream(grid.points), [np.ones(grid.points) for _ in range(3)]
    for name, work in {
        "assembly": lambda: assemble(grid, problem.field).destroy(),
        "layer and moments": run.absorb,
        "MatMult": lambda: matrix.mult(start, psi),
        "sweep": lambda: stencil.apply(start.array_r),
        "stream": lambda: stream(*(vector.ctypes.data for vector in vectors)),
    }.items():
        yield Contender(name, comm.size, comm, work)
    if peers is not None:
        peers.extend(_peers(matrix, start.array_r, comm))


def _peers(matrix: Any, start: np.ndarray, comm: Any) -> Iterator[Contender]:
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import expm_multiply

    scaled = csr_matrix(matrix.getValuesCSR()[::-1])
    scaled.data *= _DT
    psi = start.copy()

    def entry(name: str, work: Callable[[], object]) -> Contender:
        return Contender(name, 1, comm, work, lambda: np.copyto(psi, start), lambda: psi)

    yield entry("SciPy", lambda: np.copyto(psi, expm_multiply(scaled, psi, traceA=0.0)))
    try:
        from parallel_sparse_tools.expm_multiply_parallel_core import ExpmMultiplyParallel
    except ImportError:
        return
    quspin, scratch = ExpmMultiplyParallel(scaled, a=1.0, dtype=np.float64), np.zeros(2 * len(psi))
    yield entry("QuSpin", lambda: quspin.dot(psi, work_array=scratch, overwrite_v=True, tol=1e-14))


def _stream(points: int) -> Callable[..., float]:
    """Two vectors read and one written: the traffic of an average sweep, with no stencil."""
    k = Kernel("ptr", "ptr", "ptr")
    x, y, z = k.parameters

    def add(chunks: list[Chunk]) -> None:
        for chunk in chunks:
            k.store(y, chunk, k.add(k.load(x, chunk), k.load(z, chunk)))

    k.row(points, 0, 4, add)
    return k.compile()


@contextmanager
def _alone(world: Any) -> Iterator[None]:
    """The other ranks sleep through this block, rather than spin on the cores that it may want."""
    yield
    done = world.Ibarrier()
    while not done.Test():
        time.sleep(0.02)


def time_contenders(modes: int, points: int, rounds: int) -> dict[str, Any] | None:
    from mpi4py import MPI

    world, case, size = runtime.start(), family_case(modes, points), points**modes
    processors = set().union(*world.allgather(launcher.usable_processors()))
    alone: list[Contender] = []
    with _alone(world):
        if world.rank == 0:
            peers: list[Contender] = []
            alone = [*own_contenders(case, MPI.COMM_SELF, peers), *peers]
            threaded = [entry for entry in peers if entry.name == "QuSpin" and world.size > 1]
            alone += [Contender(**{**vars(entry), "cores": world.size}) for entry in threaded]
    shared = list(own_contenders(case, world)) if world.size > 1 else []
    pools = ThreadpoolController()
    seconds: dict[tuple[str, int], list[float]] = {}
    answers: dict[tuple[str, int], Any] = {}

    def take_turn(entry: Contender) -> None:
        key, mine = (entry.name, entry.cores), launcher.usable_processors()
        threads = entry.cores // entry.comm.size
        if threads > 1:
            os.sched_setaffinity(0, processors)
        with pools.limit(limits=threads, user_api="openmp"):
            for _ in range(max(1, _POINTS_PER_TIMING // size)):
                entry.reset()
                entry.comm.Barrier()
                began = time.perf_counter()
                entry.work()
                entry.comm.Barrier()
                seconds.setdefault(key, []).append(time.perf_counter() - began)
        if threads > 1:
            os.sched_setaffinity(0, mine)
            time.sleep(0.2)  # idle OpenMP threads spin for a while
        if entry.answer and key not in answers:
            answer = entry.answer()
            answers[key] = None if answer is None else answer.copy()

    for _ in range(rounds):
        with _alone(world):
            for entry in alone:
                take_turn(entry)
        for entry in shared:
            take_turn(entry)
    if world.rank:
        return None
    truth = answers["SciPy", 1]
    return {
        "timings": [
            {
                "name": name,
                "cores": cores,
                "ns_per_point": 1e9 * median(times) / size,
                "error": float(np.linalg.norm(answers[name, cores] - truth) / np.linalg.norm(truth))
                if (name, cores) in answers
                else None,
            }
            for (name, cores), times in seconds.items()
        ]
    }


if __name__ == "__main__":
    if outcome := time_contenders(*map(int, sys.argv[1:])):
        print(json.dumps(outcome))
