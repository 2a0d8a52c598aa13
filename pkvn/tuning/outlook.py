"""The grids that one frame needs, by a forecast and by what trial runs have added to it."""

import math
from time import perf_counter

import numpy as np

from pkvn.models.starts import Mixture
from pkvn.problem import placing
from pkvn.space.box import Box
from pkvn.space.fit import defined_within, rounded_outwards
from pkvn.space.forecast import Forecast
from pkvn.space.frame import FrameEnded
from pkvn.space.frame_fit import absorbing_depth
from pkvn.tuning.wishes import Wishes

_BEYOND_ANY_MACHINE = 1e14  # points
_ENOUGH_TIMES = 48
_LONGEST_SPECTRAL = 256  # a finite order is cheaper beyond
_ABSORBING_LAYER, _CHEAP_POINTS = 8, 2e4
_FINITE_ORDER = 1.5  # times the points of a spectral grid, roughly
_PROBES, _PROBED_TIMES = 192, 24


class Outlook:
    """``upto`` is an index of ``times``, and ``aim`` an L2 error."""

    def __init__(self, wishes: Wishes, frame: str, seconds: float) -> None:
        """Raises ``FrameEnded`` if the frame cannot begin."""
        self.wishes, self.frame, self.moving = wishes, frame, frame == "moving"
        self.excess = 1.0
        """The true error over the forecast one."""
        self.finer, self.wider = np.ones(wishes.modes), 1.0
        """Factors for each axis's points, and for the box, where a trial has found the forecast blind."""
        self.is_tried = False
        self.longest_step: float | None = None
        """By the trials' errors."""
        self.work = 1.0
        """The true count of sweeps over the modelled one."""
        self.slowness = 1.0
        """The same for their time."""
        self._bounds = wishes.bounds(frame)
        self._absorbs = self._bounds is not None and not wishes.loss_is_error(frame)
        self._deadline = perf_counter() + seconds
        self.forecast = self._foresee(wishes.end)
        if self.forecast.times[-1] < wishes.end and 0 < self.forecast.last < _ENOUGH_TIMES:
            closer = self._foresee(self.forecast.times[-1])
            self.forecast = closer if closer.times[-1] > self.forecast.times[-2] else self.forecast
        self.times = list(self.forecast.times)
        """A trial whose frame ends cuts them short."""
        self.ending = self.forecast.ending

    @property
    def reaches_the_end(self) -> bool:
        return self.times[-1] >= self.wishes.end

    @property
    def is_placed(self) -> bool:
        """Whether the case gives the bounds."""
        return self._bounds is not None

    def box(self, upto: int, aim: float, order: int | str, least_points: float = 0.0) -> Box | None:
        wishes, share = self.wishes, (aim / self.excess) ** 2 / self.wishes.modes
        axes = [self._axis(j, upto, share, order, least_points ** (1 / wishes.modes)) for j in range(wishes.modes)]
        if not all(math.isfinite(points + bounds.sum()) for points, _, bounds in axes):
            return None
        shape, layers = tuple(int(axis[0]) for axis in axes), tuple(axis[1] for axis in axes)
        longest = placing.MAX_SPECTRAL_POINTS if wishes.order else _LONGEST_SPECTRAL
        too_few = max(2 * layer + 1 - n for n, layer in zip(shape, layers)) > 0
        if too_few or (max(shape) > longest if isinstance(order, str) else min(shape) <= order):
            return None
        return Box(shape, self._tidy(np.array([bounds for *_, bounds in axes]), upto), order, layers)

    def error(self, box: Box, upto: int) -> float:
        """As forecast, without what the trials have added."""
        inner = box.bounds + [[depth, -depth] for depth in box.spacing * list(map(absorbing_depth, box.layers))]
        lines = [j for j in range(box.modes) if not (self.wishes.periodic[j] or self._absorbs)]
        lost = sum(float(self.forecast.outside(j, upto, *inner[j])) for j in lines)
        return math.sqrt(lost + self.forecast.errors(upto, box.spacing, box.order) ** 2)

    def crossings(self, box: Box, upto: int) -> np.ndarray:
        """At even times: the cells that the fastest points cross in a unit of time, along each axis."""
        random = np.random.default_rng(0)
        shares = np.hstack([random.integers(2, size=(box.modes, _PROBES)), random.random((box.modes, _PROBES))])
        points = box.bounds[:, :1] + shares * (np.diff(box.bounds) - box.spacing[:, None])
        is_steady = not (self.moving or self.wishes.field.has_time)
        times = np.linspace(0, self.times[upto], 1 if is_steady else _PROBED_TIMES)
        poses = (self.forecast.poses[min(upto, self.forecast.index(time))] for time in times)
        speeds = np.abs([pose.velocity(self.wishes.field, points) for pose in poses])
        speeds = np.where(np.isfinite(speeds), speeds, 0.0 if self.moving else np.inf)
        return np.asarray(speeds.max(axis=2) / box.spacing)

    def turns(self, upto: int) -> float:
        """How often the frame stretches e-fold or turns by a radian, at its fastest pace."""
        poses = self.forecast.poses[: upto + 1]
        paces = [np.abs(np.linalg.eigvals(np.linalg.solve(p.matrix, p.matrix_rate))).max() for p in poses]
        return float(np.mean(np.power(paces, 4)) ** 0.25 * self.times[upto])

    def absorbs_along(self, axis: int, upto: int) -> bool:
        if not self._absorbs or self._bounds is None or self.wishes.periodic[axis]:
            return False
        return bool(self.forecast.outside(axis, upto, *self._bounds[axis]) > self.wishes.accuracy**2 / 16)

    def _foresee(self, end: float) -> Forecast:
        wishes, share = self.wishes, self.wishes.accuracy**2 / self.wishes.modes

        def tick() -> None:
            if perf_counter() > self._deadline:
                raise FrameEnded("its trajectories take too long to follow")

        def is_hopeless(forecast: Forecast) -> bool:
            widths = [np.ptp(self._span(forecast, j, forecast.last, share)) for j in range(wishes.modes)]
            needs = (forecast.points_needed(j, forecast.last, w, "spectral", share) for j, w in enumerate(widths))
            return not (math.isfinite(sum(widths)) and math.prod(needs) < _BEYOND_ANY_MACHINE)

        within = None
        if self._absorbs and self._bounds is not None:
            within = np.where(wishes.periodic[:, None], [-np.inf, np.inf], self._bounds)
        with np.errstate(invalid="ignore"):
            forecast = Forecast(wishes.field, wishes.start, end, self.moving, is_hopeless, tick, within)
        if not forecast.times:
            raise FrameEnded(forecast.ending)
        return forecast

    def _span(self, forecast: Forecast, axis: int, upto: int, tail: float) -> np.ndarray:
        wishes = self.wishes
        if self._bounds is not None:
            return self._bounds[axis]
        if wishes.periodic[axis]:
            return np.array([-np.pi, np.pi])
        if axis in wishes.flat:
            return np.sqrt(3) * np.array([-1, 1]) if self.moving else wishes.start.bounds[axis]
        return forecast.span(axis, upto, tail)

    def _axis(
        self, axis: int, upto: int, share: float, order: int | str, least: float
    ) -> tuple[float, int, np.ndarray]:
        """Its points, its layer and its bounds. The tails and the cells get half of ``share`` each."""
        wishes, span = self.wishes, self._span(self.forecast, axis, upto, share / 4)
        is_flat = axis in wishes.flat
        is_free = self._bounds is None and not (wishes.periodic[axis] or is_flat)
        if not math.isfinite(span[1] - span[0]):
            return math.inf, 0, span
        span = _stretched(span, self.wider) if is_free else span
        needed = self.forecast.points_needed(axis, upto, float(np.ptp(span)), order, share / 2)
        if is_flat:  # the nodes are a midpoint rule
            needed = max(needed, 1.5 / math.sqrt(wishes.accuracy)) + 2
        if self.absorbs_along(axis, upto):  # so that the layer lies close to the bounds
            needed = max(needed, min(50 * _ABSORBING_LAYER, _CHEAP_POINTS ** (1 / wishes.modes)))
        needed *= self.finer[axis]
        if not math.isfinite(needed) and not wishes.shape:
            return math.inf, 0, span
        layer = min(3, max(1, int(wishes.shape[axis] if wishes.shape else needed) // 16))
        layer = 0 if wishes.periodic[axis] or is_flat else _ABSORBING_LAYER if self.absorbs_along(axis, upto) else layer
        layer = min(layer, wishes.shape[axis] // 4) if wishes.shape else layer
        layer = layer if wishes.layers is None else int(wishes.layers[axis])
        depth, fewest = absorbing_depth(layer) * is_free, 3 if isinstance(order, str) else order + 1
        if wishes.shape:
            points = wishes.shape[axis]
            span = self._best_span(axis, upto, points - 2 * depth, order) if is_free else span
        else:
            points = math.ceil(max(needed + 2 * depth, fewest, (2 if is_free else 8) * layer + 2, least))
            span = _stretched(span, min(1.5, math.sqrt((points - 2 * depth) / needed))) if is_free else span
        if is_flat and self._bounds is None:
            return points, layer, placing.around_flat(span, points, layer)
        return points, layer, span + depth * np.ptp(span) / max(1, points - 2 * depth) * np.array([-1, 1])

    def _best_span(self, axis: int, upto: int, cells: float, order: int | str) -> np.ndarray:
        spans = np.array([self.forecast.span(axis, upto, tail) for tail in np.geomspace(1e-12, 0.03, 20)])
        spacings = np.diff(spans)[:, 0] / cells * (1 if isinstance(order, str) else _FINITE_ORDER)
        with np.errstate(all="ignore"):
            errors = self.forecast.outside(axis, upto, *spans.T) + self.forecast.aliased(axis, upto, spacings)
        return spans[np.argmin(np.where(np.isfinite(spacings), errors, np.inf))]

    def _tidy(self, bounds: np.ndarray, upto: int) -> np.ndarray:
        """Short enough to print, about the start's mean, and where the field is defined."""
        wishes = self.wishes
        if self._bounds is not None:
            return bounds
        is_exact = (wishes.periodic | np.isin(np.arange(wishes.modes), wishes.flat))[:, None]
        if self.moving:
            return np.where(is_exact, bounds, np.ceil(np.maximum(np.abs(bounds), 1) * 100) / [-100, 100])
        occupied = np.array([self.forecast.span(j, upto, wishes.accuracy**2 / 4) for j in range(wishes.modes)])
        occupied = np.clip(occupied, bounds[:, :1], bounds[:, 1:])
        for part in wishes.start.parts if isinstance(wishes.start, Mixture) else ():
            wanted = np.stack([part.mean - part.sigma, part.mean + part.sigma], 1) * [-1, 1]
            bounds = np.where(is_exact, bounds, np.maximum(bounds * [-1, 1], wanted) * [-1, 1])
        limits = defined_within(wishes.field, occupied, bounds)
        return np.where(is_exact, bounds, rounded_outwards(bounds, np.ptp(bounds, axis=1), limits))


def _stretched(span: np.ndarray, factor: float) -> np.ndarray:
    return np.asarray(span.mean() + factor * (span - span.mean()))
