"""One batch of weighted trajectories, from the start through every time of the series."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pkvn.accuracy.paths import survival
from pkvn.case.settings import is_set
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.kinds import ensemble_of
from pkvn.ensemble.noisy_paths import MOST_SUBSTEPS
from pkvn.ensemble.switching import Methods, SwitchingStepper, Turn
from pkvn.ensemble.trajectories import Ensemble
from pkvn.errors import InputError
from pkvn.models.readings import Reading
from pkvn.problem.clock import MAX_STEPS, Clock
from pkvn.problem.definition import Problem
from pkvn.solver.operators import operators_of
from pkvn.solver.step import Step

_INTERVALS = 100  # of a series whose step is not set, which look like a curve
_MOST_INTERVALS = 10_000
_SOBOL_BITS = 30
_REPEATS_FROM = 16  # substeps of an interval
_TOLERATED_SUBSTEP = 2.0  # times as long as was wanted


@dataclass
class Schedule:
    """How the paths are stepped. The first batch to follow it fills in the rest, which the others then repeat."""

    times: np.ndarray
    tolerance: float
    """Of a step's error, in the ensemble's spreads."""
    substep_share: float
    """With noise, of the shortest time scale."""
    stops: list[list[float]] = field(default_factory=list)
    """For each interval, the ends of its substeps."""
    turns: dict[float, Turn] = field(default_factory=dict)
    too_coarse_from: float = math.inf
    """When the noise first needed more substeps than an interval may have."""


class Weighing(NamedTuple):
    """The paths on both sides of a reading."""

    values: np.ndarray
    """Of what was measured."""
    before: np.ndarray
    after: np.ndarray
    """The logarithms of their weights."""


class State(NamedTuple):
    """At one time, after any readings then."""

    points: np.ndarray
    """(N, n): inf for a path that has blown up, and NaN for one that could not be followed."""
    log_weights: np.ndarray
    survival: np.ndarray
    weighings: list[Weighing]
    least_widths: np.ndarray
    """Against which the last interval's steps were judged; empty at the start."""


def series_times(problem: Problem) -> np.ndarray:
    """Those of the case's steps, or of as many as a picture needs, and those of the readings."""
    clock, has_sinks = problem.clock, any(each.is_sink for each in operators_of(problem))
    if not (is_set(problem.case, "time.step") or has_sinks):
        clock = Clock(clock.end / _INTERVALS or clock.step, clock.end, clock.origin)
    elif clock.end > (most := MAX_STEPS if has_sinks else _MOST_INTERVALS) * clock.step:
        clock = Clock(clock.step * math.ceil(clock.end / clock.step / most), clock.end, clock.origin)
    ticks, readings = clock.times(), np.array([each.time for each in problem.readings])
    if len(readings):
        after = np.searchsorted(readings, ticks - clock.slack).clip(max=len(readings) - 1)
        is_kept = np.abs(readings[after] - ticks) > clock.slack
        is_kept[[0, -1]] = True
        ticks = ticks[is_kept]
    return np.unique(np.append(ticks, readings))


def follow(problem: Problem, methods: Methods, schedule: Schedule, size: int, *seed: int) -> Iterator[State]:
    """A ``size`` that is a power of two keeps the Sobol points balanced."""
    points, weights = _first_points(problem, size, np.random.default_rng([3, *seed]))
    ensemble = ensemble_of(problem.field, points, ErrorNorm.in_widths(problem.frame, problem.start, 0.0), seed=seed)
    ensemble.stepper = stepper = SwitchingStepper(methods, schedule.tolerance, schedule.turns)
    ensemble.remove(weights == 0)
    ensemble.substep_share = schedule.substep_share
    sinks, kept, done = [each for each in operators_of(problem) if each.is_sink], np.ones(size), 0
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    for index, (start, stop) in enumerate(pairwise([0.0, *schedule.times.tolist()]), start=-1):
        if index == len(schedule.stops):
            schedule.stops.append(
                _find_stops(ensemble, stop, not (problem.field.noise_cells or problem.field.breaks.jumps))
            )
            if _is_starved(ensemble, stop - start):
                schedule.too_coarse_from = min(schedule.too_coarse_from, start)
        elif index >= 0:
            for substop in schedule.stops[index]:
                ensemble.step_to(substop)
        points, weighings = problem.wrap(ensemble.points, problem.periodic), []
        kept = kept * np.isfinite(points).all(axis=0)
        if sinks and index >= 0:
            kept *= survival(problem, sinks, points, Step(start, stop, problem.frame))
        for reading in problem.readings.due(done, stop):
            weighings.append(_weigh(reading, points, log_weights, kept))
            log_weights, kept, done = weighings[-1].after, 1.0 * (kept > 0), done + 1
        yield State(points, log_weights, kept, weighings, stepper.scales.least)


def _first_points(problem: Problem, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtri
    from scipy.stats import qmc

    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"  # as before SciPy 1.15
    sobol = qmc.Sobol(len(problem.field.names) + 1, bits=_SOBOL_BITS, **{keyword: random})
    *cube, choices = sobol.random(size).T + 2.0 ** -(_SOBOL_BITS + 1)
    return problem.start.place(ndtri(cube), choices)


def _find_stops(ensemble: Ensemble, stop: float, may_repeat: bool) -> list[float]:
    """Takes the ensemble to ``stop``, and returns the ends of its substeps.

    Finding one's length costs more than taking it, so many in a row share a length, if nothing depends on t.
    """
    found, shortest = list[float](), (stop - ensemble.time) / MOST_SUBSTEPS
    while (now := ensemble.time) < stop:
        length = (first := ensemble.next_stop(stop, shortest)) - now
        repeats = min(len(found) // _REPEATS_FROM, int((stop - first) / length) - 1) * may_repeat
        for each in [first, *(first + length * (index + 1) for index in range(repeats))]:
            ensemble.step_to(each)
            found.append(each)
    return found


def _is_starved(ensemble: Ensemble, interval: float) -> bool:
    with np.errstate(all="ignore"):
        wanted = ensemble.longest_substep()
    return interval / MOST_SUBSTEPS > _TOLERATED_SUBSTEP * wanted


def _weigh(reading: Reading, points: np.ndarray, log_weights: np.ndarray, kept: np.ndarray) -> Weighing:
    """A path that is lost cannot have given the reading."""
    logs = np.where(kept > 0, reading.log_likelihood(points), -np.inf)
    if np.isnan(logs).any():
        raise InputError(f"the likelihood at t = {reading.given.time:g} is negative or infinite on a path; correct it.")
    with np.errstate(divide="ignore"):
        before = log_weights + np.log(kept)
    return Weighing(reading.formula(points, reading.time), before, before + logs)
