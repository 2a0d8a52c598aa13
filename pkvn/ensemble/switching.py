"""Steps for trajectories that may be stiff, with errors that are small against the ensemble's own present spread.

The explicit and the implicit method take turns at each interval, with more attempts each time, until every point has
crossed it. That needs no guess at stiffness, and costs a small multiple of the better method.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from pkvn.ensemble.compiled_methods import explicit_kernel, implicit_kernel
from pkvn.ensemble.compiled_steps import Allowance, CompiledIntegrator, StepKernel
from pkvn.ensemble.integrator import DormandPrince, Integrator, Poll
from pkvn.ensemble.rosenbrock import Rosenbrock
from pkvn.ensemble.scales import Scales
from pkvn.models.expression import COMPARISONS, Node, combine, number, walk
from pkvn.models.field import Field

_FIRST_ATTEMPTS = 32  # explicit ones, which double at each turn
_MOST_ATTEMPTS = 2**24
_FEWER = 8  # times, with which the next interval begins, so that the other method gets its chance again
_ROOM = 4  # times the attempts that one ensemble needed, for the next
_IMPLICIT_COST = 2  # of an attempt, in explicit ones
_NUMPY_COST = 16  # of an attempt, in compiled ones
_IMPLICIT_SLACK = 10.0  # times the tolerance, as its estimate is of a lower order
_SHORTEST_STEP = 1e-18  # of an interval, as a stiff start needs
RELATIVE = 1e-3  # of a variable's size, added to its spread
_JUMP_WIDTH = 1e3  # tolerances, over which a jump is spread so that a path can slide along it
_NOISY_JUMP_WIDTH = 1e-6  # of the start's width, as no finer run then checks it


class Turn(NamedTuple):
    is_implicit: bool = False
    attempts: int = _FIRST_ATTEMPTS


class Methods:
    """Both, for one field. Each is compiled when it is first needed."""

    def __init__(self, field: Field, poll: Poll) -> None:
        self.field, self._poll, self._has_time = field, poll, field.has_time
        self.watched = _with_switches(field)
        self._smoothed, self._kernel = cache(self.watched.smoothed), cache(self._compile)

    def integrator(self, turn: Turn, widths: np.ndarray, jump_width: float) -> Integrator | None:
        """The implicit one gets as many attempts as cost the same. None if they would take too long."""
        field, attempts = self._smoothed(jump_width), turn.attempts
        kernel, is_compiled = self._kernel(turn.is_implicit, jump_width), bool(self._kernel(False, jump_width))
        if attempts > _MOST_ATTEMPTS // (1 if is_compiled else _NUMPY_COST):
            return None
        if turn.is_implicit:
            attempts //= _IMPLICIT_COST * (_NUMPY_COST if is_compiled and not kernel else 1)
        in_lockstep = field.takes_one_time
        settings: Any = field, in_lockstep, self._poll, field.longest_step, attempts, field.breaks, _SHORTEST_STEP
        if kernel:
            return CompiledIntegrator(*settings, kernel=kernel, is_implicit=turn.is_implicit)
        return (
            Rosenbrock(*settings, widths=widths, has_time=self._has_time)
            if turn.is_implicit
            else DormandPrince(*settings)
        )

    def _compile(self, is_implicit: bool, jump_width: float) -> StepKernel | None:
        return (implicit_kernel if is_implicit else explicit_kernel)(self._smoothed(jump_width).components)


def _with_switches(field: Field) -> Field:
    """With a last variable that integrates its switches of the state, if it has any.

    The steps then close in on each, and so cannot stride over a narrow window between two.
    """
    is_switch = (node for node in walk(field.components) if node.axes and (node.op in COMPARISONS or node.op == "sign"))
    if field.function or not (switches := dict.fromkeys(is_switch)):
        return field
    terms = [Node("*", (number(math.sqrt(2 + index)), each)) for index, each in enumerate(switches)]  # none cancel
    return replace(field, names=(*field.names, ""), components=(*field.components, combine("+", terms)))


class SwitchingStepper:
    """For ``Ensemble.stepper``. A point that neither method can follow becomes NaN."""

    def __init__(self, methods: Methods, tolerance: float, turns: dict[float, Turn]) -> None:
        """``turns`` has, by an interval's start, the one with which to begin. It adds those that it had to find."""
        self._methods, self._tolerance, self._turns = methods, tolerance, turns
        self._turn, self.scales = Turn(), Scales(methods.field)
        self._jump_width = _NOISY_JUMP_WIDTH if methods.field.noise else _JUMP_WIDTH * tolerance

    def __call__(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float) -> None:
        widths = self.scales.widths(state, start, stop)
        if self._methods.watched is self._methods.field:
            self._cross(state, steps, start, stop, widths)
            return
        longer = np.vstack([state, np.zeros(len(steps))])
        self._cross(longer, steps, start, stop, np.append(widths, stop - start))
        state[...] = longer[:-1]

    def _cross(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, widths: np.ndarray) -> None:
        fewer = Turn(self._turn.is_implicit, max(_FIRST_ATTEMPTS, self._turn.attempts // _FEWER))
        before, first = state.copy(), self._turns.get(start, fewer)
        pending, most = np.flatnonzero(np.isfinite(state[0])), 0
        for index in count():
            turn = Turn(first.is_implicit ^ bool(index % 2), first.attempts << index)
            if not (len(pending) and (integrator := self._methods.integrator(turn, widths, self._jump_width))):
                break
            is_whole = len(pending) == len(steps) and not index
            points, lengths = (state, steps) if is_whole else (before[:, pending], steps[pending])
            tolerance = self._tolerance * (_IMPLICIT_SLACK if turn.is_implicit else 1)
            allowance = Allowance(tolerance * widths, max(tolerance * RELATIVE, 1e-15))
            integrator.integrate(points, lengths, start, stop, allowance)
            if not is_whole:
                state[:, pending], steps[pending] = points, lengths
            if (crossed := np.isfinite(points[0]).sum()) > most:
                self._turn, most = turn, crossed
            pending = pending[np.isnan(points[0])]
        roomy = min(_ROOM * self._turn.attempts, max(self._turn.attempts, _MOST_ATTEMPTS // _NUMPY_COST))
        self._turns.setdefault(start, Turn(self._turn.is_implicit, roomy))
