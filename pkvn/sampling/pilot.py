"""A small ensemble that goes first. It settles the steps, checks their error, and places the bins."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pkvn.accuracy import tally
from pkvn.ensemble.noisy_paths import NoisyEnsemble
from pkvn.ensemble.switching import Methods
from pkvn.problem.definition import Problem
from pkvn.sampling.bins import Bins, quantiles_of, unwrapped
from pkvn.sampling.paths import Schedule, State, follow
from pkvn.sampling.sums import scaled

_SIZE = 1024
_FEWEST = 16
_CHECKED = 128  # paths, that are followed at two tolerances
TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12)
_NOISY_TOLERANCE = 1e-5  # as the splitting is no more exact than that
_NEGLIGIBLE = 1e-4  # of a deviation: a shift by the steps that is worth no finer ones
_LEAST_SCALE = 1e-3  # of a variable's size, or of its widest spread so far, for one that has next to none
_SPLITTING_BIAS = 0.004  # of a deviation, at ``NoisyEnsemble.substep_share``; it falls as the square of that
_BIAS_SHARE = 0.25  # of a mean's standard error
_SEED = 2**32  # which no batch has


@dataclass(frozen=True)
class Pilot:
    schedule: Schedule
    bins: Bins
    shifts: np.ndarray
    """By time, how far the error of the steps moves the mean of each variable, and then each observable."""
    shares: np.ndarray
    """By time, the largest of those over its variable's scale."""


def run_pilot(problem: Problem, methods: Methods, times: np.ndarray, samples: int, seed: int) -> Pilot:
    """For an ensemble of about this many samples."""
    share = NoisyEnsemble.substep_share * min(1.0, (_BIAS_SHARE / samples**0.5 / _SPLITTING_BIAS) ** 0.5)
    modes, schedule = len(problem.field.names), Schedule(times, _NOISY_TOLERANCE, share)
    shifts = np.zeros((len(times), modes + len(problem.observables)))
    shares = shifts.max(axis=1)

    def size(most: int) -> int:
        return min(problem.field.affordable(most), max(_FEWEST, 1 << samples.bit_length()))

    for coarse, fine in () if problem.field.noise else zip(TOLERANCES, TOLERANCES[1:]):
        schedule = Schedule(times, coarse, share)
        finer = Schedule(times, fine, share, turns=schedule.turns)
        both = (follow(problem, methods, each, size(_CHECKED), seed, _SEED) for each in (schedule, finer))
        shifts, scales = np.swapaxes([_shift(problem, *each) for each in zip(times.tolist(), *both, strict=True)], 0, 1)
        scales = np.maximum(scales, _LEAST_SCALE * np.maximum.accumulate(scales))
        if (shares := (shifts / scales)[:, :modes].max(axis=1)).max() < _NEGLIGIBLE:
            break
    states = follow(problem, methods, schedule, size(_SIZE), seed, _SEED + 1)
    return Pilot(schedule, Bins.between(*map(np.array, zip(*_places(problem, states)))), shifts, shares)


def _shift(problem: Problem, time: float, coarse: State, fine: State) -> tuple[np.ndarray, np.ndarray]:
    """Of the means, and the scales to judge them by. Chaos parts the two ensembles, but by no more than chance."""
    modes, held = len(fine.points), (coarse.survival > 0) & (fine.survival > 0)

    def quantities(state: State) -> np.ndarray:
        points = state.points[:, held]
        observed = (np.broadcast_to(each(points, time), held.sum()) for each in problem.observables.values())
        return np.nan_to_num(np.vstack([points, *observed]), posinf=0, neginf=0)

    values = quantities(fine)
    if held.sum() < 2 or not len(fine.least_widths):
        return np.zeros(len(values)), np.full(len(values), 1e-300)
    differences = quantities(coarse) - values
    differences[:modes] = unwrapped(problem, differences[:modes], np.zeros(modes))
    chance = tally.STANDARD_ERRORS * differences.std(axis=1) / held.sum() ** 0.5
    scales = np.maximum(values.std(axis=1), _LEAST_SCALE * np.abs(values).mean(axis=1))
    scales[:modes] = np.maximum(scales[:modes], fine.least_widths)
    return np.maximum(np.abs(differences.mean(axis=1)) - chance, 0), scales


def _places(problem: Problem, states: Iterable[State]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Where readings leave few of its paths, the others still spread the bins."""
    for state in states:
        weights = (scaled(state.log_weights)[1] * state.survival)[held := state.survival > 0]
        points, weights = state.points[:, held], weights / (weights.sum() or 1)
        centre, evenly = tally.centre_of(problem, points, weights), weights @ weights or 1.0
        yield centre, quantiles_of(unwrapped(problem, points, centre), weights + evenly / max(1, len(weights)))
