"""The timed part of the benchmark: one MPI job, in which the contenders take turns on the same step.

Those on one core run on rank 0 while the others sleep. Rank 0 therefore holds the whole matrix here, as
the serial peers need. Run as ``python -m pkvn.studies.benchmark.step_timing POINTS MODES ORDER ROUNDS``; prints JSON.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pkvn.runtime import launcher, startup
from pkvn.studies.benchmark.cases import Size

_POINTS_PER_TIMING = 10**6  # a smaller grid's step is repeated, to steady its median
_MOST_REPEATS = 16


@contextmanager
def _alone(world: Any) -> Iterator[None]:
    """The other ranks sleep through this block, rather than spin on the cores that it may want."""
    yield
    done = world.Ibarrier()
    while not done.Test():
        time.sleep(0.02)


def time_contenders(grid: Size, rounds: int) -> dict[str, Any] | None:
    world, case, size = startup.start(), grid.case(), grid.total
    from mpi4py import MPI

    from pkvn.studies.benchmark.contenders import Contender, with_a_matrix, without_a_matrix

    contenders = without_a_matrix if grid.order else with_a_matrix
    processors = set().union(*world.allgather(launcher.usable_processors()))
    alone: list[Contender] = []
    with _alone(world):
        if world.rank == 0:
            alone = list(contenders(case, MPI.COMM_SELF, peers=True))
            threaded = [entry for entry in alone if entry.name == "QuSpin" and world.size > 1]
            alone += [Contender(**{**vars(entry), "cores": world.size}) for entry in threaded]
    shared = list(contenders(case, world, peers=False)) if world.size > 1 else []
    pools = ThreadpoolController()
    seconds: dict[tuple[str, int], list[float]] = {}
    answers: dict[tuple[str, int], Any] = {}

    def take_turn(entry: Contender) -> None:
        key, mine = (entry.name, entry.cores), launcher.usable_processors()
        threads = entry.cores // entry.comm.size
        if threads > 1:
            os.sched_setaffinity(0, processors)
        with pools.limit(limits=threads, user_api="openmp"):
            for _ in range(min(max(1, _POINTS_PER_TIMING // size), _MOST_REPEATS)):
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
    truth = answers["stencil by halos" if grid.order else "SciPy", 1]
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
    *grid, rounds = map(int, sys.argv[1:])
    if outcome := time_contenders(Size(*grid), rounds):
        print(json.dumps(outcome))
