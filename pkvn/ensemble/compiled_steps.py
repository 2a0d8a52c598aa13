"""The control of the steps, with a method and the field, as one piece of machine code.

A few vectors of points cross the whole interval together, so their stages never leave the first-level cache.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.integrator import ErrorSize, Integrator
from pkvn.ensemble.step_control import GONE, has_passed, step_factor, step_taken
from pkvn.models.compiled import emitted
from pkvn.models.expression import Node
from pkvn.runtime.jit.buffers import aligned
from pkvn.runtime.jit.builder import Kernel, Operand, Value

_SLOTS = 12  # for each variable: the stages, of which the last may hold a trial point instead
_MOST_OPERATIONS = 4000  # times lanes; a wider vector hides each stage's latency, but takes longer to compile
_ATTEMPTS_BETWEEN_POLLS = 2**25  # of all points: under a second
_STALL_ATTEMPTS = 64  # in which a stalled point stays
_STALL_ERRORS = 1e3  # within this many of a step's errors, where a smooth path goes further in one step
_STALL_SHARE = 1e-5  # and adds no more than this to its time


@dataclass(frozen=True)
class Allowance:
    """The error that a step may have along each variable is ``absolute + relative |a|``."""

    absolute: np.ndarray
    relative: float

    def __call__(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        """As an ``ErrorSize``, but NaN if a step has overflowed."""
        excess = (np.abs(error) / (self.absolute[:, None] + self.relative * np.abs(state))).max(axis=0)
        return np.asarray(excess + 0 * (excess + state.sum(axis=0)))


class StepKernel(NamedTuple):
    function: Callable[..., float]
    """Of the rows, the settings, a scratch array, the rows' length and the most attempts. A point that has met a
    singularity is left with a negative time."""
    lanes: int


@dataclass(frozen=True)
class CompiledIntegrator(Integrator):
    """Forwards only, and within an `Allowance`."""

    kernel: StepKernel = field(kw_only=True)
    is_implicit: bool = field(kw_only=True)
    """Stiffness then stalls no point. One that is stalled all the same chatters about a pole, and is given up."""

    def _batch(self, rows: int) -> int:
        return max(self.kernel.lanes, _ATTEMPTS_BETWEEN_POLLS // self.most_attempts)

    def _integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None:
        assert isinstance(size, Allowance)
        self.poll()
        (modes, count), span, (function, lanes) = state.shape, stop - start, self.kernel
        rows = np.zeros((modes + 2, count + -count % lanes))  # the points, their steps and their times left
        rows[:modes, :count], rows[modes, :count], rows[-1, :count] = state, steps, span * np.isfinite(state[0])
        settings = stop, *self.breaks.within(start, stop), self.longest_step, self.shortest_step * span, size.relative
        numbers, scratch = np.concatenate([size.absolute, settings]), aligned(_SLOTS * modes * lanes)
        attempt = partial(function, rows.ctypes.data, numbers.ctypes.data, scratch.ctypes.data, rows.shape[1])
        attempt(half := max(1, self._attempts_over(span) // 2))
        if (rows[-1] > 0).any():
            before = rows.copy()
            attempt(half)
            if self.is_implicit and half >= _STALL_ATTEMPTS:
                has_stayed = size(rows[:modes] - before[:modes], rows[:modes]) < _STALL_ERRORS
                rows[-1, has_stayed & (before[-1] - rows[-1] < _STALL_SHARE * (span - rows[-1])) & (rows[-1] > 0)] = (
                    GONE
                )
        state[...], steps[...], left = rows[:modes, :count], rows[modes, :count], rows[-1, :count]
        if left.any():
            state[:, left > 0], state[:, left < 0] = np.nan, np.inf


@dataclass(frozen=True)
class Stages:
    """What a method builds one attempt from. Each value is a vector of points."""

    k: Kernel
    point: list[Value]
    time: Value
    step: Value
    _scratch: Value
    _limits: tuple[Value, Value]

    def rates(self, formulas: Sequence[Node], point: Sequence[Value], share: Operand) -> list[Value]:
        """At this share of the step."""
        k, (earliest, latest) = self.k, self._limits
        time = k.least(k.most(k.add(self.time, k.mul(self.step, share)), earliest), latest)
        return emitted(k, formulas, point.__getitem__, lambda: time)

    def entry(self, table: np.ndarray, index: Value) -> Value:
        return self.k.read(self.k.at(self.k.address(table.ctypes.data), index))

    def blend(self, table: np.ndarray, row: Operand, stages: Operand) -> list[Value]:
        """Of the first stages, with the weights in a row of a table. The first always takes part."""
        k, count = self.k, self.k.select(">", stages, 0, stages, 1)
        weights = k.at(k.address(table.ctypes.data), k.mul(row, table.shape[-1]))
        return k.summed(count, lambda r: [k.mul(k.read(k.at(weights, r)), value) for value in self.kept(r)])

    def keep(self, values: Sequence[Value], slot: Operand = _SLOTS - 1) -> None:
        for mode, value in enumerate(values):
            self.k.write(self._place(slot, mode), value)

    def kept(self, slot: Operand = _SLOTS - 1) -> list[Value]:
        return [self.k.fetch(self._place(slot, mode)) for mode in range(len(self.point))]

    def _place(self, slot: Operand, mode: int) -> Value:
        k = self.k
        return k.at(k.at(self._scratch, mode * k.lanes), k.mul(slot, len(self.point) * k.lanes))


def compile_steps(
    modes: int, operations: float, order: int, attempt: Callable[[Stages], tuple[list[Value], list[Value]]]
) -> StepKernel:
    """``attempt`` gives the new point and its error, in about this many operations. That error's order is 4 or 8."""
    lanes = next((lanes for lanes in (16, 8) if lanes * operations <= _MOST_OPERATIONS), 4)
    k = Kernel("ptr", "ptr", "ptr", "i64", "i64", lanes=lanes)
    rows, settings, scratch, count, attempts = k.parameters
    *absolute, stop, earliest, latest, longest, shortest, relative = (
        k.splat(k.read(k.at(settings, index))) for index in range(modes + 6)
    )

    def share(error: Value, bound: Value, value: Value) -> Value:
        return k.div(k.intrinsic("fabs", error), k.add(bound, k.mul(relative, k.intrinsic("fabs", value))))

    with k.loop(0, count, lanes) as first:
        *points, steps, lefts = (k.at(rows, k.add(k.mul(count, row), first)) for row in range(modes + 2))
        with k.loop(0, attempts, wanted=(going := k.variable(1.0))):
            left, step = k.fetch(lefts), k.fetch(steps)
            taken = step_taken(k, left, step, longest)
            stages = Stages(k, list(map(k.fetch, points)), k.sub(stop, left), taken, scratch, (earliest, latest))
            stages.keep([k.zero] * modes, 0)  # the first stage takes none of this, which must still be a number
            trial, errors = attempt(stages)
            shares = list(map(share, errors, absolute, trial))
            overflow = k.mul(k.zero, k.total([*shares, *trial]))
            excess = k.add(reduce(k.most, shares), overflow)
            passed = has_passed(k, left, excess)
            factor = step_factor(k, excess, (order.bit_length() - 1,))
            for point, before, value in zip(points, stages.point, trial):
                k.write(point, k.select(">", passed, k.zero, value, before))
            k.write(steps, step := k.select(">", left, k.zero, k.mul(taken, factor), step))
            left = k.sub(left, k.mul(passed, taken))
            left = k.select(">", left, k.zero, k.select("<", step, k.least(shortest, taken), k.splat(GONE), left), left)
            k.write(lefts, left)
            k.write(going, k.across(k.most(k.zero, left)))
    return StepKernel(k.compile(), lanes)
