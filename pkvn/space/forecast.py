"""What error a grid will have, foreseen without one.

psi is a bundle of waves. Each rides a trajectory, and its wavenumber changes as k' = -(Df)^T k. A grid loses the
waves that leave its box or outgrow its cells, and a finite order turns the phase of the others. So a pilot that
carries wavenumbers tells the error of any grid at any time, usually to a factor of two.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from pkvn.models.field import Field
from pkvn.models.pilot import draw_pilot, halton, tail_edge
from pkvn.models.starts import Mixture, Start
from pkvn.models.tracer import Tracer
from pkvn.space import derivative
from pkvn.space.frame import Follower, FrameEnded, Pose

_PILOT, _TIMES = 2048, 96
_SUMMED_TIMES, _ANGLES = 40, 1024
_TOLERANCE = 1e-4
_WAVE_SPREADS = np.array([1.0, 1.0, 1.4, 2.0])
_MOST_POINTS = 2**24  # along an axis


class Forecast:
    """Coordinates are the box's: the model's own, or those of the frame. ``upto`` is an index of ``times``."""

    def __init__(
        self,
        field: Field,
        start: Start,
        end: float,
        moving: bool,
        hopeless: Callable[["Forecast"], bool] = lambda forecast: False,
        tick: Callable[[], object] = tuple,
        within: np.ndarray | None = None,
        looks: int = _TIMES,
    ) -> None:
        """It stops short of the end where the frame does, or once ``hopeless`` says so.

        What has been outside the bounds ``within`` is absorbed, and its waves no longer count.
        """
        self._limits = None if within is None else (within * [-1, 1]).T[:, :, None]
        self.follower = Follower(field, start) if moving else None
        self.ending: str | None = None
        """Why the frame ended."""
        self.times: list[float] = []
        self.poses: list[Pose] = []
        self._extremes: list[np.ndarray] = []  # so far, by time: of -u, u and |k|
        self._motions: list[np.ndarray] = []  # by time: the velocity, and k
        points, weights = draw_pilot(start, _PILOT)
        waves, factors = _first_waves(field, start, points)
        held = weights > 0
        self.weights = (weights * factors)[held] / ((weights * factors).sum() or 1)
        self._state = np.vstack([points, waves])[:, held]
        self._field, self._widths = field, start.widths
        self._tracer = Tracer.of(field, field.with_waves(1e-4 * start.widths), tick)
        # Early times lie closer together, for a density that is lost long before the end.
        times = np.union1d(np.linspace(0, end, looks + 1), end * np.geomspace(1e-3, 0.1, looks // 4 + 1)[:-1])
        try:
            for _ in self._follow([float(time) for time in times]):
                if hopeless(self):
                    break
        except FrameEnded as reason:
            self.ending = str(reason)

    @property
    def last(self) -> int:
        return len(self.times) - 1

    @property
    def points(self) -> np.ndarray:
        """The pilot's at the last time, in the model's variables."""
        return self._state[: len(self._widths)]

    def index(self, time: float) -> int:
        """Of the first time that is no earlier, if there is one."""
        return min(int(np.searchsorted(self.times, time * (1 - 1e-9))), self.last)

    def span(self, axis: int, upto: int, tail: float) -> np.ndarray:
        """[low, high], beyond each of which no more than this probability has been."""
        return np.array([sign * self._edge(side, axis, upto, tail) for side, sign in enumerate((-1, 1))])

    def outside(self, axis: int, upto: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The probability that has been beyond some bounds."""
        return self._beyond(0, axis, upto, -low) + self._beyond(1, axis, upto, high)

    def aliased(self, axis: int, upto: int, spacing: np.ndarray) -> np.ndarray:
        """The squared error from waves too short for the cells: they are missed where they are, and show elsewhere."""
        return 2 * self._beyond(2, axis, upto, np.pi / spacing)

    def squared_error(self, axis: int, upto: int, spacing: float, order: int | str) -> float:
        """That the cells along one axis cause."""
        if isinstance(order, str) or not upto:
            return float(self.aliased(axis, upto, np.array(spacing)))
        rows = np.unique(np.linspace(0, upto, _SUMMED_TIMES).round().astype(int))
        speeds, waves = np.array([self._motions[row][:, axis] for row in rows]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            places = np.fmin(np.abs(waves) * np.float32(spacing * _ANGLES / np.pi) + 0.5, _ANGLES).astype(np.intp)
            rates = speeds * np.copysign(_phase_errors(order).take(places), waves)
            halves = (np.diff(np.take(self.times, rows))[:, None] / (2 * spacing)).astype(np.float32)
            squares = np.fmin(np.cumsum(halves * (rates[1:] + rates[:-1]), axis=0) ** 2, 2.0)
        squares[:, self._extremes[upto][2, axis] * spacing > np.pi] = 2.0
        return float((squares @ self.weights).max())

    def points_needed(self, axis: int, upto: int, width: float, order: int | str, squared_error: float) -> float:
        """Along an axis of this width; inf if there is no such count."""
        points = max(3.0, width * self._edge(2, axis, upto, squared_error / 2) / np.pi)
        if isinstance(order, str) or not points < _MOST_POINTS:
            return points if points < _MOST_POINTS else math.inf
        while (found := self.squared_error(axis, upto, width / points, order)) > squared_error:
            points *= min(2.0, max(1.04, (found / squared_error) ** (0.5 / order)))
            if points > _MOST_POINTS:
                return math.inf
        return points

    def errors(self, upto: int, spacings: np.ndarray, order: int | str) -> float:
        return math.sqrt(sum(self.squared_error(axis, upto, spacing, order) for axis, spacing in enumerate(spacings)))

    def _edge(self, row: int, axis: int, upto: int, tail: float) -> float:
        return tail_edge(self._extremes[upto][row, axis], self.weights, tail)

    def _beyond(self, row: int, axis: int, upto: int, limits: np.ndarray) -> np.ndarray:
        order = np.argsort(values := -self._extremes[upto][row, axis])
        return np.append(0.0, np.cumsum(self.weights[order]))[np.searchsorted(values[order], -limits)]

    def _follow(self, times: list[float]) -> Iterator[None]:
        state, modes = self._state, len(self._widths)
        pace, pose = np.full(state.shape[1], np.inf), Pose.at_rest(0.0, np.zeros(modes), np.eye(modes))
        for time in times:
            pose = next(self.follower.poses([time])) if self.follower else pose._replace(time=time)
            if self.times:
                scale = pose.matrix if self.follower else np.diag(self._widths)
                self._tracer.carry(state, pace, self.times[-1], time, partial(_size, pose.centre, scale))
            with np.errstate(all="ignore"):
                place, waves = pose.to_frame(state[:modes]), pose.matrix.T @ state[modes:]
                reached = np.nan_to_num([-place, place, np.abs(waves)], nan=np.inf, posinf=np.inf, neginf=np.inf)
                if self.times:
                    np.maximum(reached, self._extremes[-1], out=reached)
                if self._limits is not None:
                    absorbed = (reached[:2] > self._limits).any(axis=(0, 1))
                    state[:, absorbed], waves[:, absorbed], reached[2][:, absorbed] = np.inf, 0, 0
                    place[:, absorbed] = 0
                self._extremes.append(reached)
                self._motions.append(np.array([pose.velocity(self._field, place), waves], np.float32))
            self.times.append(time)
            self.poses.append(pose)
            yield


@cache
def _phase_errors(order: int) -> np.ndarray:
    """What the derivative misses of each wavenumber, at unit spacing."""
    angles = np.linspace(0, np.pi, _ANGLES + 1)
    return np.abs(angles - derivative.symbol(order, angles)).astype(np.float32)


def _size(centre: np.ndarray, scale: np.ndarray, error: np.ndarray, state: np.ndarray) -> np.ndarray:
    modes, inverse = len(scale), np.linalg.inv(scale)
    distance = np.abs(inverse @ (state[:modes] - centre[:, None])).max(axis=0)
    of_place = np.abs(inverse @ error[:modes]).max(axis=0) / (1 + 0.01 * distance)
    of_wave = np.abs(scale.T @ error[modes:]).max(axis=0) / (1 + np.abs(scale.T @ state[modes:]).max(axis=0))
    return np.where(distance > 1e12, np.inf, np.maximum(of_place, of_wave) / _TOLERANCE)


def _first_waves(field: Field, start: Start, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A wavenumber for each point, with a factor for its weight, as the short waves are drawn too often."""
    from scipy.special import ndtr, ndtri

    (modes, size), random = points.shape, np.random.default_rng(1)
    spreads = _WAVE_SPREADS[random.permutation(size) % len(_WAVE_SPREADS), None]
    normal = spreads.T * ndtri(random.permutation(halton(modes, size, random), axis=1))
    factors = 1 / np.mean([s**-modes * np.exp((normal**2).sum(axis=0) * (1 - s**-2) / 2) for s in _WAVE_SPREADS], 0)
    if not isinstance(start, Mixture):  # by the slope of its logarithm, which has the right mean square
        with np.errstate(all="ignore"):
            nudges = np.diag(0.05 * start.widths)[:, :, None]
            ratios = [start.density(points + nudge) / start.density(points - nudge) for nudge in nudges]
            slopes = np.nan_to_num(np.log(ratios), posinf=0, neginf=0) / (0.2 * start.widths[:, None])
        return np.sign(normal[0]) * slopes, np.ones(size)
    owners = np.argmax([weight * part.density(points) for weight, part in zip(start.weights, start.parts)], axis=0)
    waves = np.zeros_like(points)
    for index, part in enumerate(start.parts):
        waves[:, owners == index] = np.linalg.solve(part.root.T, normal[:, owners == index]) / 2
        for mode in part.flat:  # a jump has every wavenumber, but they do no harm if it never moves
            jumps = 0 if field.is_still(mode) else np.tan(np.pi * (ndtr(normal[mode]) - 0.5))
            waves[mode] = jumps / (2 * part.reach(0)[mode])
    return waves, factors
