"""Different runs at once, on communicators of the caller's choice."""

import json

from mpi4py import MPI

import pkvn

world = MPI.COMM_WORLD
name = "ns-triad" if world.rank < 2 else "hm-triad"
summary = pkvn.run(name, out=name, comm=world.Split(world.rank < 2))
everyone = world.gather(summary)
if world.rank == 0:
    print(json.dumps(everyone))
