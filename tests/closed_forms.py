"""Densities that are known exactly under noise and readings. It shares no code with pkvn."""

import numpy as np
from helpers import whole_psi
from scipy.linalg import expm

import pkvn


def noisy_case(equations, mean, sigma, end, noise=None, **sections):
    model = {"equations": equations, **({} if noise is None else {"noise": noise}), **sections.pop("model", {})}
    time = {"end": end, **sections.pop("time", {})}
    return pkvn.read_case({"model": model, "initial": {"mean": mean, "sigma": sigma}, "time": time, **sections})


def reading(time, of, value, sigma):
    return {"time": time, "of": of, "value": value, "sigma": sigma}


def kalman(drift, noise, mean, covariance, end, readings=()):
    """The mean, covariance and log evidence of da = drift a dt + noise dW. A reading is (time, row, value, sigma)."""
    drift, noise, mean, covariance = (np.array(each, float) for each in (drift, noise, mean, covariance))
    n, now, evidence = len(mean), 0.0, 0.0
    for time, row, value, sigma in [*readings, (end, None, 0, 0)]:
        blocks = expm((time - now) * np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]))  # Van Loan's
        flow, now = blocks[n:, n:].T, time
        mean, covariance = flow @ mean, flow @ covariance @ flow.T + flow @ blocks[:n, n:]
        if row is not None:
            variance, miss, cross = row @ covariance @ row + sigma**2, value - row @ mean, covariance @ row
            evidence -= (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean, covariance = mean + cross * miss / variance, covariance - np.outer(cross, cross) / variance
    return mean, covariance, evidence


def gaussian(mean, covariance):
    def density(points):
        offsets = points - np.reshape(mean, (-1, 1))
        return np.exp(-np.sum(offsets * np.linalg.solve(covariance, offsets), 0) / 2)

    return density


def lognormal(mean, variance):
    """Of x, where log x has these moments."""

    def density(points):
        x = np.maximum(points[0], 1e-300)
        return np.exp(-((np.log(x) - mean) ** 2) / 2 / variance - np.log(x))

    return density


def kramers(points):
    """Stationary for x' = v, dv = (x - x^3 - v) dt + 0.7 dW."""
    x, v = points
    return np.exp(-(v * v / 2 - x * x / 2 + x**4 / 4) / 0.245)


def true_error(simulation, density):
    """The L2 distance of psi from the root of an unnormalised density, at the nodes."""
    grid, record = simulation.case.grid, simulation.record
    axes = [np.linspace(*ends, n, endpoint=False) for ends, n in zip(grid.bounds, grid.points)]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
    if record.frame_centre is not None:
        points = record.frame_centre[:, None] + record.frame_matrix @ points
    psi, exact = whole_psi(simulation, simulation.blocks()).ravel(), np.sqrt(density(points))
    return float(np.linalg.norm(psi / np.linalg.norm(psi) - exact / np.linalg.norm(exact)))


def errors_at_the_end(case, density):
    """The true one and the estimate."""
    with pkvn.Simulation(case) as simulation:
        simulation.advance(case.time.end)
        return true_error(simulation, density), simulation.l2_error()
