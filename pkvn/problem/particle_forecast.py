"""What error a grid will have where there is noise or a reading, which no ray can go through.

Particles give the quantiles of the density and of psi's wavenumbers. The farthest that each quantile has been stands in
for a ray.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import Frame, FrameEnded
from pkvn.ensemble.frame_integrator import JUMP_WIDTH
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.sampling import upper_quantile
from pkvn.ensemble.sharpness import SharpnessEnsemble
from pkvn.ensemble.widening import spreading_rate
from pkvn.models.field import Field
from pkvn.models.readings import Readings
from pkvn.models.starts import Start
from pkvn.problem.derivative import Derivative
from pkvn.problem.forecast import HIGH, LOW, TIMES, WAVE, Forecast, dispersion_of, first_waves
from pkvn.problem.noise_steps import longest_split_step, widening_share

_PARTICLES = 3072
_LEVELS = np.geomspace(1e-14, 1, 141)  # probabilities beyond a quantile, ten to a decade
_SUBSTEPS_PER_DRAW = 4  # about one time scale, in which the tails' particles would drift back
_MOST_SUBSTEPS = 400  # about two seconds
_SETTLED = 0.2  # of a deviation, within which the moments then stay
_MOSTLY = 0.85  # of the later times
_SETTLING_TIMES = 4.0  # that reaching a steady state to many digits takes
_CROSSINGS = 1.0  # of a bound in a time scale, for each unit of probability beyond it
_RIPPLES = 0.1  # of what is aliased, that the layer absorbs in a time scale, as it spreads over the box
_PHASE_MEMORY = 1.0  # time scales, after which noise has wiped out a phase error
_ROOM = 0.8  # of the longest step that the noise allows, so that the run need not halve it
_SERVED_SHARE = 0.9  # of the times, for which the step is short enough
_PHASE_TIMES = 16
_RATE_PROBES = 64


def forecast_of(
    field: Field,
    start: Start,
    readings: Readings,
    frame: Frame,
    end: float,
    is_hopeless: Callable[[Forecast], bool],
    poll: Poll = no_poll,
    absorbing: np.ndarray | None = None,
    count: int = TIMES,
) -> Forecast:
    """As ``Forecast.run`` describes it."""
    if field.noise or readings:
        return ParticleForecast(field, start, readings, frame, poll, absorbing).run(end, is_hopeless, count)
    return Forecast(field, start, frame, poll, absorbing).run(end, is_hopeless, count)


class ParticleForecast(Forecast):
    rays: SharpnessEnsemble

    def __init__(
        self, field: Field, start: Start, readings: Readings, frame: Frame, poll: Poll, absorbing: np.ndarray | None
    ) -> None:
        self._readings, self._done, self._gain = readings, 0, 1.0
        self._random, self._modes = np.random.default_rng(1), len(field.names)
        self._farthest = np.full((3, self._modes, len(_LEVELS) - 1), -np.inf)
        self._factors: list[np.ndarray] = []  # by time, on the weights: of what leaves, and of what is aliased
        self._rates: list[float] = []  # by time, the inverse of the time scale
        self._spreading: list[float] = []
        self._blunting: list[float] = []
        self._moments: list[np.ndarray] = []
        super().__init__(field, start, frame, poll, absorbing)

    def longest_step(self, upto: int, accuracy: float, target: float) -> float:
        """The first moments do not count, as the run halves its own steps while a narrow start widens."""
        if not self._field.noise:
            return super().longest_step(upto, accuracy, target)
        scale = 1 / float(np.median(self._rates[: upto + 1]) or 1e-100)
        rows = slice(self.index(min(self.times[upto] / 4, scale)), upto + 1)
        splitting = np.quantile(np.multiply(self._rates[rows], self._blunting[rows]), _SERVED_SHARE)
        spreading = np.median(self._spreading[self.index(self.times[upto] / 2) : upto + 1])
        widening = _ROOM * widening_share(accuracy) / spreading if spreading else math.inf
        return float(min(widening, longest_split_step(splitting, target)))

    def steady_time(self) -> float:
        moments = np.array(self._moments)
        late = np.median(moments[self.index(self.times[-1] * 0.8) :], axis=0)
        is_near = (np.abs(moments - late) < _SETTLED * late[1]).all(axis=(1, 2))
        stays = np.cumsum(is_near[::-1])[::-1] > _MOSTLY * np.arange(len(moments), 0, -1)  # as the moments are noisy
        return _SETTLING_TIMES * self.times[int(np.argmax(is_near & stays)) if (is_near & stays).any() else -1]

    def squared_error(self, axis: int, upto: int, spacing: float, derivative: Derivative) -> float:
        """A wave's phase error builds up only for as long as the noise lets that wave last."""
        found = [float(self.aliased(axis, upto, spacing))]
        for row in () if derivative.is_spectral else np.unique(np.linspace(0, upto, _PHASE_TIMES).round().astype(int)):
            speeds, waves, weights = self._motions[row][:, axis]
            memory = min(self.times[row], _PHASE_MEMORY / self._rates[row]) if self._rates[row] else self.times[row]
            with np.errstate(all="ignore"):
                phases = speeds * dispersion_of(derivative, waves, spacing) * np.float32(memory / spacing)
                found.append(float(np.fmin(phases**2, 2.0) @ weights))
        return found[0] + max(found[1:], default=0.0)

    def _weights(self, row: int, upto: int) -> np.ndarray:
        return np.diff(_LEVELS) * self._factors[upto][int(row == WAVE)]

    def _begin(self, start: Start, poll: Poll) -> None:
        self.rays = SharpnessEnsemble(self._field.smoothed(JUMP_WIDTH), start, self._field.affordable(_PARTICLES), poll)
        waves, factors = first_waves(self._field, start, self.rays.points)  # which know of jumps and kinks
        weights = self.rays.weights * factors
        self._note_quantiles(WAVE, np.abs(self.frame.first.matrix.T @ waves), weights / (weights.sum() or 1))
        self._note(self.frame.first)

    def _advance(self, time: float) -> None:
        rays, readings = self.rays, self._readings
        with np.errstate(all="ignore"):
            while rays.time < time or readings.due(self._done, time):
                if self._is_done():
                    break
                due = readings.due(self._done, time)
                stop = min(time, due[0].time if due else time, rays.time + _SUBSTEPS_PER_DRAW * rays.longest_substep())
                self.frame.follow([stop])
                rays.advance(stop)
                self._note(self.frame.arriving(stop))
                for reading in readings.due(self._done, stop):
                    self._gain, self._done = max(self._gain, rays.condition(reading)), self._done + 1
                    self._note(self.frame.moves_for(self._done - 1, stop)[1][-1].after)
            self.frame.follow([time])
            self._add_row(time)

    def _is_done(self) -> bool:
        """A density that has settled needs following no further."""
        if self.rays.substeps < _MOST_SUBSTEPS or self.frame.moves or len(self.times) < 2:
            return False
        is_quiet = not self._field.has_time and self._done == len(self._readings)
        return is_quiet and self.steady_time() < _SETTLING_TIMES / 2 * self.rays.time

    def _note(self, coordinates: AffineMap) -> None:
        rays = self.rays
        place = np.where(np.isfinite(rays.points[0]), coordinates.to_frame(rays.points), np.nan)
        sharpness = _sharpness(coordinates, rays.roots)
        weights = rays.weights * np.isfinite(rays.points[0])
        self._note_quantiles(LOW, -place, weights)
        self._note_quantiles(HIGH, place, weights)
        normal, factors = _wide_normal(self._random, len(weights))
        self._note_quantiles(WAVE, sharpness * normal, weights * factors)
        if (gone := rays.weights @ ~np.isfinite(rays.points[0])) and np.all(self._limits == np.inf):
            self._farthest[:WAVE, :, _LEVELS[1:] < gone] = np.inf
        rays.remove((np.array([-place, place]) > self._limits).any(axis=(0, 1)))
        if self._field.noise:
            rays.favour_tails(np.vstack([-place, place, sharpness]))

    def _note_quantiles(self, row: int, values: np.ndarray, weights: np.ndarray) -> None:
        held = weights > 0
        for axis, along in enumerate(values[:, held] if held.any() else ()):
            found = upper_quantile(np.nan_to_num(along, nan=-np.inf), weights[held], _LEVELS[:-1])
            np.maximum(self._farthest[row, axis], found, out=self._farthest[row, axis])

    def _add_row(self, time: float) -> None:
        rays, coordinates = self.rays, self.frame.at(time)
        live = np.flatnonzero(np.isfinite(rays.points[0]) & (rays.weights > 0))
        if not len(live):
            raise FrameEnded("no trajectories are left in the box")
        points, weights = rays.points[:, live], rays.weights[live]
        sharpness = _sharpness(coordinates, rays.roots[:, :, live])
        normal, factors = _wide_normal(self._random, len(live))
        velocity = coordinates.velocity(self._field, coordinates.to_frame(points))
        self._motions.append(np.array(np.broadcast_arrays(velocity, sharpness * normal, weights * factors), np.float32))
        mean = points @ weights / weights.sum()
        covariance = np.atleast_2d(np.cov(points, aweights=weights, ddof=0))
        std, diffusion = np.sqrt(covariance.diagonal()), self._field.diffusion(points, time, weights / weights.sum())
        self._spreading.append(spreading_rate(diffusion, covariance))
        self._blunting.append(rays.blunting_rate())
        self._moments.append(np.array([mean, std]))
        self._rates.append(self._rate(live, std) if self._field.noise else 0.0)
        self.times.append(time)
        scales = sum((b - a) * rate for (a, b), rate in zip(pairwise(self.times), self._rates[1:]))
        self._factors.append(self._gain * (1 + np.array([_CROSSINGS, _RIPPLES]) * scales))
        self._extremes.append(self._farthest.copy())

    def _rate(self, live: np.ndarray, std: np.ndarray) -> float:
        """Of the flow, typically."""
        chosen = self._random.choice(live, _RATE_PROBES, p=self.rays.weights[live] / self.rays.weights[live].sum())
        turning = self._field.turning_rates(self.rays.points[:, chosen], self.rays.time, std + 1e-100)
        return math.sqrt(np.mean(turning**2))


def _sharpness(coordinates: AffineMap, roots: np.ndarray) -> np.ndarray:
    """The deviation of psi's wavenumber along each axis of the frame, at each particle."""
    return np.sqrt((np.einsum("ij,ikn->jkn", coordinates.matrix, roots) ** 2).sum(axis=1)) / 2


def _wide_normal(random: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """|z|, drawn evenly out to seven deviations, with the factors that make it normal."""
    values = 7 * (random.permutation(size) + 0.5) / size
    return values, 7 * math.sqrt(2 / math.pi) * np.exp(-(values**2) / 2)
