"""The equations of a moving frame without noise, which follows a seeded ensemble.

c is the ensemble's mean, and A' = Cov(f, u) Cov(u)^-1. So u keeps zero mean and unit covariance, and is left with the
least velocity that any affine frame can leave. The ensemble is held in u, where a thin density loses no digits.
"""

import math
from functools import cached_property

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import FrameEnded
from pkvn.ensemble.integrator import DormandPrince, Poll
from pkvn.ensemble.sampling import matched_sample
from pkvn.ensemble.steering import Steering
from pkvn.errors import InputError
from pkvn.models.field import Field
from pkvn.models.starts import Mixture, Start

JUMP_WIDTH = 0.3
"""Of the start's width, over which a jump is spread where trajectories need only follow the density roughly."""
_ENSEMBLE_TOLERANCE = 1e-6  # any ensemble gives an exact scheme, so it need only stay near the density
_ENSEMBLE_SIZE = 2048  # gives the covariance to about 1%
_MOST_ATTEMPTS = 3000  # between two times that are asked for: a second or two of work
_COARSEST_ROUNDING = 1e-4  # of a width; beyond it, rounding alone would show in psi
_EPSILON = np.finfo(float).eps


def first_map(start: Start) -> AffineMap:
    """On the start's mean, with a root of its covariance."""
    if isinstance(start, Mixture):
        mean, covariance = start.mean, start.covariance
    else:
        points, weights = matched_sample(start, _ENSEMBLE_SIZE)
        mean = points @ weights
        covariance = ((points - mean[:, None]) * weights) @ (points - mean[:, None]).T
    try:
        return AffineMap.at_rest(0.0, mean, np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise InputError(
            "the start is too narrow to find, or is zero everywhere; tighten initial.bounds around it."
        ) from None


class FrameIntegrator(Steering):
    """Its state is one column: c, then A, then the ensemble's points in u."""

    def __init__(self, field: Field, start: Start, first: AffineMap, poll: Poll, tolerance: float) -> None:
        super().__init__(field, start, first)
        self._field, self._tolerance = field.smoothed(JUMP_WIDTH), tolerance
        self._integrator = DormandPrince(self._rates, True, poll, field.longest_step, _MOST_ATTEMPTS, field.breaks)
        self._time, self._step = 0.0, np.array([math.inf])
        self._has_time = field.has_time
        self._last_rates: tuple[np.ndarray, float | np.ndarray, np.ndarray] = np.empty(0), math.nan, np.empty(0)

    def advance(self, time: float) -> AffineMap:
        state = self._state
        self._integrator.integrate(state, self._step, self._time, time, self._error_size)
        self._time = time
        if np.isnan(state[0, 0]):
            raise FrameEnded("the trajectories are too stiff or too rough for the frame to follow")
        if np.isinf(state[0, 0]):
            raise FrameEnded("some trajectories blow up, or leave the region where the field is defined")
        centre, matrix, _ = self._parts(state.copy())
        if not _rounding(centre, matrix) < _COARSEST_ROUNDING:
            raise FrameEnded("the density has become too thin for double precision to follow")
        with np.errstate(all="ignore"):
            centre_rate, matrix_rate, _ = self._parts(self._rates(state, time))
        return AffineMap(time, centre.copy(), matrix.copy(), centre_rate.copy(), matrix_rate.copy())

    def _particles(self) -> tuple[np.ndarray, np.ndarray]:
        centre, matrix, points = self._parts(self._state)
        return centre[:, None] + matrix @ points, self._sample[1]

    def _restart(self, coordinates: AffineMap, points: np.ndarray, weights: np.ndarray) -> None:
        self._sample, self._last_rates = (points, weights), (np.empty(0), math.nan, np.empty(0))
        self._state = self._state_at(coordinates)

    @cached_property
    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Drawn on first use, as only one rank follows the frame."""
        return matched_sample(self._start, self._field.affordable(_ENSEMBLE_SIZE))

    @cached_property
    def _state(self) -> np.ndarray:
        return self._state_at(self._first)

    def _state_at(self, now: AffineMap) -> np.ndarray:
        state = np.concatenate([now.centre, now.matrix.ravel(), now.to_frame(self._sample[0]).ravel()])[:, None]
        with np.errstate(all="ignore"):
            if not np.isfinite(self._rates(state, now.time)).all():
                raise FrameEnded(f"the field is not finite on part of the {'density' if now.time else 'start'}")
        return state

    def _parts(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n, flat = len(self._first.centre), state[:, 0]
        return flat[:n], flat[n : n + n * n].reshape(n, n), flat[n + n * n :].reshape(n, -1)

    def _rates(self, state: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        """A step's last stage, the map at its end and the next step's first stage all ask for the same ones."""
        last_state, last_time, rates = self._last_rates
        is_then = not self._has_time or time == last_time
        if not (is_then and np.array_equal(state, last_state)):
            rates = self._new_rates(state, time)
            self._last_rates = state.copy(), time, rates
        return rates

    def _new_rates(self, state: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        (centre, matrix, points), weights = self._parts(state), self._sample[1]
        velocity = self._field(centre[:, None] + matrix @ points, time)
        middle = points @ weights  # zero, but along a uniform parameter that readings have narrowed
        points = points - middle[:, None]
        mean, weighted = velocity @ weights, points * weights
        try:
            relative = np.linalg.inv(matrix) @ (velocity - mean[:, None])
            linear = np.linalg.solve(weighted @ points.T, weighted @ relative.T).T
        except np.linalg.LinAlgError:
            return np.full_like(state, np.nan)
        return np.concatenate(
            [mean - matrix @ linear @ middle, (matrix @ linear).ravel(), (relative - linear @ points).ravel()]
        )[:, None]

    def _error_size(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        """No tolerance is tighter than rounding allows."""
        (centre, matrix, _), (of_centre, of_matrix, of_points) = self._parts(state), self._parts(error)
        if not math.isfinite(rounding := _rounding(centre, matrix)):
            return np.array([math.nan])
        of_frame = np.abs(np.linalg.solve(matrix, np.column_stack([of_centre, of_matrix]))).max()
        of_ensemble = math.sqrt(np.mean(of_points**2)) / max(_ENSEMBLE_TOLERANCE, 100 * rounding)
        return np.array([np.maximum(of_frame / max(self._tolerance, rounding), of_ensemble)])


def _rounding(centre: np.ndarray, matrix: np.ndarray) -> float:
    """How far, in the frame, rounding the model's variables moves a point."""
    try:
        return float((np.abs(np.linalg.inv(matrix)) @ (np.abs(centre) + np.abs(matrix).sum(axis=1))).max() * _EPSILON)
    except np.linalg.LinAlgError:
        return math.inf
