"""Both engines against the oracle and each other: ragged shapes, every order, one to six modes."""

from unittest import mock

import numpy as np
from helpers import assert_same_numbers, equations_case, whole_psi
from mpi4py import MPI
from numpy import cos, exp, sin, tanh
from oracle import Oracle

import pkvn
from pkvn.grid.kernels import tiles
from pkvn.runtime.failures import on_root

MODELS = [
    (["x' = x - x^3"], lambda x: [x - x**3], [203], 12),
    (
        ["x' = v", "v' = -sin(x) + 0.5 (1 - x^2) v"],
        lambda x, v: [v, -sin(x) + 0.5 * (1 - x**2) * v],
        [21, 87],
        10,
    ),
    (["x' = cos(x y)", "y' = 0"], lambda x, y: [cos(x * y), 0], [7, 31], 6),
    (
        ["x' = y z - x", "y' = sin(x - y) + 1", "z' = exp(-x^2 - y^2 - z^2) + x z / (2 + y^2)"],
        lambda x, y, z: [y * z - x, sin(x - y) + 1, exp(-(x**2) - y**2 - z**2) + x * z / (2 + y**2)],
        [13, 9, 14],
        8,
    ),
    # The first three axes cannot take 3, 4 or 8 ranks in one piece, so the long last one must be split.
    (
        ["a' = b d", "b' = -a c", "c' = tanh(d) - c", "d' = (a + b d)^2 - 1"],
        lambda a, b, c, d: [b * d, -a * c, tanh(d) - c, (a + b * d) ** 2 - 1],
        [5, 5, 5, 19],
        4,
    ),
    (
        ["a' = b e", "b' = c - a e", "c' = -c^3", "d' = a b c", "e' = d - e"],
        lambda a, b, c, d, e: [b * e, c - a * e, -(c**3), a * b * c, d - e],
        [7, 6, 5, 5, 6],
        4,
    ),
    (
        ["a' = b f", "b' = -a f", "c' = d e", "d' = -c e - d", "e' = cos(a)", "f' = a b - f"],
        lambda a, b, c, d, e, f: [b * f, -a * f, d * e, -c * e - d, cos(a), a * b - f],
        [5, 3, 4, 5, 3, 5],
        2,
    ),
]


def check_some(which):
    return len([check(*MODELS[index]) for index in which])


def check(equations, field, shape, order):
    case = equations_case(equations, shape, order, layer=1 if min(shape) < 7 else 2, end=0.08)
    blocks = []
    # With a tiny cache, these small blocks are swept in several passes, as large ones are.
    variants = [("mfn", "auto", 0), ("stencil", "halo", 10**6), ("stencil", "halo", 200), ("stencil", "transpose", 0)]
    for engine, distribution, cache in variants[: 3 if len(shape) == 1 or shape[0] < MPI.COMM_WORLD.size else 4]:
        variant = pkvn.read_case(case, {"solver.engine": engine, "solver.distribution": distribution})
        with mock.patch.object(tiles, "CACHE_BYTES", cache), pkvn.Simulation(variant) as simulation:
            if engine == "mfn":
                expected, numbers = on_root(MPI.COMM_WORLD, Oracle(simulation.case, field).solve)
                matrix = simulation.generator()
                both = matrix.copy().transpose()
                both.axpy(1.0, matrix)
                assert both.norm() == 0.0
                info = matrix.getInfo()
                assert info["mallocs"] == 0
                assert info["nz_allocated"] == info["nz_used"] == expected.size * order * len(shape)
            while not simulation.finished:
                simulation.step()
            psi = whole_psi(simulation, [simulation.block()] if distribution != "transpose" else simulation.blocks())
            np.testing.assert_allclose(psi, expected, rtol=0, atol=1e-12, err_msg=f"{engine} {shape}")
            assert_same_numbers(vars(simulation.record), numbers, 1e-12, numbers)
            assert simulation.record.residual < 1e-13
            last, spacing = equations[-1][0], np.ptp(simulation.case.grid.bounds, axis=1) / shape
            marginal = (expected**2).reshape(-1, shape[-1]).sum(axis=0) * spacing[:-1].prod()
            np.testing.assert_allclose(simulation.marginal(last), marginal, rtol=0, atol=1e-12)
            blocks.append(psi)
    assert np.ptp(blocks, axis=0).max() < 1e-12
