"""``DormandPrince`` within a ``LocalNorm``, as machine code, for rates that are machine code too.

It calls the rates and reads its sizes as data, so one short compilation serves every ensemble of a process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pkvn.ensemble import error_norm, integrator
from pkvn.ensemble.error_norm import LocalNorm
from pkvn.ensemble.integrator import ERROR, NODES, TABLEAU, ErrorSize, Integrator
from pkvn.ensemble.step_control import GONE, has_passed, step_factor, step_taken
from pkvn.models.compiled import CompiledRates
from pkvn.runtime.jit.buffers import aligned
from pkvn.runtime.jit.builder import Kernel, Operand, Value

_LANES = 8  # two vectors; more hide little more latency, and take longer to compile
_TRIAL, _ERROR, _TIMES = range(len(NODES), len(NODES) + 3)  # places in the scratch, after the stages
_ATTEMPTS_BETWEEN_POLLS = 64
_FIFTH = 3, 4, 6  # as 1/8 + 1/16 + 1/64


@dataclass(frozen=True)
class CompiledDormandPrince(Integrator):
    rates: CompiledRates

    def _integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None:
        assert isinstance(size, LocalNorm)
        span, modes = abs(stop - start), len(size.origin)
        if not len(active := np.flatnonzero(np.isfinite(state[0]) & (span > 0))):
            return
        count, height = len(active), max(len(state), modes + 1)  # no loop may be empty, so something is carried
        rows = np.zeros((height + 3, count + -count % _LANES))  # the state, its steps, those at first, the times left
        rows[: len(state), :count], rows[-3:-1, :count], rows[-1, :count] = state[:, active], steps[active], span
        limits = *self.breaks.within(start, stop), self.longest_step, self.shortest_step * span
        numbers = np.array([stop, np.sign(stop - start), span, *limits, size.tolerance])
        tables, scratch = _tables(size, height - modes), aligned((_TIMES + 1) * height * _LANES)
        arguments = self.rates.address, *(each.ctypes.data for each in (rows, numbers, tables, scratch)), modes, height
        for left in range(self._attempts_over(span), 0, -_ATTEMPTS_BETWEEN_POLLS):
            for _ in range(int(_kernel()(*arguments, rows.shape[1], min(left, _ATTEMPTS_BETWEEN_POLLS)))):
                self.poll()
            if not (rows[-1] > 0).any():
                break
        found, lefts = rows[: len(state), :count], rows[-1, :count]
        if lefts.any():
            found[:, lefts > 0], found[:, lefts == GONE] = np.nan, np.inf
        state[:, active], steps[active] = found, rows[-3, :count]


def _tables(norm: LocalNorm, carried: int) -> np.ndarray:
    """The origin, the domain's middles and inverse half-widths, and the matrices for the points and what they carry."""
    middles, scales = np.zeros((2, len(norm.origin)))
    if norm.domain is not None:
        middles, scales = norm.domain.mean(axis=1), 2 / np.ptp(norm.domain, axis=1)
    of_carried = norm.unit.T if norm.has_waves else np.eye(carried)
    return np.concatenate([norm.origin.ravel(), middles, scales, norm.inverse.ravel(), of_carried.ravel()])


@cache
def _kernel() -> Callable[..., float]:
    return _KernelWriter().compile()


class _KernelWriter:
    """The function returns the most attempts that any point took."""

    def __init__(self) -> None:
        k = self.k = Kernel(*["ptr"] * 5, *["i64"] * 4, lanes=_LANES)
        self.rates, self.rows, numbers, self.tables, self.scratch, *sizes = k.parameters
        self.modes, self.height, self.count, self.attempts = sizes
        self.stop, self.sense, self.span, self.earliest, self.latest, self.longest, self.shortest, self.tolerance = (
            k.splat(k.read(k.at(numbers, index))) for index in range(8)
        )
        self.one, self.infinite = k.splat(1.0), k.splat(np.inf)

    def compile(self) -> Callable[..., float]:
        k, most = self.k, self.k.variable(0.0)
        with k.loop(0, self.count, _LANES) as self.first:
            lefts = self.row(k.add(self.height, 2))
            with k.loop(0, self.height) as row:
                k.write(self.place(_TRIAL, row), k.fetch(self.row(row)))
            self.evaluate(0, k.sub(self.stop, k.mul(self.sense, k.fetch(lefts))))
            with k.loop(0, self.attempts, wanted=(going := k.variable(1.0))) as attempt:
                k.write(lefts, left := self.attempt(k.fetch(lefts)))
                k.write(going, k.across(k.most(k.zero, left)))
                k.write(most, k.most(k.current(most, "double"), k.as_double(k.add(attempt, 1))))
        return k.compile(k.current(most, "double"))

    def attempt(self, left: Value) -> Value:
        """As one turn of ``EmbeddedPair._integrate``. Returns the time that is then left."""
        k, steps = self.k, self.row(self.height)
        step, first_step = k.fetch(steps), k.fetch(self.row(k.add(self.height, 1)))
        taken = step_taken(k, left, step, self.longest)
        self.take_stages(k.sub(self.stop, k.mul(self.sense, left)), k.mul(self.sense, taken))
        excess = self.excess()
        passed = has_passed(k, left, excess)
        with k.loop(0, self.height) as row:  # the last stage is the next step's first
            for kept, new in ((self.row(row), _TRIAL), (self.place(0, row), len(NODES) - 1)):
                k.write(kept, k.select(">", passed, k.zero, k.fetch(self.place(new, row)), k.fetch(kept)))
        following = k.mul(taken, step_factor(k, excess, _FIFTH))
        k.write(steps, k.select(">", left, k.zero, following, step))
        after, gone = k.sub(left, k.mul(passed, taken)), k.splat(GONE)
        if_begun = k.select("<", left, self.span, gone, k.select("<", first_step, self.infinite, gone, after))
        if_far = k.select("<", taken, k.mul(integrator.RUNAWAY_STEP, self.span), if_begun, after)
        after = k.select("==", excess, self.infinite, if_far, after)
        return k.select(">", left, k.zero, k.select("<", following, k.least(self.shortest, taken), gone, after), left)

    def take_stages(self, time: Value, step: Value) -> None:
        k = self.k

        def blend(table: np.ndarray, first: Operand, stages: Operand, row: Value) -> Value:
            weights = k.at(k.address(table.ctypes.data), first)
            return k.summed(stages, lambda s: [k.mul(k.read(k.at(weights, s)), k.fetch(self.place(s, row)))])[0]

        with k.loop(1, len(NODES)) as stage:
            with k.loop(0, self.height) as row:
                slope = blend(TABLEAU, k.mul(stage, len(NODES)), stage, row)
                k.write(self.place(_TRIAL, row), k.add(k.fetch(self.row(row)), k.mul(step, slope)))
            self.evaluate(stage, k.add(time, k.mul(step, k.read(k.at(k.address(NODES.ctypes.data), stage)))))
        with k.loop(0, self.height) as row:
            k.write(self.place(_ERROR, row), k.mul(step, blend(ERROR, 0, len(NODES), row)))

    def evaluate(self, stage: Operand, time: Value) -> None:
        k, times = self.k, self.place(_TIMES, 0)
        k.write(times, k.least(k.most(time, self.earliest), self.latest))
        k.call(self.rates, self.place(_TRIAL, 0), times, self.place(stage, 0), _LANES)

    def excess(self) -> Value:
        """As ``LocalNorm`` has it."""
        k, modes, one = self.k, self.modes, self.one
        origin, middles, scales, inverse = (k.at(self.tables, k.mul(modes, index)) for index in range(4))
        of_carried, carried = k.at(inverse, k.mul(modes, modes)), k.sub(self.height, modes)

        def value(place: int, first: Operand = 0) -> Callable[[Value], Value]:
            return lambda j: k.fetch(self.place(place, k.add(first, j)))

        def offset(table: Value) -> Callable[[Value], Value]:
            return lambda j: k.sub(value(_TRIAL)(j), k.read(k.at(table, j)))

        def length(matrix: Value, size: Value, vector: Callable[[Value], Value]) -> Value:
            def entry(i: Value) -> Value:
                weights = k.at(matrix, k.mul(i, size))
                return k.summed(size, lambda j: [k.mul(k.read(k.at(weights, j)), vector(j))])[0]

            return self.largest(size, entry)

        error, size = (length(of_carried, carried, value(place, modes)) for place in (_ERROR, _TRIAL))
        error = self.larger(length(inverse, modes, value(_ERROR)), k.div(error, k.add(one, size)))
        distance = length(inverse, modes, offset(origin))
        excess = k.div(error, k.mul(self.tolerance, k.add(one, k.mul(error_norm.RELATIVE, distance))))
        excess = k.select(">", distance, k.splat(error_norm.FARTHEST), self.infinite, excess)
        outside = self.largest(modes, lambda j: k.mul(offset(middles)(j), k.read(k.at(scales, j))))
        excess = k.div(excess, k.most(one, k.mul(error_norm.LOOSER, k.sub(outside, error_norm.NEAR))))
        return k.select(">", outside, k.splat(error_norm.RUNAWAY), self.infinite, excess)

    def largest(self, count: Value, entry: Callable[[Value], Value]) -> Value:
        k, found = self.k, self.k.variable(self.k.zero)
        with k.loop(0, count) as index:
            size = k.intrinsic("fabs", entry(index))
            k.write(found, self.larger(k.fetch(found), size))
        return k.fetch(found)

    def larger(self, a: Value, b: Value) -> Value:
        """NaN if either is."""
        return self.k.select("==", b, b, self.k.most(a, b), b)

    def row(self, index: Operand) -> Value:
        return self.k.at(self.rows, self.k.add(self.k.mul(self.count, index), self.first))

    def place(self, slot: Operand, row: Operand) -> Value:
        k = self.k
        return k.at(self.scratch, k.mul(k.add(k.mul(self.height, slot), row), _LANES))
