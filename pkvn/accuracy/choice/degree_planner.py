"""Which series of Hermite functions to run for an accuracy."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from pkvn import text
from pkvn.accuracy.choice import steps
from pkvn.accuracy.choice.constraints import Resources
from pkvn.accuracy.choice.correction import Miss, shorter_step
from pkvn.accuracy.choice.offers import FORECAST_STEPS, SHORT_SECONDS, Budget, Planner
from pkvn.case.schema import HERMITE, MOST_DEGREE, Case
from pkvn.case.settings import is_set
from pkvn.ensemble.affine import turning_rate
from pkvn.ensemble.integrator import WorkLimit
from pkvn.errors import BeyondReach, InputError
from pkvn.hermite import cost
from pkvn.hermite.forecast import DistanceForecast
from pkvn.hermite.truncation import degree_for, error_at
from pkvn.models.field import Field
from pkvn.models.starts import Mixture
from pkvn.problem.expansion import Expansion, expansion_of
from pkvn.problem.tolerance import tolerance_for

_AIM = 0.5  # of the accuracy, which leaves room for the forecast's own error
_TIGHT_AIM = 0.7  # where the run is costly, as a degree more doubles that cost
_GAMBLE_AIM = 1.0  # which often misses, and so pays where a degree more costs ``_STEEP`` times as much
_STEEP = 4.0
_COSTLY_SECONDS = 2.0
_FREE_SECONDS = 0.4  # a small part of starting up, and so spent without need
_DOUBT = 3.0  # times the accuracy: a forecast error that a run may still beat
_TAIL_SHARE = 0.2  # of the error that is aimed at; each raising of the degree adds most of a tail, in quadrature
_STEP_SHARE = 0.2  # of it, for the steps' own error
_STEP_ERROR = 0.3  # times the frame's turn in a step: the fourth root of that error over the distance
_LONGEST_TURN = 1.5  # in a step; beyond it the error is no longer of fourth order
_STEPS_TO_A_FAILURE = 10  # at least, so that the last trusted one is near it
_SECONDS_PER_MODE = 4.0  # of the budget, where that is more than a grid's
_FINER = (50, 10, 3)  # times finer than is needed, which are tried for free
_ZOOMS = 4  # forecasts over ever shorter times, until one has enough of them before psi is lost
_ENOUGH_TIMES = 6
_CHEAP_SNAPSHOT = 2**18  # functions times modes squared, for which the marginals take a twentieth of a second
_LEAST_CORRECTION = 1.1  # of the forecast error, after a miss
_MOST_ATTEMPTS = 4


@dataclass(frozen=True)
class SeriesOffer:
    expansion: Expansion
    step: float
    tolerance: float
    engine: str
    reach: float
    seconds: float
    bytes_per_rank: int

    @property
    def choices(self) -> dict[str, Any]:
        is_cheap = self.expansion.functions * self.expansion.modes**2 <= _CHEAP_SNAPSHOT
        return {
            "grid.basis": HERMITE,
            "grid.degree": self.expansion.degree,
            "grid.tail": self.expansion.tail,
            "time.step": self.step,
            "solver.engine": self.engine,
            "solver.tolerance": self.tolerance,
            "output.every": math.ceil(round(self.reach / self.step) / steps.SNAPSHOTS) * is_cheap,
        }


class DegreePlanner(Planner[SeriesOffer]):
    def __init__(self, case: Case, field: Field, start: Any, resources: Resources) -> None:
        """Raises ``InputError`` if no series can hold the case."""
        self._case, self._field, self._resources = case, field, resources
        self._series, self._end = expansion_of(case, field, start, case.grid.degree or 0), case.time.span
        self._accuracy, self._budget = (
            case.solver.accuracy or 0.0,
            Budget(resources, _SECONDS_PER_MODE * len(field.names)),
        )
        self._engine = case.solver.engine if is_set(case, "solver.engine") else "stencil"
        self._is_driven = field.varies_in_time(start.mean + start.widths, self._end)
        least = replace(self._series, degree=self._series.degree or self._series.depth + 1)
        if cost.bytes_per_rank(least, resources.ranks, self._engine) > resources.bytes_per_rank:
            raise self._too_large(least)
        self._forecast = self._zoomed_forecast(start)
        self._error_factor, self._longest_step, self._attempts = 1.0, math.inf, 0
        self._lowest = self._series.depth + 1

    def best(self) -> SeriesOffer:
        accuracy, seconds = self._accuracy, max(self._budget.for_an_attempt(), SHORT_SECONDS)
        if self._series.degree:
            return self._offer(self._series.degree, _AIM * accuracy)
        wishes = [(_AIM / times, _FREE_SECONDS) for times in _FINER]
        is_steep = self._series.modes >= (_STEEP - 1) * self._needed(_TIGHT_AIM * accuracy)
        wishes += [(_AIM, _COSTLY_SECONDS), (_GAMBLE_AIM if is_steep else _TIGHT_AIM, seconds)]
        for share, allowed in () if self._ends_early else wishes:
            if found := self._affordable(self._needed(share * accuracy), share * accuracy, min(allowed, seconds)):
                return found
        if not (found := self._highest(seconds)):
            raise self._too_large(replace(self._series, degree=self._series.depth + 1))
        if self._ends_early or self._error(found.expansion.degree, -1) > _DOUBT * accuracy:
            return self._highest(min(seconds, self._budget.for_a_short_run)) or found
        return found

    def horizon(self, offer: SeriesOffer) -> float:
        return math.inf if offer.reach >= self._end or self._series.degree else self._budget.horizon(offer)

    def after(self, tried: SeriesOffer, miss: Miss) -> SeriesOffer | None:
        self._budget.spend(tried, miss)
        self._attempts += 1
        if miss.frame_ending or miss.reached > self.horizon(tried) or self._attempts >= _MOST_ATTEMPTS:
            return None
        if miss.step_error:
            self._longest_step = shorter_step(miss, tried.step, tried.reach, self._accuracy)
        if not miss.is_the_steps:
            foreseen = error_at(self._distance(miss.time), miss.degree or 0, self._series.depth)
            self._error_factor = max(_LEAST_CORRECTION * self._error_factor, miss.error / foreseen)
            self._lowest = (miss.degree or 0) + 1
        try:
            found = self.best()
        except InputError:
            return None
        is_finer = found.expansion.degree > (miss.degree or 0) or found.step < tried.step
        return found if is_finer and self.is_promising(found, miss, self._end) else None

    def shortfall(self) -> str | None:
        goal, ranks = f"reaching t = {self._case.time.end:g} with an error of {self._accuracy:g}", self._resources.ranks
        if self._series.degree:
            return f"{goal} takes a higher degree than the case sets; remove grid.degree, and it will be chosen."
        degree = self._needed(_AIM * self._accuracy)
        if self._ends_early or degree > MOST_DEGREE:
            far, last = min(1.0, self._forecast.distances[-1]), self._case.time.shown(self._forecast.times[-1], 3)
            distance = f"the density gets too far from a Gaussian ({far:.0%} by {last})"
            instead = 'grid.basis = "grid" or ' * (self._series.modes <= 5) + "'pkvn sample'"
            why = self._forecast.ending or distance
            return f"{goal} is beyond Hermite functions, as {why}. For later times, use {instead}."
        found = self._offer(degree, _AIM * self._accuracy)
        needs = f"{goal} would take about {found.expansion}, {text.size(found.bytes_per_rank * ranks)}"
        return self._budget.shortfall(needs, found.seconds, self._fits(found))

    @property
    def _ends_early(self) -> bool:
        return self._forecast.times[-1] < self._end

    def _too_large(self, least: Expansion) -> InputError:
        ranks = self._resources.ranks
        return BeyondReach(
            f"{least} take {text.size(ranks * cost.bytes_per_rank(least, ranks, self._engine))}, and are more than "
            "this job can hold or step; use more nodes, allow the time with --walltime, or use 'pkvn sample'."
        )

    def _zoomed_forecast(self, start: Mixture) -> DistanceForecast:
        poll = WorkLimit(FORECAST_STEPS)  # and no clock, as it is short, and a run can be resumed only as it began
        found = DistanceForecast(self._field, start, self._end, poll)
        for _ in range(_ZOOMS):
            if len(found.times) >= _ENOUGH_TIMES or found.times[-1] >= self._end:
                break
            closer = DistanceForecast(self._field, start, found.last_tried, poll)
            if len(closer.times) <= len(found.times):
                break
            closer.ending, found = closer.ending or found.ending, closer
        return found

    def _distance(self, time: float) -> float:
        return float(np.interp(time, self._forecast.times, self._forecast.distances))

    def _error(self, degree: int, index: int) -> float:
        return self._error_factor * error_at(self._forecast.distances[index], degree, self._series.depth)

    def _needed(self, error: float) -> int:
        """At the last time of the forecast."""
        distance = self._forecast.distances[-1]
        return max(self._lowest, degree_for(distance, error / self._error_factor, self._series.depth))

    def _fits(self, offer: SeriesOffer) -> bool:
        is_indexed = offer.expansion.functions * offer.expansion.components <= self._resources.largest_index
        return is_indexed and offer.bytes_per_rank <= self._resources.bytes_per_rank

    def _affordable(self, degree: int, aim: float, seconds: float) -> SeriesOffer | None:
        offer = self._offer(degree, aim) if degree <= MOST_DEGREE else None
        return offer if offer and offer.seconds <= seconds and self._fits(offer) else None

    def _highest(self, seconds: float) -> SeriesOffer | None:
        degrees, aim = range(MOST_DEGREE, self._series.depth, -1), _TIGHT_AIM * self._accuracy
        return next(filter(None, (self._affordable(degree, aim, seconds) for degree in degrees)), None)

    def _offer(self, degree: int, aim: float) -> SeriesOffer:
        """A degree that the case sets is held from the start, unless it sets a tail too."""
        forecast, ranks, tail = self._forecast, self._resources.ranks, self._series.tail
        if not (tail or self._series.degree):
            tail = float(f"{_TAIL_SHARE * aim / self._error_factor:.2g}")
        series = replace(self._series, degree=degree, tail=tail)
        held = [index for index in range(len(forecast.times)) if self._error(degree, index) <= self._accuracy]
        upto = len(forecast.times) - 1 if self._series.degree else min(max([1, *held]), len(forecast.times) - 1)
        reach, distances = forecast.times[upto] or self._end, forecast.distances[min(1, upto) : upto + 1]
        degrees = [min(degree, degree_for(each, tail, series.depth)) if tail else degree for each in distances]

        def priced(step: float) -> SeriesOffer:
            seconds = cost.run_seconds(series, degrees, distances[-1], reach / step, self._engine, ranks)
            tolerance = tolerance_for(self._case, aim, reach / step)
            return SeriesOffer(
                series, step, tolerance, self._engine, reach, seconds, cost.bytes_per_rank(series, ranks, self._engine)
            )

        if is_set(self._case, "time.step") or not reach:
            return priced(self._case.time.step)
        return steps.with_steps(priced, reach, self._end, self._step_limit(upto, reach, aim), _FREE_SECONDS / 2)

    def _step_limit(self, upto: int, reach: float, aim: float) -> float:
        limits = [
            reach if reach >= self._end else reach / _STEPS_TO_A_FAILURE,
            self._longest_step,
            self._field.longest_step,
        ]
        if self._is_driven:
            limits.append(steps.longest_when_driven(reach, self._end))
        if upto and (rate := turning_rate(chain(*self._forecast.maps[: upto + 1]))):
            allowed = _STEP_SHARE * aim / self._forecast.distances[upto]
            limits.append(min(allowed**0.25 / _STEP_ERROR, _LONGEST_TURN) / rate)
        return min(limits)
