"""What error a grid will have, foreseen by ray tracing.

psi is a bundle of waves. Each rides a trajectory, and its wavevector changes as k' = -(Df)^T k. A grid loses the
waves that leave its box or outgrow its cells, and a finite order turns the phase of the others. So an ensemble that
carries wavevectors tells the error of any grid at any time, usually to a factor of two.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from pkvn.ensemble.affine import turning_rate
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import Frame, FrameEnded
from pkvn.ensemble.frame_integrator import JUMP_WIDTH
from pkvn.ensemble.integrator import Poll, TooMuchWork
from pkvn.ensemble.sampling import importance_sample, normal_points, upper_quantile
from pkvn.ensemble.trajectories import Ensemble
from pkvn.models.field import Field
from pkvn.models.starts import Mixture, Start
from pkvn.problem.derivative import Derivative

_RAYS = 2048  # with their weights, they see tails of about 1e-10
TIMES = 96  # evenly spaced, so that an orbit's extremes are not missed
_EARLY_TIMES = (1e-3, 0.1)  # shares of the run; more times lie here, for a density that is lost long before the end
_TOLERANCE = 1e-4  # widths, for a step of a ray
_FRAME_TOLERANCE = 1e-6  # enough to place the rays
_PHASE_TIMES = 40  # at which a phase error is summed
_TABLED_ANGLES = 1024
_WAVE_SPREADS = np.array([1.0, 1.0, 1.4, 2.0])  # short waves are drawn too often, as they cause the error
_SLOPE_SPACING = 0.05  # widths, for the slope of a formula's logarithm
_STEPS_PER_TURN = 1.5  # for each radian that a frame turns, or each e-fold that it stretches
FEWEST_CELLS = 3.0
_MOST_POINTS = 2**24  # along an axis
LOW, HIGH, WAVE = range(3)


class Forecast:
    """Coordinates are the frame's. ``upto`` is an index of ``times``, and stands for all the times up to that."""

    def __init__(self, field: Field, start: Start, frame: Frame, poll: Poll, absorbing: np.ndarray | None) -> None:
        """What has been outside the bounds ``absorbing`` is gone, and its waves no longer count."""
        self.frame, self._field = frame.restarted(poll=poll, tolerance=_FRAME_TOLERANCE), field
        self.times: list[float] = []
        self.ending: str | None = None
        """Why the rays or the frame could not be followed further."""
        self._limits = np.inf if absorbing is None else (absorbing * [-1, 1]).T[:, :, None]
        self._extremes: list[np.ndarray] = []  # so far, by time: of -u, u and |k|
        self._motions: list[np.ndarray] = []  # by time: the velocity, and k
        with np.errstate(all="ignore"):
            self._begin(start, poll)

    def run(self, end: float, is_hopeless: Callable[["Forecast"], bool], count: int) -> "Forecast":
        """It stops short of the end where the frame does, or once ``is_hopeless`` says so, asked at each time."""
        early = end * np.geomspace(*_EARLY_TIMES, count // 4 + 1)[:-1]
        try:
            for time in np.union1d(np.linspace(0, end, count + 1), early).tolist():
                self._advance(time)
                if is_hopeless(self):
                    break
        except (FrameEnded, TooMuchWork) as reason:
            self.ending = str(reason)
        return self

    def longest_step(self, upto: int, accuracy: float, target: float) -> float:
        """That a run may take for an L2 error of ``target``. Without noise, only a turning frame sets one."""
        rate = turning_rate(map(self.frame.at, self.times[: upto + 1]))
        return 1 / (_STEPS_PER_TURN * rate) if rate else math.inf

    def steady_time(self) -> float:
        """By when the density should have stopped changing."""
        return math.inf

    @property
    def last(self) -> int:
        return len(self.times) - 1

    def index(self, time: float) -> int:
        """Of the first time that is no earlier, if there is one."""
        return min(int(np.searchsorted(self.times, time * (1 - 1e-9))), self.last)

    def extents(self) -> tuple[np.ndarray, np.ndarray]:
        """The widths and the wavenumbers that hold every ray so far. Unlike quantiles, they need no sorting."""
        low, high, shortest = self._extremes[-1].max(axis=2)
        return low + high, shortest

    def span(self, axis: int, upto: int, tail: Any) -> np.ndarray:
        """[low, high], beyond each of which no more than this probability has been. ``tail`` may be an array."""
        low, high = (
            upper_quantile(self._extremes[upto][side, axis], self._weights(side, upto), tail) for side in (LOW, HIGH)
        )
        return np.array([-low, high])

    def outside(self, axis: int, upto: int, low: Any, high: Any) -> np.ndarray:
        """The probability that has been beyond some bounds."""
        return self._beyond(LOW, axis, upto, -low) + self._beyond(HIGH, axis, upto, high)

    def aliased(self, axis: int, upto: int, spacing: Any) -> np.ndarray:
        """The squared error from waves too short for the cells: they are missed where they are, and show elsewhere."""
        return 2 * self._beyond(WAVE, axis, upto, np.pi / spacing)

    def squared_error(self, axis: int, upto: int, spacing: float, derivative: Derivative) -> float:
        """That the cells along one axis cause. A wave that is out of phase, or lost, adds twice its weight."""
        if derivative.is_spectral or not upto:
            return float(self.aliased(axis, upto, spacing))
        rows = np.unique(np.linspace(0, upto, _PHASE_TIMES).round().astype(int))
        speeds, waves = np.array([self._motions[row][:, axis] for row in rows]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            rates = speeds * dispersion_of(derivative, waves, spacing)
            halves = (np.diff(np.take(self.times, rows))[:, None] / (2 * spacing)).astype(np.float32)
            phases = halves * (rates[1:] + rates[:-1])
            for earlier, later in pairwise(phases):  # np.cumsum is ten times as slow along this axis
                later += earlier
            squares = np.fmin(phases**2, 2.0)
        squares[:, self._extremes[upto][WAVE, axis] * spacing > np.pi] = 2.0
        return float((squares @ self.weights).max())

    def cell_error(self, upto: int, spacings: np.ndarray, derivative: Derivative) -> float:
        return math.sqrt(sum(self.squared_error(axis, upto, h, derivative) for axis, h in enumerate(spacings)))

    def cells_needed(self, axis: int, upto: int, width: float, derivative: Derivative, squared_error: float) -> float:
        """Across this width; inf if no count will do."""
        shortest = upper_quantile(self._extremes[upto][WAVE, axis], self._weights(WAVE, upto), squared_error / 2)
        cells = max(FEWEST_CELLS, width * shortest / np.pi) if math.isfinite(width) else math.inf
        while cells < _MOST_POINTS and not derivative.is_spectral:
            if (excess := self.squared_error(axis, upto, width / cells, derivative) / squared_error) <= 1:
                break
            cells *= np.clip(excess ** (0.5 / int(derivative.order)), 1.04, 2.0)  # by the order, in bounded strides
        return float(cells) if cells < _MOST_POINTS else math.inf

    def _beyond(self, row: int, axis: int, upto: int, limits: Any) -> np.ndarray:
        order = np.argsort(values := -self._extremes[upto][row, axis])
        return np.append(0.0, np.cumsum(self._weights(row, upto)[order]))[np.searchsorted(values[order], -limits)]

    def _weights(self, row: int, upto: int) -> np.ndarray:
        return self.weights

    def _begin(self, start: Start, poll: Poll) -> None:
        field = self._field
        points, weights = importance_sample(start, field.affordable(_RAYS))
        waves, factors = first_waves(field, start, points)
        held, norm = weights > 0, ErrorNorm.in_widths(self.frame, start, _TOLERANCE)
        self.weights = (weights * factors)[held] / ((weights * factors).sum() or 1)
        self.rays = Ensemble(field.smoothed(JUMP_WIDTH), points[:, held], norm, self.weights, poll)
        self.rays.carry_waves(waves[:, held], start.widths)

    def _advance(self, time: float) -> None:
        (coordinates,) = self.frame.follow([time])
        self.rays.advance(time)
        with np.errstate(all="ignore"):
            place, waves = coordinates.to_frame(self.rays.points).copy(), coordinates.matrix.T @ self.rays.carried
            reached = np.nan_to_num([-place, place, np.abs(waves)], nan=np.inf, posinf=np.inf, neginf=np.inf)
            if self.times:
                np.maximum(reached, self._extremes[-1], out=reached)
            self.rays.remove(absorbed := (reached[:WAVE] > self._limits).any(axis=(0, 1)))
            place[:, absorbed] = waves[:, absorbed] = reached[WAVE][:, absorbed] = 0
            self._motions.append(np.array([coordinates.velocity(self._field, place), waves], np.float32))
        self._extremes.append(reached)
        self.times.append(time)


def dispersion_of(derivative: Derivative, waves: np.ndarray, spacing: float) -> np.ndarray:
    """What it misses of these wavenumbers, times the spacing."""
    places = np.fmin(np.abs(waves) * np.float32(spacing * _TABLED_ANGLES / np.pi) + 0.5, _TABLED_ANGLES)
    return np.asarray(np.copysign(_dispersion(derivative).take(places.astype(np.intp)), waves))


@cache
def _dispersion(derivative: Derivative) -> np.ndarray:
    """What it misses of each wavenumber, at unit spacing."""
    angles = np.linspace(0, np.pi, _TABLED_ANGLES + 1)
    return np.abs(angles - derivative.symbol(angles)).astype(np.float32)


def first_waves(field: Field, start: Start, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A wavevector for each point, from psi's spectrum, with a factor for its weight."""
    from scipy.special import ndtr

    (modes, size), random = points.shape, np.random.default_rng(1)
    spreads = _WAVE_SPREADS[random.permutation(size) % len(_WAVE_SPREADS)]
    normal = spreads * random.permutation(normal_points(modes, size, random), axis=1)
    factors = 1 / np.mean([s**-modes * np.exp((normal**2).sum(axis=0) * (1 - s**-2) / 2) for s in _WAVE_SPREADS], 0)
    if not isinstance(start, Mixture):  # by the slope of log psi, which has the right mean square
        with np.errstate(all="ignore"):
            shifts = np.diag(spacings := _SLOPE_SPACING * start.widths)[:, :, None]
            ratios = [start.density(points + shift) / start.density(points - shift) for shift in shifts]
            slopes = np.nan_to_num(np.log(ratios), posinf=0, neginf=0) / (4 * spacings[:, None])
        return np.sign(normal[0]) * slopes, np.ones(size)
    owners = start.owners(points)
    waves = np.zeros_like(points)
    for index, part in enumerate(start.parts):
        waves[:, owners == index] = np.linalg.solve(part.root.T, normal[:, owners == index]) / 2
        for mode in part.flat:  # a jump's spectrum has Cauchy's tails, which do no harm if it never moves
            jumps = 0 if field.is_still(mode) else np.tan(np.pi * (ndtr(normal[mode]) - 0.5))
            waves[mode] = jumps / (2 * part.reach(0)[mode])
        for mode, other in part.others.items():
            waves[mode] = other.wavenumbers(normal[mode])
    return waves, factors
