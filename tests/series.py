"""Cases for the Hermite basis, a second solver for it built from Kronecker products, and what its ranks are asked."""

from functools import reduce
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.integrate import solve_ivp
from scipy.special import factorial

import pkvn
from pkvn.runtime.memory import peak_memory

QUADRATIC = {
    "model": {"equations": ["x' = 0.6 y z - 0.1 x + 0.2", "y' = -x z + 0.3 sin(2 t)", "z' = 0.4 x y - 0.2 z"]},
    "initial": {"mean": [1.0, 0.6, -0.4], "covariance": [[0.02, 0.01, 0], [0.01, 0.03, 0], [0, 0, 0.015]]},
    "grid": {"degree": 9},
    "time": {"step": 0.1, "end": 0.6},
}
CUBIC = {
    "model": {"equations": ["x' = y", "y' = x - x^3 - 0.2 y (1 + x^2) + 0.3 x y cos(t)"]},
    "initial": {"mean": [0.9, 0.3], "sigma": [0.08, 0.12]},
    "grid": {"degree": 16},
    "time": {"step": 0.05, "end": 0.8},
}
MIXTURE = {
    **CUBIC,
    "initial": {
        "mixture": [
            {"weight": 0.7, "mean": [0.9, 0.3], "sigma": [0.08, 0.12]},
            {"weight": 0.29, "mean": [0.7, 0.2], "sigma": 0.06},
            {"weight": 0.01, "mean": [-1.1, 0], "sigma": 0.05},
        ]
    },
}


def occupations(modes, degree):
    """In the order that docs/hermite.md gives."""
    found = (n for n in product(range(degree + 1), repeat=modes) if sum(n) <= degree)
    return np.array(sorted(found, key=lambda n: [sum(n[j:]) for j in range(modes)]))


def generator(velocity, modes, degree):
    """L = -(g d/du + d/du g) / 2 by Gauss-Hermite quadrature, for a function g of points (N, n)."""
    nodes, weights = hermegauss(degree + 4)
    values = hermevander(nodes, degree + 1) / np.sqrt(factorial(np.arange(degree + 2)))
    n = np.arange(degree + 1)
    slopes = (np.sqrt(n) * values[:, n - 1] - np.sqrt(n + 1) * values[:, n + 1]) / 2
    kept = np.ravel_multi_index(occupations(modes, degree).T, [degree + 1] * modes)
    measure = reduce(np.kron, [weights / weights.sum()] * modes)
    speeds = velocity(np.array(list(product(nodes, repeat=modes))).T)
    plain, total = reduce(np.kron, [values[:, :-1]] * modes)[:, kept], 0
    for j in range(modes):
        turned = reduce(np.kron, [slopes if i == j else values[:, :-1] for i in range(modes)])[:, kept]
        total = total + plain.T @ ((measure * speeds[j])[:, None] * turned)
    return (total.T - total) / 2


def ends_of_trajectories(case, nodes):
    """From a Gauss-Hermite rule on each component, by SciPy: the points (N, n) and their weights."""
    from pkvn.problem.building import model_of

    case = pkvn.read_case(case)
    (field, start), (z, w) = model_of(case), hermegauss(nodes)
    modes = len(field.names)
    normal, weights = np.array(list(product(z, repeat=modes))).T, reduce(np.kron, [w / w.sum()] * modes)
    normal, weights = normal[:, weights > 1e-14], weights[weights > 1e-14]
    points = np.hstack([part.place(normal) for part in start.parts])
    return flow(field, points, case.time.end), np.kron(start.weights, weights)


def flow(field, points, end, begin=0.0):
    def rates(time, state):
        return field(state.reshape(len(points), -1), time).ravel()

    found = solve_ivp(rates, (begin, end), points.ravel(), "DOP853", [end], rtol=1e-10, atol=1e-12)
    return found.y.reshape(points.shape)


def final_state(case, overrides=None):
    """psi by component and function, and the record, on any number of ranks."""
    with pkvn.Simulation(pkvn.read_case(case, overrides)) as simulation:
        while not simulation.finished:
            simulation.step()
        return whole(simulation), simulation.record


def whole(simulation):
    blocks = [block for each in simulation.psi.comm.tompi4py().allgather(simulation.blocks()) for block in each]
    psi = np.full([max(place[axis].stop for place, _ in blocks) for axis in (0, 1)], np.nan)
    for place, values in blocks:
        psi[place] = values
    return psi


def growth_in_memory(case, overrides):
    """The largest of any rank, in a job that has run nothing large before."""
    from mpi4py import MPI

    pkvn.run(pkvn.read_case(case, {**overrides, "grid.degree": 3}))
    before = peak_memory()
    pkvn.run(pkvn.read_case(case, overrides))
    return MPI.COMM_WORLD.allreduce(peak_memory() - before, op=max)
