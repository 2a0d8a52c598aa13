"""psi <- sqrt(likelihood^power / evidence) psi, in logarithms, so that nothing underflows. Collective."""

import math
from collections.abc import Iterator

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.errors import InputError
from pkvn.grid.dmda import Grid
from pkvn.grid.nodes import windows_along
from pkvn.models.readings import Reading
from pkvn.problem.outcome import Weighing
from pkvn.runtime.failures import together

_LEAST_LOGARITHM = -460.0  # of a node's share; its root is 1e-100, and denormal numbers are slow


def check_likelihood(grid: Grid, reading: Reading, coordinates: AffineMap) -> None:
    if reading.given.likelihood is None:
        return
    axes = frozenset(np.flatnonzero(coordinates.matrix[sorted(reading.formula.axes)].any(axis=0)).tolist())
    with together(grid.comm):
        for window in windows_along(grid.blocks, axes):
            if np.isnan(reading.log_likelihood(coordinates.mesh(grid.box.mesh(window), reading.formula.axes))).any():
                raise InputError(
                    f"the likelihood at t = {reading.given.time:g} is negative or infinite in the box; "
                    "give the likelihood itself, and not its logarithm."
                )


def weigh(grid: Grid, psi: np.ndarray, reading: Reading, power: float, coordinates: AffineMap) -> Weighing:
    """A reading that rules out every node leaves psi as it is."""

    def pieces() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """psi, what is measured, the log likelihood, and the log of the weighted density."""
        for window, values in grid.pieces(psi):
            place = coordinates.mesh(grid.box.mesh(window), reading.formula.axes)
            logs = reading.log_likelihood(place)
            yield values, reading.formula(place, reading.time), logs, power * logs + 2 * np.log(np.abs(values))

    check_likelihood(grid, reading, coordinates)
    peaks, prior = np.full(2, -np.inf), np.zeros(3)
    with np.errstate(all="ignore"):
        origin = float(np.nan_to_num(reading.given.value or 0.0))  # moments about the value lose no digits
        for values, measured, logs, weighted in pieces():
            peaks = np.fmax(peaks, [logs.max(), weighted.max()])
            prior += _sums(values**2, measured - origin)
        (log_peak, peak), prior = np.max(grid.comm.allgather(peaks), axis=0), grid.comm.allreduce(prior)
        if peak == -np.inf:
            return Weighing(-math.inf, log_peak, _moments(prior, origin), _moments(prior, origin))
        posterior, mass, everywhere = np.zeros(3), np.zeros(2), 0.0
        for values, measured, logs, weighted in pieces():
            mass += (values**2).sum(), (density := np.exp(weighted - peak)).sum()
            posterior += _sums(density, measured - origin)
            everywhere += np.exp(logs - log_peak).mean() * values.size
        before, after, everywhere, *posterior = grid.comm.allreduce(np.array([*mass, everywhere, *posterior]))
        for values, _, _, weighted in pieces():
            roots = np.where(weighted - peak > _LEAST_LOGARITHM, np.exp((weighted - peak) / 2), 0.0)
            values[...] = np.copysign(roots * math.sqrt(before / after), values)
        log_mean = log_peak + math.log(everywhere / grid.box.points)
        return Weighing(peak + math.log(after / before), log_mean, _moments(prior, origin), _moments(posterior, origin))


def _sums(density: np.ndarray, offsets: np.ndarray) -> list[float]:
    """Over the nodes at which it is defined."""
    density, offsets = density * np.isfinite(offsets), np.nan_to_num(offsets, posinf=0, neginf=0)
    return [density.sum(), (first := density * offsets).sum(), (first * offsets).sum()]


def _moments(sums: np.ndarray, origin: float) -> tuple[float, float]:
    _, mean, square = np.asarray(sums) / sums[0]
    return float(origin + mean), float(np.sqrt(np.maximum(square - mean**2, 0)))
