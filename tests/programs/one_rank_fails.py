"""Rank 1 alone fails, in the place that the argument names."""

import sys

from mpi4py import MPI

import pkvn
from pkvn.cli import main
from pkvn.runtime import startup


def fail_on_rank_one(*_):
    if MPI.COMM_WORLD.rank == 1:
        raise ZeroDivisionError("only here")
    return 0.0


if sys.argv[1] == "field":
    model = {"kind": "function", "field": lambda a: -a + fail_on_rank_one()}
    pkvn.run({"model": model, "initial": {"mean": [0, 0], "sigma": 1}, "time": {"end": 1}})
elif sys.argv[1] == "script":
    with pkvn.Simulation() as simulation:
        fail_on_rank_one()
        simulation.step()
else:
    startup.start()
    from pkvn.grid.engines.mfn import MfnEngine

    MfnEngine.advance = fail_on_rank_one
    sys.exit(main(["run"]))
