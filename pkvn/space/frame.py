"""Coordinates u that move with the density: a = c(t) + A(t) u.

The frame follows a seeded pilot ensemble. c is its mean, and A' = Cov(f, u) Cov(u)^-1, so that u keeps zero mean and
unit covariance, and is left with the least velocity that any affine frame can leave.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pkvn.errors import InputError, RunError
from pkvn.models.field import Field
from pkvn.models.pilot import halton
from pkvn.models.starts import Mixture, Start

_PILOT = 2048
_PILOT_TOLERANCE, _FRAME_TOLERANCE = 1e-6, 1e-9  # in widths of the density; any pilot gives an exact frame
_ROUNDING = np.finfo(float).eps
_COARSEST_ROUNDING = 1e-4  # of a width
_MOST_EVALUATIONS = 20_000  # between two times that are asked for


class FrameEnded(RunError):
    """The frame cannot follow the density any further. psi is as the last step left it."""


class Pose(NamedTuple):
    """The frame at one time."""

    time: float
    centre: np.ndarray
    matrix: np.ndarray
    centre_rate: np.ndarray
    matrix_rate: np.ndarray

    @classmethod
    def at_rest(cls, time: float, centre: np.ndarray, matrix: np.ndarray) -> "Pose":
        return cls(time, centre, matrix, np.zeros_like(centre), np.zeros_like(matrix))

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return self.centre[:, None] + self.matrix @ points

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.matrix) @ (points - self.centre[:, None])

    def mesh(self, nodes: Sequence[np.ndarray], modes: frozenset[int] | None = None) -> list[np.ndarray]:
        """The model's variables, or some of them, from one broadcastable array for each axis of the frame."""
        return [
            np.asarray(sum((a * u for a, u in zip(row[::-1], nodes[::-1]) if a), c) if wanted else c)
            for j, (c, row) in enumerate(zip(self.centre, self.matrix))
            for wanted in [modes is None or j in modes]
        ]

    def velocity(self, field: Field, points: np.ndarray) -> np.ndarray:
        """g = A^-1 (f(c + A u) - c' - A' u), at points (N, n) of the frame."""
        with np.errstate(all="ignore"):
            relative = field(self.to_model(points), self.time) - self.centre_rate[:, None] - self.matrix_rate @ points
            return np.linalg.inv(self.matrix) @ relative


def first_pose(start: Start) -> Pose:
    """On the start's mean, with a root of its covariance."""
    points, weights = _pilot(start)
    mean = points @ weights
    offsets = points - mean[:, None]
    covariance = (offsets * weights) @ offsets.T
    if isinstance(start, Mixture) and len(start.parts) == 1:  # its zeros are worth keeping exact
        mean, covariance = start.parts[0].mean, start.parts[0].covariance
    try:
        return Pose.at_rest(0.0, mean, np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise _too_narrow() from None


class Follower:
    """Integrates the frame forwards. Its steps do not depend on the times that are asked for, nor on the run's end."""

    def __init__(self, field: Field, start: Start) -> None:
        from scipy.integrate import DOP853

        self._field, self._modes, first = field, len(field.names), first_pose(start)
        points, self._weights = _pilot(start)
        self._evaluations = 0
        self.pilot = first.to_frame(points)
        """In the frame, at the last time that was asked for."""
        state = np.concatenate([first.centre, first.matrix.ravel(), self.pilot.ravel()])
        self._between: Any = lambda time: state
        with np.errstate(all="ignore"):
            if not np.isfinite(self._rates(0.0, state)).all():
                raise FrameEnded("the field is not finite on part of the start")
            tolerances = 128 * _ROUNDING, self._tolerances(state)
            self._solver = DOP853(self._rates, 0.0, state, math.inf, 2 * field.longest_step, *tolerances)

    def poses(self, times: Iterable[float]) -> Iterator[Pose]:
        """At times that do not go backwards. Raises ``FrameEnded``, with the reason."""
        for time in times:
            with np.errstate(all="ignore"):
                self._reach(time)
                state = self._between(time)
                centre, matrix, self.pilot = self._parts(state)
                pose = Pose(
                    time, centre.copy(), matrix.copy(), *map(np.copy, self._parts(self._rates(time, state))[:2])
                )
            if not self._rounding(centre, matrix) < _COARSEST_ROUNDING:
                raise FrameEnded("the density has become too thin for double precision to place the grid on it")
            yield pose

    def _reach(self, time: float) -> None:
        solver = self._solver
        began = self._evaluations + 16 * (time - solver.t) / solver.max_step  # those steps are no sign of stiffness
        if solver.t >= time:
            return
        while solver.t < time:
            if solver.status == "running":
                solver.atol = self._tolerances(solver.y)
                solver.step()
            if solver.status != "running":
                raise FrameEnded("some trajectories blow up, or leave the region where the field is defined")
            if self._evaluations - began > _MOST_EVALUATIONS:
                raise FrameEnded("the trajectories are too stiff or too rough for the frame to follow")
        self._between = solver.dense_output()

    def _parts(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n = self._modes
        return state[:n], state[n : n + n * n].reshape(n, n), state[n + n * n :].reshape(n, -1)

    def _rates(self, time: float, state: np.ndarray) -> np.ndarray:
        self._evaluations += 1
        centre, matrix, pilot = self._parts(state)
        velocity = self._field(centre[:, None] + matrix @ pilot, time)
        mean, weighted = velocity @ self._weights, pilot * self._weights
        try:
            relative = np.linalg.inv(matrix) @ (velocity - mean[:, None])
            linear = np.linalg.solve(weighted @ pilot.T, weighted @ relative.T).T
        except np.linalg.LinAlgError:
            return np.full_like(state, np.nan)
        return np.concatenate([mean, (matrix @ linear).ravel(), (relative - linear @ pilot).ravel()])

    def _tolerances(self, state: np.ndarray) -> np.ndarray:
        """The solver's norm is a mean, in which the pilot's many numbers would drown the frame's few."""
        centre, matrix, pilot = self._parts(state)
        widths = 1 / np.abs(np.linalg.inv(matrix)).max(axis=0)
        frame = np.maximum(_FRAME_TOLERANCE * widths / math.sqrt(pilot.size), _ROUNDING * _sizes(centre, matrix))
        loose = max(_PILOT_TOLERANCE, 100 * self._rounding(centre, matrix))
        return np.concatenate([frame, np.repeat(frame, self._modes), np.full(pilot.size, loose)])

    @staticmethod
    def _rounding(centre: np.ndarray, matrix: np.ndarray) -> float:
        """How far, in the frame, rounding the model's variables moves a point."""
        try:
            return float((np.abs(np.linalg.inv(matrix)) @ _sizes(centre, matrix)).max() * _ROUNDING)
        except np.linalg.LinAlgError:
            return math.inf


def anchored(pose: Pose, found: Pose, stored: Pose) -> Pose:
    """The pose under the fixed change of coordinates that takes ``found`` to ``stored``.

    Another processor may follow the pilot to other last digits, and a resumed psi must stay where it was.
    """
    shift = found.to_frame(stored.centre[:, None])[:, 0]
    turn = np.eye(len(shift)) + np.linalg.solve(found.matrix, stored.matrix - found.matrix)
    centres = pose.centre + pose.matrix @ shift, pose.centre_rate + pose.matrix_rate @ shift
    return Pose(pose.time, centres[0], pose.matrix @ turn, centres[1], pose.matrix_rate @ turn)


def _sizes(centre: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.abs(centre) + np.abs(matrix).sum(axis=1)


def _pilot(start: Start) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, n), with weights that sum to 1. A Gaussian's have its exact mean and covariance."""
    if not isinstance(start, Mixture):
        points, weights = start.sample(np.random.default_rng(0), 32 * _PILOT)
        if not weights.any():
            raise _too_narrow()
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(_PILOT) + 0.5) / _PILOT)
        return points[:, chosen], np.full(_PILOT, 1 / _PILOT)
    from scipy.special import ndtri

    half = max(128, _PILOT // 2 >> (len(start.parts) - 1).bit_length())
    normal = ndtri(halton(len(start.widths), half, np.random.default_rng(0)))
    normal = np.hstack([normal, -normal])
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / (2 * half)), normal)
    points = np.hstack([part.place(normal) for part in start.parts])
    return points, np.repeat(start.weights / (2 * half), 2 * half)


def _too_narrow() -> InputError:
    return InputError("the start is too narrow to find, or is zero everywhere; tighten initial.bounds around it.")
