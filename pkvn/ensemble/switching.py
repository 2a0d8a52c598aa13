"""Steps for trajectories that may be stiff, with errors that are small against the ensemble's own present spread.

The explicit and the implicit method take turns at each interval, with more attempts each time, until every point has
crossed it. That needs no guess at stiffness, and costs a small multiple of the better method.
"""

from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from pkvn.ensemble.compiled_methods import explicit_kernel, implicit_kernel
from pkvn.ensemble.compiled_steps import Allowance, CompiledIntegrator, StepKernel
from pkvn.ensemble.integrator import DormandPrince, Integrator, Poll
from pkvn.ensemble.rosenbrock import Rosenbrock
from pkvn.ensemble.trajectories import THIN_JUMP
from pkvn.models.field import Field

_FIRST_ATTEMPTS = 32  # explicit ones, which double at each turn
_MOST_ATTEMPTS = 2**22
_FEWER = 8  # times, with which the next interval begins, so that the other method gets its chance again
_ROOM = 4  # times the attempts that one ensemble needed, for the next
_IMPLICIT_COST = 2  # of an attempt, in explicit ones
_NUMPY_COST = 16  # of an attempt, in compiled ones
_IMPLICIT_SLACK = 10.0  # times the tolerance, as its estimate is of a lower order
_SHORTEST_STEP = 1e-18  # of an interval, as a stiff start needs
RELATIVE = 1e-3  # of a variable's size, added to its spread
_FADED = 1e-6  # of the largest size that a variable has had, below which its spread no longer counts
_FROM_ZERO = 1e-8  # likewise, of the largest variable, for one that starts at exactly 0 and may hold only rounding
_SPREAD_POINTS = 16


class Turn(NamedTuple):
    is_implicit: bool = False
    attempts: int = _FIRST_ATTEMPTS


class Methods:
    """Both, for one field. The implicit one is compiled only if it is needed."""

    def __init__(self, field: Field, poll: Poll) -> None:
        self._field, self._poll, self._has_time = field.smoothed(THIN_JUMP), poll, field.has_time
        self._explicit = explicit_kernel(self._field.components)

    def integrator(self, turn: Turn, widths: np.ndarray) -> Integrator:
        """The implicit one gets as many attempts as cost the same."""
        field, attempts, kernel = self._field, turn.attempts, self._implicit if turn.is_implicit else self._explicit
        if turn.is_implicit:
            attempts //= _IMPLICIT_COST * (_NUMPY_COST if self._explicit and not kernel else 1)
        in_lockstep = bool(field.function) and self._has_time
        settings: Any = field, in_lockstep, self._poll, field.longest_step, attempts, field.breaks, _SHORTEST_STEP
        if kernel:
            return CompiledIntegrator(*settings, kernel=kernel)
        return (
            Rosenbrock(*settings, widths=widths, has_time=self._has_time)
            if turn.is_implicit
            else DormandPrince(*settings)
        )

    @cached_property
    def _implicit(self) -> StepKernel | None:
        return implicit_kernel(self._field.components)


class SwitchingStepper:
    """For ``Ensemble.stepper``. A point that neither method can follow becomes NaN."""

    def __init__(self, methods: Methods, tolerance: float, turns: dict[float, Turn]) -> None:
        """``turns`` has, by an interval's start, the one with which to begin. It adds those that it had to find."""
        self._methods, self._tolerance, self._turns = methods, tolerance, turns
        self._turn, self._least = Turn(), np.zeros(0)

    def __call__(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float) -> None:
        fewer = Turn(self._turn.is_implicit, max(_FIRST_ATTEMPTS, self._turn.attempts // _FEWER))
        widths, before, first = self._widths(state), state.copy(), self._turns.get(start, fewer)
        pending, most = np.flatnonzero(np.isfinite(state[0])), 0
        for index in count():
            turn = Turn(first.is_implicit ^ bool(index % 2), first.attempts << index)
            if not len(pending) or turn.attempts > max(_MOST_ATTEMPTS, 2 * first.attempts):
                break
            is_whole = len(pending) == len(steps) and not index
            points, lengths = (state, steps) if is_whole else (before[:, pending], steps[pending])
            tolerance = self._tolerance * (_IMPLICIT_SLACK if turn.is_implicit else 1)
            allowance = Allowance(tolerance * widths, max(tolerance * RELATIVE, 1e-15))
            self._methods.integrator(turn, widths).integrate(points, lengths, start, stop, allowance)
            if not is_whole:
                state[:, pending], steps[pending] = points, lengths
            if (crossed := np.isfinite(points[0]).sum()) > most:
                self._turn, most = turn, crossed
            pending = pending[np.isnan(points[0])]
        self._turns.setdefault(start, Turn(self._turn.is_implicit, _ROOM * self._turn.attempts))

    def _widths(self, state: np.ndarray) -> np.ndarray:
        """From the quartiles of a few points, which a path that runs away does not move."""
        few = np.sort(state[:, :_SPREAD_POINTS], axis=1)
        quartiles = few.take([few.shape[1] // 4, -1 - few.shape[1] // 4], axis=1)
        low, high = np.where(np.isfinite(quartiles), quartiles, 0.0).T
        sizes = np.maximum(np.abs(low), np.abs(high))
        if not len(self._least):
            self._least = np.where(sizes > 0, 0.0, _FROM_ZERO * (sizes.max() or 1.0))
        self._least = np.maximum(self._least, _FADED * sizes)
        return np.maximum(high - low, self._least)
