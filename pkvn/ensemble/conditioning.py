"""Bayes's rule on weighted points (N, n), for the ensembles that need only follow a density roughly.

A sharp likelihood would leave all the weight on one point. So it is applied in fractional powers, and after each the
points are drawn afresh and spread, by Liu and West's (2001) kernel, which keeps their mean and covariance.
"""

import math
from collections.abc import Iterator

import numpy as np

from pkvn.ensemble.sampling import SPREADS
from pkvn.models.readings import Reading
from pkvn.models.starts import root_of

_KEPT_SHARE = 0.9  # of the effective points, by one power; the mean then moves by a third of a deviation at most
_MOST_POWERS = 100
_SPREAD = 0.3  # of the kernel, in deviations
_LEAST_POWER = 1e-12  # of what is left


class Particles:
    """Every point is finite, and the weights sum to 1."""

    def __init__(
        self, points: np.ndarray, weights: np.ndarray, ranges: dict[int, np.ndarray], random: np.random.Generator
    ) -> None:
        """``ranges`` are those of the uniform parameters, by mode."""
        held = np.isfinite(points).all(axis=0) & (weights > 0)
        self.points, self.weights = points[:, held], weights[held] / (weights[held].sum() or 1)
        self.ancestors = np.flatnonzero(held)
        """Of each point, among those that were given."""
        self._size, self._ranges, self._random = len(weights), ranges, random

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        offsets = self.points - (mean := self.points @ self.weights)[:, None]
        return mean, (offsets * self.weights) @ offsets.T

    def with_tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights, of which some have been moved out from the mean, as if the density were Gaussian."""
        (mean, covariance), spreads = self.moments(), np.array(SPREADS)
        offsets = (self.points - mean[:, None]) * spreads[np.arange(len(self.weights)) % len(spreads)]
        squares = (np.linalg.lstsq(root_of(covariance), offsets, rcond=None)[0] ** 2).sum(axis=0)
        ratios = np.mean([s ** -len(mean) * np.exp(np.fmin(squares * (1 - s**-2) / 2, 300)) for s in spreads], axis=0)
        weights, points = self.weights / ratios, mean[:, None] + offsets
        for mode, ends in self._ranges.items():
            points[mode] = points[mode].clip(*ends)
        return points, weights / weights.sum()

    def conditioned(self, reading: Reading) -> Iterator[float]:
        """Yields each power once it has acted. They sum to 1, unless the reading rules out every point."""
        left = 1.0
        for turn in range(1, _MOST_POWERS + 1):
            logs = np.fmax(np.broadcast_to(reading.log_likelihood(self.points), self.weights.shape), -np.inf)
            if np.isfinite(logs).sum() <= 2 * len(self.points):
                return
            logs = logs - logs.max()
            power = left if turn == _MOST_POWERS else self._power(logs, left)
            weights = self.weights * np.exp(power * logs)
            self.weights = weights / weights.sum()
            self._redraw()
            yield power
            if (left := left - power) <= 0:
                return

    def _power(self, logs: np.ndarray, left: float) -> float:
        """The largest that keeps enough of the points that are not ruled out."""
        weights, logs = self.weights[np.isfinite(logs)], logs[np.isfinite(logs)]

        def keeps_enough(power: float) -> bool:
            factors = np.exp(power * logs)
            return bool((weights @ factors) ** 2 >= _KEPT_SHARE * weights.sum() * (weights @ factors**2) > 0)

        if keeps_enough(left):
            return left
        low, high = _LEAST_POWER * left, left
        while high > 1.05 * low:
            low, high = (middle, high) if keeps_enough(middle := math.sqrt(low * high)) else (low, middle)
        return low

    def _redraw(self) -> None:
        mean, covariance = self.moments()
        chosen = systematic_draw(self.weights, self._size, self._random)
        points = self.points[:, chosen] - mean[:, None]
        root = root_of(covariance)
        points = math.sqrt(1 - _SPREAD**2) * points + _SPREAD * root @ self._random.standard_normal(points.shape)
        points -= points.mean(axis=1, keepdims=True)  # so that the drawing adds no noise to the moments
        points = mean[:, None] + root @ np.linalg.lstsq(root_of(points @ points.T / self._size), points, rcond=None)[0]
        for mode, (low, high) in self._ranges.items():  # reflected at the ends
            points[mode] = high - np.abs((points[mode] - low) % (2 * (high - low)) - (high - low))
        self.points, self.weights, self.ancestors = points, np.full(self._size, 1 / self._size), self.ancestors[chosen]


def systematic_draw(chances: np.ndarray, size: int, random: np.random.Generator) -> np.ndarray:
    """Indices, each as often as it should be to within one."""
    totals = np.cumsum(chances)
    return np.searchsorted(totals, (np.arange(size) + random.random()) * (totals[-1] / size)).clip(max=len(totals) - 1)
