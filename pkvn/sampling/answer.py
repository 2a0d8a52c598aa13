"""The numbers that the totals give, as series with their standard errors."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pkvn.accuracy import tally
from pkvn.accuracy.paths import FEWEST_EFFECTIVE
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Outcome
from pkvn.problem.quantiles import LEVELS, inverted
from pkvn.sampling.bins import Bins, edge_levels
from pkvn.sampling.pilot import Pilot
from pkvn.sampling.tallies import Tallies, snapshot_rows

_MISSED = 3.0  # paths that a region may expect, and still get none in one ensemble of twenty
_FULLEST_BIN = 0.12  # of the probability: six times what was meant
_MOST_OUTSIDE = 0.01  # of the probability, beyond the ends of a marginal
_FARTHEST_CENTRE = 0.5  # deviations from the mean, up to which a deviation's error is that of the mean square
_LEAST_ERROR = 1e-7  # of a deviation; the scatter between batches is then lost in rounding
_LEAST_FADED = 1e-13  # of the largest that a mean has been, below which the steps no longer control it
_ROUNDING = 1e-9  # of a variable's size: a spread that needs no bins


class Answer:
    def __init__(self, problem: Problem, pilot: Pilot, bins: Bins, tallies: Tallies) -> None:
        self.problem, self.pilot, self.bins, self.tallies = problem, pilot, bins, tallies
        self.times, self._totals = pilot.schedule.times, tallies.totals
        with np.errstate(all="ignore"):
            self.effective = np.nan_to_num(
                np.exp(2 * self._totals["weights"].log_weights - self._totals["squares"].log_weights)
            ).round(3)
            """By time, how many paths of equal weight would be as good."""
            self.estimates = tally.estimates(problem, self._totals["quantities"].columns, bins.centres)
            self.series, self.errors = self._series("value"), self._series("error")
            """By the names of the datasets."""
            self._complete()

    @property
    def upper_bound(self) -> np.ndarray:
        """By time, on a probability that no path has shown, with a confidence of 95%."""
        return np.asarray(_MISSED / self.effective.clip(_MISSED))

    @cached_property
    def outcomes(self) -> list[Outcome]:
        if not self.problem.readings:
            return []
        prior, posterior = self._totals["prior"], self._totals["posterior"]
        origins, times = np.array([(each.given.value or 0.0, each.time) for each in self.problem.readings]).T
        with np.errstate(all="ignore"):
            evidences = np.diff(posterior.log_weights, prepend=self._first_log_weight)
            moments = [
                (origins + m[0], np.sqrt((m[1] - m[0] ** 2).clip(0))) for m in (prior.means.T, posterior.means.T)
            ]
        rows = np.column_stack([times, evidences, np.nan * times, *moments[0], *moments[1]])
        return [Outcome(*row) for row in rows.tolist()]

    @cached_property
    def quantiles(self) -> np.ndarray:
        """(times, N, LEVELS)."""
        return self._quantiles_at(LEVELS)

    def _quantiles_at(self, levels: np.ndarray) -> np.ndarray:
        masses, lows, highs = self._totals["histograms"].means, self.tallies.lows, self.tallies.highs
        found = np.full((*lows.shape, len(levels)), np.nan)
        for row, mode in np.argwhere(np.isfinite(masses.sum(axis=2) + lows)):
            low, high, least = lows[row, mode], highs[row, mode], 0.5 / max(2.0, self.effective[row])
            below = np.append(0, np.cumsum(masses[row, mode])).clip(least, 1 - least)
            found[row, mode] = inverted(
                np.array([low, *self.bins.edges[row, mode], high]).clip(low, high), below, levels
            )
        return found + self._turns[..., None]

    @property
    def _turns(self) -> np.ndarray:
        """(times, N): what takes an angle from about its centre to about its mean."""
        periods, gaps = np.ptp(self.problem.box.bounds, axis=1), self.series["mean"] - self.bins.centres
        return np.where(self.problem.periodic, periods * np.round(gaps / periods), 0.0)

    def marginals(self) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
        """The modes of each, its densities at the snapshots, and their errors."""
        rows = snapshot_rows(self.problem, self.times)
        cells = np.diff(self.nodes[..., :2])[..., 0]
        for modes in self.problem.marginals:
            factors = (self.series["p_ret"][rows] / cells[:, modes].prod(axis=1)).reshape(-1, *[1] * len(modes))
            totals = self._totals[modes]
            yield modes, np.nan_to_num(totals.means * factors), np.nan_to_num(totals.errors * factors)

    @cached_property
    def nodes(self) -> np.ndarray:
        """(snapshots, N, points), of the marginals."""
        return np.array([self.bins.nodes(self.problem, row) for row in snapshot_rows(self.problem, self.times)])

    def better_bins(self) -> Bins:
        return Bins.between(self.series["mean"], self._quantiles_at(edge_levels()))

    @property
    def has_poor_bins(self) -> bool:
        """Where weights have moved the density to where the pilot had few paths. With even weights it has enough."""
        mean, std = self.series["mean"], self.series["std"]
        is_held = (self.effective > FEWEST_EFFECTIVE) & (self.effective < self.tallies.samples / 2)
        has_width = np.diff(self.bins.edges, prepend=-np.inf, append=np.inf) > _ROUNDING * np.abs(mean)[..., None]
        is_spread = (std > _ROUNDING * np.abs(mean)) & ~self.problem.periodic
        with np.errstate(invalid="ignore"):
            masses = self._totals["histograms"].means
            is_coarse = (masses * has_width).max(axis=2) > _FULLEST_BIN
            is_cut = masses[..., 0] + masses[..., -1] > 4 * _MOST_OUTSIDE
            is_off = np.abs(mean - self.bins.centres) > _FARTHEST_CENTRE * std
        return bool(((is_coarse | is_cut | is_off) & is_spread)[is_held].any())

    @property
    def error_shares(self) -> np.ndarray:
        """By time, the largest standard error of a mean, a deviation or a region, over its own deviation."""
        std, chances = self.series["std"], self.series["regions"]
        spreads = np.where(std > _ROUNDING * np.abs(self.series["mean"]), std, np.inf)
        with np.errstate(all="ignore"):
            shares = [self._sampling_errors[key] / spreads for key in ("mean", "std")]
            shares.append(self._sampling_errors["regions"] / np.sqrt(chances * (1 - chances)))
        return np.asarray(np.nan_to_num(np.hstack(shares), posinf=0).max(axis=1))

    @property
    def _first_log_weight(self) -> float:
        """Before any reading."""
        return float(self._totals["prior" if self.problem.readings.count(0.0) else "weights"].log_weights[0])

    def _series(self, member: str) -> dict[str, Any]:
        problem, found = self.problem, {label: getattr(each, member) for label, each in self.estimates.items()}
        groups = {"mean": problem.field.names, "std": problem.field.names}
        groups |= {"regions": tuple(problem.regions), "observables": tuple(problem.observables)}
        stacks = {
            key: np.reshape(
                [found[f"{key.removesuffix('s')} {name}"] for name in names], (len(names), len(self.times))
            ).T
            for key, names in groups.items()
        }
        return {**stacks, **{key: found[key] for key in ("p_lost", "z", "energy") if key in found}}

    def _complete(self) -> None:
        """With what the tally's own estimates lack."""
        series, errors, weights = self.series, self.errors, self._totals["weights"]
        series["std"] = np.where(self.tallies.lows == self.tallies.highs, 0.0, series["std"])
        errors["std"] = np.where(series["std"] == 0, 0.0, errors["std"])
        self._sampling_errors = dict(errors)
        largest = np.fmax.accumulate(np.abs(series["mean"]))
        least = np.fmax(_LEAST_ERROR * series["std"], _LEAST_FADED * (largest - np.abs(series["mean"])))
        shifts, of_observables = np.split(self.pilot.shifts, [len(self.problem.field.names)], axis=1)
        errors["observables"] = np.hypot(errors["observables"], of_observables)
        for key in ("mean", "std"):
            errors[key] = np.hypot(errors[key], shifts * (series[key] != 0)).clip(least)
        # Batches that agree to the last path, as in one dimension they may, still miss what lies between their paths.
        for key in ("regions", "p_lost"):
            bound = self.upper_bound.reshape(-1, *[1] * (series[key].ndim - 1))
            is_sure = (series[key] == 0) | (series[key] == 1)
            errors[key] = np.where(is_sure, bound, np.fmax(errors[key], bound / _MISSED))
        series["p_ret"], series["residual"] = 1 - series["p_lost"], np.zeros(len(self.times))
        products = self._totals["products"].means
        covariance = products[..., :-1] - products[..., -1:] * products[:, None, :, -1]
        stretch = np.nan_to_num(series["std"] / np.sqrt(np.einsum("tii->ti", covariance)), posinf=0)
        series["covariance"] = (covariance + covariance.swapaxes(1, 2)) / 2 * stretch[:, None] * stretch[..., None]
        series["effective_samples"] = self.effective
        if self.problem.readings:
            series["log_evidence"] = weights.log_weights - self._first_log_weight
            errors["log_evidence"] = np.where(series["log_evidence"] > -math.inf, weights.weight_errors, np.nan)
