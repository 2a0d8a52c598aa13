"""Different runs at once, on communicators of the caller's choice."""

from mpi4py import MPI

import pkvn


def run():
    world = MPI.COMM_WORLD
    name = "ns-triad" if world.rank < 2 else "hm-triad"
    return pkvn.run(name, out=name, comm=world.Split(world.rank < 2))
