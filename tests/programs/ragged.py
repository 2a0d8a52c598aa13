"""Ragged grids of one to seven modes that 13 and 64 ranks can share, by halos and by transposes."""

from unittest import mock

import numpy as np
from helpers import equations_case, whole_psi

import pkvn
from pkvn.grid.kernels import precision

SHAPES = [[203], [67, 29], [27, 9, 10], [13, 5, 7, 6], [5, 13, 4, 5, 3], [13, 4, 5, 3, 4, 3], [4, 5, 13, 3, 3, 4, 3]]


def field(*a):
    n = len(a)
    return [a[(j + 1) % n] * (a[j - 1] - a[(j + 2) % n]) + np.sin(a[j] - a[j - 1] / 2) - a[j] for j in range(n)]


def case(modes):
    def a(j):
        return f"a{j % modes}"

    equations = [
        f"{a(j)}' = {a(j + 1)} ({a(j - 1)} - {a(j + 2)}) + sin({a(j)} - {a(j - 1)}/2) - {a(j)}" for j in range(modes)
    ]
    return equations_case(equations, SHAPES[modes - 1], 4 if modes < 4 else 2, layer=1, step=0.01, end=0.01)


def final_psi(modes, engine, distribution, single=False):
    """On rank 0."""
    variant = pkvn.read_case(case(modes), {"solver.engine": engine, "solver.distribution": distribution})
    with (
        mock.patch.object(precision, "FEWEST_POINTS", 0 if single else 2**60),
        mock.patch.object(precision, "_TABLE_SHARE", 0),
        pkvn.Simulation(variant) as simulation,
    ):
        simulation.step()
        assert set(simulation.dmda.getBoundaryType()) == {simulation.dmda.BoundaryType.PERIODIC}
        if engine == "mfn":
            both = simulation.generator().copy().transpose()
            both.axpy(1.0, simulation.generator())
            assert both.norm() == 0.0
            assert both.getType().endswith("aij")
        psi = whole_psi(simulation, simulation.blocks())
        return psi if simulation.psi.comm.rank == 0 else None


def six_short_axes():
    settings = {"grid.points": 8, "grid.order": 6, "grid.layer": 1, "grid.margin": 3, "time.end": 0.005}
    return pkvn.run(pkvn.read_case("ns-6", settings))


def refusal_of_block():
    with pkvn.Simulation(pkvn.read_case("ns-triad", {"grid.points": 8})) as simulation:
        try:
            simulation.block()
        except pkvn.InputError as error:
            return str(error)
