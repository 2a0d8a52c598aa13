"""Trajectories by the Dormand-Prince 5(4) pair. Each has a step of its own, so no point's path depends on another's."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pkvn.models.compiled import Rates
from pkvn.models.field import Field

_NODES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_ROWS = [
    np.array(row)
    for row in (
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    )
]
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_MOST_ATTEMPTS = 8192
_SHORTEST = 1e-9  # of the interval
_BATCH = 4096  # points whose stages fit in a cache
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a step's errors and its new state, each point's error over what is allowed; inf if it has run away."""


@dataclass(frozen=True)
class Tracer:
    rates: Rates
    one_clock: bool = False
    """For rates that take a single time. All points then step together."""
    tick: Callable[[], object] = tuple
    longest_step: float = math.inf

    @classmethod
    def of(cls, field: Field, rates: Rates, tick: Callable[[], object]) -> "Tracer":
        """For rates that are the field's, perhaps with more rows."""
        return cls(rates, field.takes_one_time, tick, field.longest_step)

    def carry(self, state: np.ndarray, pace: np.ndarray, first: float, last: float, measure: Measure) -> None:
        """Move the state (K, n) in place, in either direction. ``pace`` holds each point's step, or inf at first.

        A point that blows up or leaves the field's domain becomes inf. One that is too stiff to follow becomes NaN.
        """
        with np.errstate(all="ignore"):
            for start in range(0, len(pace), _BATCH):
                part = slice(start, start + _BATCH)
                self._carry(state[:, part], pace[part], first, last, measure)

    def _carry(self, state: np.ndarray, pace: np.ndarray, first: float, last: float, measure: Measure) -> None:
        span, sense = abs(last - first), np.sign(last - first)
        active = np.flatnonzero(np.isfinite(state[0]) & (span > 0))
        now, step, left = state.take(active, 1), pace[active], np.full(len(active), span)
        for _ in range(_MOST_ATTEMPTS + int(span / self.longest_step)):
            if not len(active):
                return
            self.tick()
            if self.one_clock:
                step[:] = step.min()
            taken = left / np.maximum(1, np.ceil(left / np.minimum(step, self.longest_step)))
            trial, error = self._attempt(now, last - sense * left, sense * taken)
            size = measure(error, trial)
            passed = size <= 1
            step = taken * np.fmin(np.fmax(0.9 * size**-0.2, 0.2), 5)
            gone = (size == np.inf) & (taken < 1e-3 * span) | (step < _SHORTEST * span)
            if self.one_clock:
                passed[:] = (passed | gone).all()
            now, left = (trial, left - taken) if passed.all() else (np.where(passed, trial, now), left - taken * passed)
            if (ended := gone | (left == 0)).all() and len(active) == len(pace) and not gone.any():
                state[...], pace[...] = now, step
                return
            if ended.any():
                now[:, gone] = np.inf
                state[:, active[ended]], pace[active[ended]] = now[:, ended], step[ended]
                going = np.flatnonzero(~ended)
                active, now, step, left = active[going], now.take(going, 1), step[going], left[going]
        state[:, active] = np.nan

    def _attempt(self, state: np.ndarray, time: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, trial = np.empty((len(_NODES), *state.shape)), state
        flat = slopes.reshape(len(_NODES), -1)
        for stage, node in enumerate(_NODES):
            if stage:
                trial = (_ROWS[stage - 1] @ flat[:stage]).reshape(state.shape)
                trial *= step
                trial += state
            slopes[stage] = self.rates(trial, float(time[0] + node * step[0]) if self.one_clock else time + node * step)
        return trial, (_ERROR @ flat).reshape(state.shape) * step
