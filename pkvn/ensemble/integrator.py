"""Integrating trajectories with a step size for each point, and Dormand and Prince's 5(4) pair for that.

The coefficients and the step control are those of Hairer, Norsett and Wanner, Solving Ordinary Differential
Equations I, sections II.4 and II.5.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np

from pkvn.models.breaks import NO_BREAKS, Breaks
from pkvn.models.compiled import Rates


def lower_triangle(*rows: list[float]) -> np.ndarray:
    """A stage's weights for those before it, from the second stage on."""
    return np.array([row + [0.0] * (len(rows) + 1 - len(row)) for row in ([], *rows)])


NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
TABLEAU = lower_triangle(
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
SAFETY = 0.9  # of the step that the error estimate suggests
LEAST_FACTOR = 0.2  # by which a step changes
MOST_FACTOR = 5.0
RUNAWAY_STEP = 1e-3  # of the interval; a longer step may only have overshot
_BATCH = 4096  # points whose stages fit in a cache

Poll = Callable[..., object]
"""Called often during long work, now and then with the share that is done. It may raise, to stop that work."""
ErrorSize = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a step's errors and its new state, each point's error over what is allowed; inf if it has run away."""
Limits = tuple[float, float]
"""On the times at which the rates are asked for."""
Attempt = tuple[np.ndarray, np.ndarray]
"""The new state, and its error."""


def no_poll(share: float | None = None) -> None:
    pass


class TooMuchWork(Exception):
    def __str__(self) -> str:
        return "its trajectories take too many steps to follow"


@dataclass
class WorkLimit:
    """A poll that counts attempted steps. Unlike a time limit, it ends the work at the same place on a busy machine."""

    attempts: int

    def __call__(self, share: float | None = None) -> None:
        self.attempts -= 1
        if self.attempts < 0:
            raise TooMuchWork


@dataclass(frozen=True)
class Integrator(ABC):
    """It takes points across an interval."""

    rates: Rates
    in_lockstep: bool = False
    """For rates that take a single time. All points then step together."""
    poll: Poll = no_poll
    longest_step: float = math.inf
    most_attempts: int = 8192
    """In one interval. A point that needs more is too stiff for an explicit method."""
    breaks: Breaks = NO_BREAKS
    shortest_step: float = 1e-9
    """Of the interval. A point that needs less has met a singularity."""

    def integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None:
        """Move the state (K, n) in place, in either direction. ``steps`` holds each point's step, or inf at first.

        A point that blows up or leaves the field's domain becomes inf. One that is too stiff becomes NaN.
        """
        with np.errstate(all="ignore"):
            at_once = self._batch(len(state))
            for ends, first in product(self.breaks.pieces(start, stop), range(0, len(steps), at_once)):
                batch = slice(first, first + at_once)
                self._integrate(state[:, batch], steps[batch], *ends, size)

    def _batch(self, rows: int) -> int:
        return _BATCH

    def _attempts_over(self, span: float) -> int:
        return self.most_attempts + int(span / self.longest_step)

    @abstractmethod
    def _integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None: ...


class EmbeddedPair(Integrator):
    """A method with an estimate of its error, in NumPy."""

    error_order: ClassVar[int]

    def _integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None:
        span, sense = abs(stop - start), np.sign(stop - start)
        active = np.flatnonzero(np.isfinite(state[0]) & (span > 0))
        now, step, left = state.take(active, 1), steps[active], np.full(len(active), span)
        for _ in range(self._attempts_over(span)):
            if not len(active):
                return
            self.poll()
            if self.in_lockstep:
                step[:] = step.min()
            taken = left / np.maximum(1, np.ceil(left / np.minimum(step, self.longest_step)))
            trial, error = self._attempt(now, stop - sense * left, sense * taken, self.breaks.within(start, stop))
            excess = size(error, trial)
            passed = excess <= 1
            step = taken * np.fmin(np.fmax(SAFETY * excess ** (-1 / self.error_order), LEAST_FACTOR), MOST_FACTOR)
            gone = step < np.minimum(self.shortest_step * span, taken)  # one that grows only follows a short interval
            if (is_far := excess == np.inf).any():  # until its first step has passed, a stiff point overshoots too
                gone |= is_far & (taken < RUNAWAY_STEP * span) & ((left < span) | (steps[active] < np.inf))
            if self.in_lockstep:
                passed[:] = (passed | gone).all()
            now, left = (trial, left - taken) if passed.all() else (np.where(passed, trial, now), left - taken * passed)
            if (ended := gone | (left == 0)).all() and len(active) == len(steps) and not gone.any():
                state[...], steps[...] = now, step
                return
            if ended.any():
                now[:, gone] = np.inf
                state[:, active[ended]], steps[active[ended]] = now[:, ended], step[ended]
                going = np.flatnonzero(~ended)
                active, now, step, left = active[going], now.take(going, 1), step[going], left[going]
        state[:, active] = np.nan

    @abstractmethod
    def _attempt(self, state: np.ndarray, time: np.ndarray, step: np.ndarray, limits: Limits) -> Attempt: ...

    def _rates_at(self, state: np.ndarray, time: np.ndarray, limits: Limits) -> np.ndarray:
        return self.rates(
            state, min(max(float(time[0]), limits[0]), limits[1]) if self.in_lockstep else time.clip(*limits)
        )


class DormandPrince(EmbeddedPair):
    error_order = 5

    def _attempt(self, state: np.ndarray, time: np.ndarray, step: np.ndarray, limits: Limits) -> Attempt:
        slopes, trial = np.empty((len(NODES), *state.shape)), state
        flat = slopes.reshape(len(NODES), -1)
        for stage, when in enumerate(time + np.multiply.outer(NODES, step)):
            if stage:
                trial = (TABLEAU[stage, :stage] @ flat[:stage]).reshape(state.shape)
                trial *= step
                trial += state
            slopes[stage] = self._rates_at(trial, when, limits)
        return trial, (ERROR @ flat).reshape(state.shape) * step
