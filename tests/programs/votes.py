"""Rank 0 has no work, and the others unequal amounts."""

from itertools import count

from mpi4py import MPI

import pkvn
from pkvn.errors import RunError
from pkvn.runtime.cancellation import Cancelled, cancellable


def outcome(turns, reason):
    try:
        with cancellable(MPI.COMM_WORLD) as vote:
            for _ in turns if MPI.COMM_WORLD.rank else ():
                vote(reason() if MPI.COMM_WORLD.rank == 2 else 0)
    except Cancelled as call:
        return call.reason
    except RunError:
        return "RunError"


def outcomes():
    some = range(1000 * MPI.COMM_WORLD.rank)
    return [outcome(some, lambda: 0), outcome(count(), lambda: 7), outcome(some, lambda: 1 // 0)]


def stopped_by_one_rank():
    case = pkvn.read_case("ns-triad", {"grid.points": 12})
    return pkvn.run(case, callback=lambda record: MPI.COMM_WORLD.rank == 1)["steps"]
