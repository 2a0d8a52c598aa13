"""A sweep in which every run ends badly, and whose exceptions are all kept."""

import gc
from pathlib import Path

from mpi4py import MPI

import pkvn

POINTS = 48


def fail(record):
    raise ValueError("enough")


def in_a_callback(case, comm):
    pkvn.run(case, callback=fail, comm=comm)


def in_its_block(case, comm):
    with pkvn.Simulation(case, comm=comm) as simulation:
        fail(simulation.generator())


def dropped(case, comm):
    pkvn.Simulation(case, comm=comm).step()


def refused_late(case, comm):
    pkvn.Simulation(pkvn.read_case(case, {"observables.bad": "log(a1)"}), comm=comm)


def on_its_own_communicator(case, comm):
    dropped(case, own := comm.Dup())
    own.Free()


def norms_of_matrices_that_outlive_their_simulations():
    matrices = [pkvn.Simulation(pkvn.read_case("ns-triad", {"grid.points": 12})).generator() for _ in range(3)]
    return [matrix.norm() for matrix in matrices]


def with_one_rank_holding_on():
    case = pkvn.read_case("ns-triad", {"grid.points": 12})
    kept = pkvn.Simulation(case)
    kept = kept if MPI.COMM_WORLD.rank else None
    pkvn.run(case)
    return kept and len(kept.blocks())


def growth(way, engine):
    """Over ten runs, after four: of the memory, in vectors a run, and of the communicators."""
    case = pkvn.read_case("ns-triad", {"grid.points": POINTS, "time.end": 0.02, "solver.engine": engine})
    kept, marks = [], []
    gc.disable()
    try:
        for _ in range(14):
            try:
                globals()[way](case, MPI.COMM_WORLD)
            except (ValueError, pkvn.RunError) as failure:
                kept.append(failure)
            probes = [MPI.COMM_WORLD.Dup() for _ in range(12)]  # they fill the gaps among the handles
            marks.append((int(Path("/proc/self/statm").read_text().split()[1]) * 4096, max(p.py2f() for p in probes)))
            for probe in probes:
                probe.Free()
    finally:
        gc.enable()
    vector = 8 * POINTS**3 / MPI.COMM_WORLD.size
    return (marks[-1][0] - marks[3][0]) / 10 / vector, marks[-1][1] - marks[3][1]
