"""An ensemble of trajectories: what every forecast, fit, error estimate and comparison follows."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pkvn.ensemble.compiled_pair import CompiledDormandPrince
from pkvn.ensemble.error_norm import ErrorNorm, LocalNorm
from pkvn.ensemble.integrator import DormandPrince, Poll, no_poll
from pkvn.models.compiled import CompiledRates, Rates
from pkvn.models.field import Field

_JUMP_WIDTH = 1e-3  # of the start's: too thin to change a result, and wide enough for the steps to see it


class Ensemble:
    """Points (N, n) that follow a field without its noise, forwards or backwards.

    No point's path depends on another's, so ranks may share an ensemble in any way. A point that has run away or been
    removed is inf, and one that was too stiff to follow is NaN.
    """

    substep_share = 0.15
    """Of the shortest time scale, that a substep of noise may take. A linear model's deviation is then 0.4% off."""

    def __init__(
        self,
        field: Field,
        points: np.ndarray,
        norm: ErrorNorm,
        weights: np.ndarray | None = None,
        poll: Poll = no_poll,
        time: float = 0.0,
    ) -> None:
        self.time, self.weights = time, np.ones(points.shape[1]) if weights is None else weights
        self._field, self._norm, self._poll, self._modes = field.smoothed(_JUMP_WIDTH), norm, poll, len(points)
        self._state, self._steps = np.array(points, dtype=float), np.full(points.shape[1], np.inf)
        self._rates: Rates = self._field.rates
        self._has_waves = False
        self.stepper: Callable[[np.ndarray, np.ndarray, float, float], None] | None = None
        """If set, it stands in for ``Integrator.integrate`` and the norm, with its own control of the error."""

    @property
    def points(self) -> np.ndarray:
        """A view, in the model's variables."""
        return self._state[: self._modes]

    @property
    def carried(self) -> np.ndarray:
        """A view of the rows that `carry_divergence` or `carry_waves` added."""
        return self._state[self._modes :]

    def carry_divergence(self, widths: np.ndarray) -> None:
        """Add a row for the integral of div f. ``widths`` are lengths over which the field is smooth."""
        self._state, self._rates = np.vstack([self.points, 0 * self.weights]), self._field.with_divergence(widths)

    def carry_waves(self, waves: np.ndarray, widths: np.ndarray) -> None:
        """Add a wavevector (N, n) to each point, which the flow turns and stretches: k' = -(Df)^T k."""
        self._state, self._rates = np.vstack([self.points, waves]), self._field.with_waves(widths)
        self._has_waves = True

    def advance(self, time: float) -> None:
        """To a time that the norm's frame has reached."""
        self._integrate(time, None, self._rates)

    def advance_by(self, rates: Rates, time: float) -> None:
        """With these in place of the field and any noise."""
        self._integrate(time, None, rates)

    def longest_substep(self) -> float:
        """That its noise allows."""
        return math.inf

    def next_stop(self, time: float, shortest: float = 0.0) -> float:
        """Where a stretch towards this time should end. Noise needs short ones."""
        return time

    def step_to(self, stop: float) -> None:
        """In one stretch."""
        self.advance(stop)

    def remove(self, which: np.ndarray) -> None:
        self._state[:, which] = np.inf

    def replace_points(self, points: np.ndarray, weights: np.ndarray) -> None:
        """Of one that carries nothing. Earlier views are then stale."""
        self._state, self._steps, self.weights = np.array(points), np.full(len(weights), np.inf), weights

    def _integrate(self, time: float, norm: LocalNorm | None, rates: Rates) -> None:
        """By default, in the norm of that time."""
        if self.stepper:
            self.stepper(self._state, self._steps, self.time, time)
        else:
            field, norm = self._field, replace(norm or self._norm.at(time), has_waves=self._has_waves)
            kind: Any = CompiledDormandPrince if isinstance(rates, CompiledRates) else DormandPrince
            integrator = kind(rates, field.takes_one_time, self._poll, field.longest_step, breaks=field.breaks)
            integrator.integrate(self._state, self._steps, self.time, time, norm)
        self.time = time
