"""Which basis to run for an accuracy: the one that the case asks for, or else the one that gets further for less."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

from pkvn.accuracy.choice.constraints import Resources
from pkvn.accuracy.choice.correction import Miss
from pkvn.accuracy.choice.degree_planner import DegreePlanner, SeriesOffer
from pkvn.accuracy.choice.offers import Offer, Planner
from pkvn.accuracy.choice.planner import GridPlanner
from pkvn.case.schema import HERMITE, Case
from pkvn.case.settings import is_basis_open, settled
from pkvn.errors import BeyondReach, InputError
from pkvn.hermite.plan import check_supported
from pkvn.problem.building import build_problem, model_of
from pkvn.problem.expansion import NoSeries

MOST_GRID_MODES = 12
"""Beyond which a grid is not worth a forecast."""
_SAMPLE = "follow trajectories with 'pkvn sample'"
_FEWEST_MODES = 6  # below which a grid is cheap, and holds more shapes
_FORECAST_SECONDS = 2.0  # that a grid's takes
_LEAST_POINTS = 5  # along an axis of any useful grid
_SECONDS_PER_VALUE = 1e-7  # for each point and mode, in the shortest run on a grid


def planner_for(case: Case, resources: Resources) -> Planner[Any]:
    field, start = model_of(case)
    if case.grid.basis == HERMITE:
        return DegreePlanner(case, field, start, resources)
    grid_planner = partial(GridPlanner, case, field, start, resources)
    if not is_basis_open(case) or len(field.names) < _FEWEST_MODES:
        return grid_planner()
    try:
        series = DegreePlanner(case, field, start, resources)
        check_supported(build_problem(settled(case, series.best().choices)))
    except InputError as refusal:
        if len(field.names) <= MOST_GRID_MODES:
            return grid_planner()
        reason = refusal.advising(_SAMPLE) if isinstance(refusal, NoSeries) else refusal
        raise BeyondReach(f"no grid of {len(field.names)} modes can be run, and {reason}") from None
    return _EitherBasis(series, grid_planner, case, len(field.names), resources)


class _EitherBasis(Planner[Offer]):
    """A grid is forecast only if it might do better."""

    def __init__(
        self,
        series: DegreePlanner,
        grid_planner: Callable[[], GridPlanner],
        case: Case,
        modes: int,
        resources: Resources,
    ) -> None:
        self._series, self._case, self._modes, self._resources = series, case, modes, resources
        self._grid_planner, self._has_changed = grid_planner, False
        self._last: Planner[Any] = series

    def best(self) -> Offer:
        offers: list[Offer] = [found := self._series.best()]
        least = (
            _FORECAST_SECONDS + _SECONDS_PER_VALUE * self._modes * _LEAST_POINTS**self._modes / self._resources.ranks
        )
        if (found.reach < self._case.time.span or found.seconds > least) and self._grid:
            offers.append(self._grid.best())
        first = max(offers, key=lambda each: (each.reach, -each.seconds))
        self._last = self._of(first)
        return first

    def horizon(self, offer: Offer) -> float:
        return self._of(offer).horizon(offer)

    def after(self, tried: Offer, miss: Miss) -> Offer | None:
        if (found := self._of(tried).after(tried, miss)) or self._has_changed:
            return found
        self._has_changed, other = True, self._grid if isinstance(tried, SeriesOffer) else self._series
        if other and self.is_promising(offer := other.best(), miss, self._case.time.span):
            self._last = other
            return offer
        return None

    def shortfall(self) -> str | None:
        return self._last.shortfall()

    def _of(self, offer: Offer) -> Planner[Any]:
        return self._series if isinstance(offer, SeriesOffer) or not self._grid else self._grid

    @cached_property
    def _grid(self) -> GridPlanner | None:
        with suppress(InputError):  # no grid holds even the start
            return self._grid_planner() if self._modes <= MOST_GRID_MODES else None
        return None
