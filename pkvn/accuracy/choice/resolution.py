"""The box that one frame needs for an error: from a forecast, corrected by the runs that have missed."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pkvn.accuracy.choice.constraints import Constraints
from pkvn.case.schema import SPECTRAL
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.integrator import Poll
from pkvn.models.starts import Mixture
from pkvn.problem import placing, sizing
from pkvn.problem.box import Box
from pkvn.problem.derivative import Derivative, derivative_of
from pkvn.problem.forecast import FEWEST_CELLS, Forecast
from pkvn.problem.particle_forecast import forecast_of
from pkvn.problem.sizing import OUTWARDS
from pkvn.problem.uniform_axis import STENCIL

_BEYOND_ANY_MACHINE = 1e14  # points, at which a forecast stops
_FREE_CELLS = 256  # on which a whole run takes a tenth of a second
_ENOUGH_TIMES = 48  # a forecast that stops after fewer is made again, over the time that it reached
_LONGEST_SPECTRAL = 256  # points; a finite order is cheaper beyond
_MIDPOINT_RULE = 1.5  # cells of a uniform parameter, times the root of the accuracy; that rule is of second order
_POLYNOMIAL_CELLS = 2.0  # that its local polynomials need for each cell of a Fourier series
_POINTS_PER_LAYER_CELL = 16  # where the layer only guards the bounds, it may be thin
_THICKEST_GUARD = 3  # cells
_NOISY_GUARD = 2  # cells, which a kick does not clear
_ABSORBING_LAYER = 8  # cells, where probability is meant to leave: fewer would reflect it
_ABSORBING_AXIS = 400  # points, which keep that layer within 2% of the bounds
_CHEAP_POINTS = 2e4  # of a whole grid, up to which that is afforded
_BEYOND_AN_END = 1.02  # times the span of the rays from a uniform start
_MOST_STRETCH = 1.5  # of a span that has more points than it needs


def resolution_models(given: Constraints, limit: Callable[[], Poll]) -> list["ResolutionModel"]:
    """For each frame that is worth it. Each forecast gets its own ``limit()`` on its work."""
    first, *others = given.frames()
    model = ResolutionModel(given, first, limit(), _BEYOND_ANY_MACHINE)
    return [model, *(ResolutionModel(given, each, limit(), cells) for each in others if (cells := model.cells_to_beat))]


class ResolutionModel:
    """``upto`` is an index of ``times``, and ``target`` an L2 error."""

    def __init__(self, constraints: Constraints, frame: Frame, poll: Poll, most_cells: float) -> None:
        """Its forecast stops once it needs ``most_cells``."""
        self._most_cells = most_cells
        self.constraints, self.frame = constraints, frame
        self.error_factor = 1.0
        """Times the forecast's error, that a run is expected to have."""
        self.point_factors, self.width_factor = np.ones(constraints.modes), 1.0
        self.longest_step = math.inf
        self.given_bounds = constraints.bounds(frame)
        self._is_absorbing = self.given_bounds is not None and not constraints.loss_is_error(frame)
        self.forecast = self._forecast(constraints.end, poll)
        if (
            0 < self.forecast.last < _ENOUGH_TIMES
            and self.forecast.times[-1] < constraints.end
            and most_cells == _BEYOND_ANY_MACHINE
        ):
            closer = self._forecast(self.forecast.times[-1], poll)
            self.forecast = closer if closer.times and closer.times[-1] > self.forecast.times[-2] else self.forecast
        self.times, self.ending = list(self.forecast.times), self.forecast.ending

    def box(self, upto: int, target: float, order: int | str, least_points: float = 0.0) -> Box | None:
        """The squared error is shared equally among the axes. None if there is no such box."""
        modes, derivative = self.constraints.modes, derivative_of(order)
        share, least = (target / self.error_factor) ** 2 / modes, least_points ** (1 / modes)
        if not all(axes := [self._axis(j, upto, share, derivative, least) for j in range(modes)]):
            return None
        shape, layers, bounds = zip(*filter(None, axes))
        longest = _LONGEST_SPECTRAL if derivative.is_spectral and not self.constraints.order else derivative.most_points
        if max(shape) > longest or any(n < max(derivative.fewest_points, 2 * w + 1) for n, w in zip(shape, layers)):
            return None
        return Box(shape, self._tidy(np.array(bounds), upto), order, layers)

    def error(self, box: Box, upto: int) -> float:
        """As forecast, without the corrections."""
        inner = box.bounds - np.outer(box.spacing * list(map(sizing.absorbing_depth, box.layers)), OUTWARDS)
        lines = [j for j in range(box.modes) if not (self.constraints.periodic[j] or self._is_absorbing)]
        lost = sum(float(self.forecast.outside(j, upto, *inner[j])) for j in lines)
        return math.sqrt(lost + self.forecast.cell_error(upto, box.spacing, box.derivative) ** 2)

    def duration(self, upto: int) -> float:
        """Of the steps that a run will take."""
        is_cut = self.constraints.case.time.until_steady
        return min(self.times[upto], self.forecast.steady_time()) if is_cut else self.times[upto]

    def leaves_along(self, axis: int, upto: int) -> bool:
        """Whether the case's own bounds are meant to absorb, and probability that matters reaches them."""
        if not self._is_absorbing or self.given_bounds is None or self.constraints.periodic[axis]:
            return False
        return bool(self.forecast.outside(axis, upto, *self.given_bounds[axis]) > (self.constraints.accuracy / 4) ** 2)

    @cached_property
    def region_shares(self) -> list[float]:
        """Their probabilities at the forecast's end; 0 for one that its trajectories do not reach."""
        rays, given = self.forecast.rays, self.constraints
        return [float((rays.weights * region(rays.points, given.end)).sum()) for region in given.regions.values()]

    @property
    def cells_to_beat(self) -> float:
        """For the other frame to be worth forecasting; 0 if that would cost more than this one's run.

        A noisy forecast is dear, so it is dropped once it is behind. Another is kept in case this frame fails.
        """
        if self.frame.moves or not self.times or self.times[-1] < self.constraints.end:
            return _BEYOND_ANY_MACHINE
        if self.constraints.field.noise:
            return self._fewest_cells(self.forecast)
        return 0.0 if self._ample_cells(self.forecast) < _FREE_CELLS else _BEYOND_ANY_MACHINE

    def _fewest_cells(self, found: Forecast) -> float:
        given, spectral = self.constraints, derivative_of(SPECTRAL)
        share = 2 * given.accuracy**2 / given.modes
        return math.prod(self._span_and_cells(found, j, found.last, spectral, share)[1] for j in range(given.modes))

    def _ample_cells(self, found: Forecast) -> float:
        """A quick bound on `_fewest_cells`."""
        with np.errstate(all="ignore"):
            reached, waves = found.extents()
            widths = [w if (span := self._fixed_span(j)) is None else np.ptp(span) for j, w in enumerate(reached)]
            return float((_BEYOND_AN_END * np.maximum(FEWEST_CELLS, waves * widths / np.pi)).prod())

    def _forecast(self, end: float, poll: Poll) -> Forecast:
        given = self.constraints

        def is_hopeless(found: Forecast) -> bool:
            return not (self._ample_cells(found) < self._most_cells or self._fewest_cells(found) < self._most_cells)

        absorbing = None
        if self._is_absorbing and self.given_bounds is not None:
            absorbing = np.where(given.periodic[:, None], [-np.inf, np.inf], self.given_bounds)
        return forecast_of(given.field, given.start, given.readings, self.frame, end, is_hopeless, poll, absorbing)

    def _fixed_span(self, axis: int) -> np.ndarray | None:
        """Where the case, an angle or a uniform parameter leaves no choice."""
        if self.given_bounds is not None:
            return self.given_bounds[axis]
        if self.constraints.periodic[axis]:
            return np.pi * OUTWARDS
        return placing.flat_span(self.constraints.start, self.frame, axis) if axis in self.constraints.flat else None

    def _span_and_cells(
        self, forecast: Forecast, axis: int, upto: int, derivative: Derivative, share: float
    ) -> tuple[np.ndarray, float]:
        if (span := self._fixed_span(axis)) is not None:
            return span, forecast.cells_needed(axis, upto, float(np.ptp(span)), derivative, share / 2)
        span, cells = sizing.span_and_cells(forecast, axis, upto, derivative, share)
        start, factor = self.constraints.start, self.width_factor
        if isinstance(start, Mixture) and axis in start.parts[0].flat:  # no ray lies on the very end
            factor *= _BEYOND_AN_END
        return _stretched(span, factor), cells * factor

    def _axis(
        self, axis: int, upto: int, share: float, derivative: Derivative, least: float
    ) -> tuple[int, int, np.ndarray] | None:
        """Its points, its layer and its bounds."""
        given, is_free = self.constraints, self._fixed_span(axis) is None
        span, cells = self._span_and_cells(self.forecast, axis, upto, derivative, share)
        if axis in given.flat:
            cells = (
                max(_POLYNOMIAL_CELLS * cells, STENCIL, _MIDPOINT_RULE / math.sqrt(given.accuracy)) + 2
            )  # two are empty
        if self.leaves_along(axis, upto):
            cells = max(cells, min(_ABSORBING_AXIS, _CHEAP_POINTS ** (1 / given.modes)))
        cells = given.shape[axis] if given.shape else cells * self.point_factors[axis]
        if not math.isfinite(cells + span.sum()):
            return None
        layer = self._layer(axis, upto, cells)
        depth = sizing.absorbing_depth(layer) if is_free else 0.0  # otherwise it lies inside the span
        if given.shape:
            points = given.shape[axis]
            span = sizing.best_span(self.forecast, axis, upto, points - 2 * depth, derivative)[0] if is_free else span
        else:
            points = math.ceil(
                max(cells + 2 * depth, derivative.fewest_points, (2 if is_free else 8) * layer + 2, least)
            )
            span = _stretched(span, min(_MOST_STRETCH, math.sqrt((points - 2 * depth) / cells))) if is_free else span
        if axis in given.flat and self.given_bounds is None:
            return points, layer, placing.around_flat(span, points, layer)
        return points, layer, sizing.with_layer(span, points, depth)

    def _layer(self, axis: int, upto: int, cells: float) -> int:
        given = self.constraints
        if given.layers is not None:
            return int(given.layers[axis])
        if given.periodic[axis] or axis in given.flat:
            return 0
        guard = min(
            _THICKEST_GUARD, max(_NOISY_GUARD if given.field.noise else 1, int(cells) // _POINTS_PER_LAYER_CELL)
        )
        layer = _ABSORBING_LAYER if self.leaves_along(axis, upto) else guard
        return min(layer, given.shape[axis] // 4) if given.shape else layer

    def _tidy(self, bounds: np.ndarray, upto: int) -> np.ndarray:
        """Short enough to print, round every part of the start, and where the field is defined."""
        given = self.constraints
        is_exact = np.array([[self._fixed_span(j) is not None] for j in range(given.modes)])
        if self.frame.moves or is_exact.all():
            return np.where(is_exact, bounds, sizing.rounded_in_frame(bounds))
        occupied = np.array([self.forecast.span(j, upto, given.accuracy**2 / 4) for j in range(given.modes)])
        occupied = np.clip(occupied, bounds[:, :1], bounds[:, 1:])
        for part in given.start.parts if isinstance(given.start, Mixture) else ():
            wanted = part.mean[:, None] * OUTWARDS + part.sigma[:, None]
            bounds = np.where(is_exact, bounds, np.maximum(bounds * OUTWARDS, wanted) * OUTWARDS)
        limits = sizing.defined_within(given.field, occupied, bounds)
        return np.where(is_exact, bounds, sizing.rounded_outwards(bounds, np.ptp(bounds, axis=1), limits))


def _stretched(span: np.ndarray, factor: float) -> np.ndarray:
    return np.asarray(span.mean() + factor * (span - span.mean()))
