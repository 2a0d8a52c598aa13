"""Trajectories with noise, by Strang's splitting: half of the noise, the drift, and the other half.

A process moves a point along its field b_k for a random time, as in Ninomiya and Victoir (2008). Expectations are then
of second order in the substep.
"""

import math
from bisect import bisect_right

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm, LocalNorm
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.trajectories import Ensemble
from pkvn.ensemble.widening import time_to_widen
from pkvn.models.field import Field

_LEAST_TOLERANCE = 1e-4  # of the drift's steps, as the splitting is no more exact than that
MOST_SUBSTEPS = 2000
"""Between two times that are asked for."""
_SHARE_OF_A_CELL = 0.1  # the ``substep_share`` whose error is that of one of the noise's cells, typically
_RATE_PROBES = 32
_SPREAD_PROBES = 256
_SERVED_SHARE = 0.9  # of the probes; the others may have met a jump or a pole


class NoisyEnsemble(Ensemble):
    """Its paths depend on the seed, and on which points it has."""

    def __init__(
        self,
        field: Field,
        points: np.ndarray,
        norm: ErrorNorm,
        weights: np.ndarray | None = None,
        poll: Poll = no_poll,
        seed: tuple[int, ...] = (),
    ) -> None:
        super().__init__(field, points, norm.no_finer_than(_LEAST_TOLERANCE), weights, poll)
        self._substep_at: tuple[float, float] | None = None
        self.random = np.random.default_rng([2, *seed])

    def advance(self, time: float) -> None:
        norm, shortest = self._norm.at(time), (time - self.time) / MOST_SUBSTEPS
        while time > self.time:
            self._substep(self.next_stop(time, shortest), norm)

    def next_stop(self, time: float, shortest: float = 0.0) -> float:
        time, cells = min(time, self._field.breaks.next_jump(self.time)), self._field.noise_cells
        with np.errstate(all="ignore"):
            longest = max(shortest, self.longest_substep())
        if 0 < (cell := bisect_right(cells, self.time + 1e-12 * time)) < len(cells):
            time = cells[cell] if cells[cell] < time * (1 - 1e-12) else time
            longest = min(longest, (cells[cell] - cells[cell - 1]) * self.substep_share / _SHARE_OF_A_CELL)
        count = math.ceil((left := time - self.time) / longest)
        return time if count <= 1 else self.time + left / count

    def step_to(self, stop: float) -> None:
        self._substep(stop, None)

    def replace_points(self, points: np.ndarray, weights: np.ndarray) -> None:
        super().replace_points(points, weights)
        self._substep_at = None

    def longest_substep(self) -> float:
        if not self._substep_at or self._substep_at[0] != self.time:
            self._substep_at = self.time, self._find_substep()
        return self._substep_at[1]

    def _find_substep(self) -> float:
        """By how fast the flow turns or stretches, and how fast the noise widens the ensemble."""
        live, field = np.flatnonzero(np.isfinite(self.points[0])), self._field
        if len(live) <= self._modes:
            return field.longest_step
        points = self.points[:, live[:: -(-len(live) // _SPREAD_PROBES)]]
        covariance, probes = np.atleast_2d(np.cov(points)), points[:, :: -(-points.shape[1] // _RATE_PROBES)]
        widths = np.sqrt(covariance.diagonal()) + (least := 1e-6 * np.abs(probes).max(axis=1) + 1e-100)
        covariance = covariance + np.diag((1e-3 * least) ** 2)  # as a variable may be known exactly
        turning = np.quantile(self._turning_rates(probes, widths), _SERVED_SHARE)
        longest = min(self.substep_share / turning if turning else math.inf, field.longest_step)
        return time_to_widen(field, probes, [self.time], covariance, self.substep_share, longest)

    def _turning_rates(self, probes: np.ndarray, widths: np.ndarray) -> np.ndarray:
        return self._field.turning_rates(probes, self.time, widths)

    def _substep(self, stop: float, norm: LocalNorm | None) -> None:
        half, (first, last) = (stop - self.time) / 2, self._field.breaks.within(self.time, stop)
        with np.errstate(all="ignore"):
            for process in self._field.noise:
                self._kick(process, half, first)
            self._drift(stop, norm)
            for process in reversed(self._field.noise):
                self._kick(process, half, last)

    def _drift(self, stop: float, norm: LocalNorm | None) -> None:
        self._integrate(stop, norm, self._rates)

    def _kick(self, process: Field, variance: float, time: float) -> np.ndarray:
        """Returns each point's increment of W. A point that it takes beyond where b is defined is lost."""
        points, increments = self.points, math.sqrt(variance) * self._normal()
        if process.is_uniform:
            points += process.uniform_value(time)[:, None] * increments
            return increments
        live = np.flatnonzero(np.isfinite(points[0]))
        here, length = points[:, live], increments[live]
        slopes = [length * process(here, time)]
        for share in (0.5, 0.5, 1.0):  # Runge and Kutta's classical step
            slopes.append(length * process(here + share * slopes[-1], time))
        there = here + (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]) / 6
        points[:, live] = np.where(np.isfinite(there).all(axis=0), there, np.inf)
        return increments

    def _normal(self) -> np.ndarray:
        return self.random.standard_normal(self.points.shape[1])
