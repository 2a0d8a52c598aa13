"""Rank 1 alone exits, in the way that the argument names."""

import sys
import time

import pkvn
from pkvn.runtime import exit_guard, startup


def is_funneled():
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_FUNNELED


def main(how):
    rank, case = startup.start().rank, pkvn.read_case("ns-triad", {"grid.points": 10})
    exit_guard.GRACE_SECONDS = 1.0
    pkvn.Simulation(case).close()  # a second start of PETSc must not undo the watch
    with pkvn.Simulation(case) as simulation:
        simulation.step()
        if rank and how == "sys.exit(3)":
            sys.exit(3)
        if rank and how == "raise SystemExit(4)":
            raise SystemExit(4)
        if rank and how == "sys.exit()":
            sys.exit()
        simulation.step()
    if how == "sys.exit(5) outside":
        sys.exit(5) if rank else startup.start().Barrier()
    try:
        sys.exit(6)
    except SystemExit as caught:
        assert caught.code == 6
    if rank == 0:
        time.sleep(2)
        print("rank 0 finished")


if __name__ == "__main__":
    main(sys.argv[1])
