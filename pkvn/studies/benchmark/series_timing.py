"""One MPI job that times a product in the Hermite basis, in turn with a large dense matrix product on every rank.

Run as ``python -m pkvn.studies.benchmark.series_timing MODES DEGREE ROUNDS``; prints JSON.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from statistics import median
from time import perf_counter

import numpy as np

from pkvn.hermite.cost import flops
from pkvn.hermite.coupling import NormalOrdering
from pkvn.hermite.indexing import count
from pkvn.hermite.shares import Shares
from pkvn.runtime import startup
from pkvn.solver.traffic import Traffic

_DENSE_SIZE = 1200  # large enough for BLAS's full rate


def time_products(modes: int, degree: int, rounds: int) -> dict[str, float]:
    """Rates in flops a second, over all ranks. The field is a random quadratic one."""
    world, random = startup.start(), np.random.default_rng(0)
    from pkvn.hermite.lowering import MatrixLowering, TableLowering

    shares = Shares(modes, degree, world.size, world.rank)
    coupling = NormalOrdering(modes, 2).coupling(random.standard_normal((count(modes, 2), modes)))
    psi, dense = random.standard_normal(shares.size), random.standard_normal((3, _DENSE_SIZE, _DENSE_SIZE))
    lowerings = {
        "mfn": MatrixLowering(shares, 2, world, Traffic()),
        "stencil": TableLowering(shares, 2, world, Traffic()),
    }
    outs = {name: np.empty(shares.size) for name in lowerings}
    work: dict[str, Callable[[], object]] = {
        name: partial(each.multiply, coupling, psi, outs[name]) for name, each in lowerings.items()
    }
    work["dense"] = partial(np.matmul, *dense)
    seconds: dict[str, list[float]] = {name: [] for name in work}
    with startup.one_blas_thread():
        for name in list(work) * (rounds + 1):
            world.Barrier()
            began = perf_counter()
            work[name]()
            world.Barrier()
            seconds[name].append(perf_counter() - began)
    found = {name: median(times[1:]) for name, times in seconds.items()}
    gap, size = world.allreduce(np.array([((outs["mfn"] - outs["stencil"]) ** 2).sum(), outs["mfn"] @ outs["mfn"]]))
    return {
        **{name: flops(modes, degree, 2) / found[name] for name in lowerings},
        "dense": 2 * _DENSE_SIZE**3 * world.size / found["dense"],
        "difference": float(np.sqrt(gap / size)),
    }


if __name__ == "__main__":
    rates = time_products(*map(int, sys.argv[1:]))
    if startup.start().rank == 0:
        print(json.dumps(rates))
