"""Dormand and Prince's pair with its control of the steps and the field, as one piece of machine code.

A few vectors of points cross the whole interval together, so their stages never leave the first-level cache.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, reduce

import numpy as np

from pkvn.ensemble.integrator import ERROR, LEAST_FACTOR, MOST_FACTOR, NODES, ROWS, SAFETY, DormandPrince, ErrorSize
from pkvn.models.compiled import emitted
from pkvn.models.expression import Node
from pkvn.runtime.jit.builder import Kernel, Value

_TABLEAU = np.array([np.pad(row, (0, len(NODES) - len(row))) for row in (np.zeros(1), *ROWS)])
_NODES = np.array(NODES, float)
_MOST_OPERATIONS = 4000  # times lanes; a wider vector hides each stage's latency, but takes longer to compile
_ATTEMPTS_BETWEEN_POLLS = 2**25  # of all points: under a second


@dataclass(frozen=True)
class Allowance:
    """The error that a step may have along each variable is ``absolute + relative |a|``."""

    absolute: np.ndarray
    relative: float

    def __call__(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        """As an ``ErrorSize``, but NaN if a step has overflowed."""
        excess = (np.abs(error) / (self.absolute[:, None] + self.relative * np.abs(state))).max(axis=0)
        return np.asarray(excess + 0 * (excess + state.sum(axis=0)))


@dataclass(frozen=True)
class CompiledDormandPrince(DormandPrince):
    """Forwards only, and within an `Allowance`."""

    kernel: "PairKernel" = field(kw_only=True)

    def _batch(self, rows: int) -> int:
        return max(self.kernel.lanes, _ATTEMPTS_BETWEEN_POLLS // self.most_attempts)

    def _integrate(self, state: np.ndarray, steps: np.ndarray, start: float, stop: float, size: ErrorSize) -> None:
        assert isinstance(size, Allowance)
        self.poll()
        (modes, count), span, kernel = state.shape, stop - start, self.kernel
        rows = np.zeros((modes + 2, count + -count % kernel.lanes))  # the points, their steps and their times left
        rows[:modes, :count], rows[modes, :count], rows[-1, :count] = state, steps, span * np.isfinite(state[0])
        settings = stop, *self.breaks.within(start, stop), self.longest_step, self.shortest_step * span, size.relative
        arrays = rows, np.append(size.absolute, settings), np.empty((len(NODES) + 1) * modes * kernel.lanes)
        attempts = self.most_attempts + int(span / self.longest_step)
        kernel.function(*(array.ctypes.data for array in arrays), rows.shape[1], attempts)
        state[...], steps[...], left = rows[:modes, :count], rows[modes, :count], rows[-1, :count]
        if left.any():
            state[:, left > 0], state[:, left < 0] = np.nan, np.inf


@dataclass(frozen=True)
class PairKernel:
    function: Callable[..., float]
    """Of the rows, the settings, a scratch array, the rows' length and the most attempts. A point that has met a
    singularity is left with a negative time."""
    lanes: int


@lru_cache(maxsize=4)
def pair_kernel(formulas: tuple[Node, ...]) -> PairKernel:
    modes, operations = len(formulas), sum(formula.size + 2 * len(NODES) for formula in formulas)
    lanes = next((lanes for lanes in (16, 8) if lanes * operations <= _MOST_OPERATIONS), 4)
    k = Kernel("ptr", "ptr", "ptr", "i64", "i64", lanes=lanes)
    rows, settings, scratch, count, attempts = k.parameters
    *absolute, stop, earliest, latest, longest, shortest, relative = (
        k.splat(k.read(k.at(settings, index))) for index in range(modes + 6)
    )
    one = k.splat(1.0)

    def slope(stage: Value | int, mode: int) -> Value:
        """The slot after the last stage's holds the trial point."""
        return k.at(k.at(scratch, mode * lanes), k.mul(stage, modes * lanes))

    def blend(weights: Value, stages: Value | int) -> list[Value]:
        return k.summed(stages, lambda r: [k.mul(k.read(k.at(weights, r)), k.fetch(slope(r, j))) for j in range(modes)])

    def least(a: Value, b: Value) -> Value:
        return k.select("<", b, a, b, a)

    def most(a: Value, b: Value) -> Value:
        return k.select(">", b, a, b, a)

    with k.loop(0, count, lanes) as first:
        *points, steps, lefts = (k.at(rows, k.add(k.mul(count, row), first)) for row in range(modes + 2))
        for mode in range(modes):  # the first stage takes none of this, which must still be a number
            k.write(slope(0, mode), k.zero)
        with k.loop(0, attempts, wanted=(going := k.variable(1.0))):
            left, step = k.fetch(lefts), k.fetch(steps)
            taken = k.div(left, most(one, k.intrinsic("ceil", k.div(left, least(step, longest)))))
            with k.loop(0, len(NODES)) as stage:
                sums = blend(
                    k.at(k.address(_TABLEAU.ctypes.data), k.mul(stage, len(NODES))), k.select(">", stage, 0, stage, 1)
                )
                trial = [k.add(k.fetch(point), k.mul(taken, total)) for point, total in zip(points, sums)]
                time = k.add(k.sub(stop, left), k.mul(taken, k.read(k.at(k.address(_NODES.ctypes.data), stage))))
                rates = emitted(k, formulas, trial.__getitem__, lambda: least(most(time, earliest), latest))
                for mode in range(modes):
                    k.write(slope(stage, mode), rates[mode])
                    k.write(slope(len(NODES), mode), trial[mode])
            errors = blend(k.address(ERROR.ctypes.data), len(NODES))
            trial = [k.fetch(slope(len(NODES), mode)) for mode in range(modes)]
            shares = [
                k.div(k.intrinsic("fabs", error), k.add(bound, k.mul(relative, k.intrinsic("fabs", value))))
                for error, bound, value in zip(errors, absolute, trial)
            ]
            excess = k.add(k.mul(taken, reduce(most, shares)), k.mul(k.zero, k.total([*shares, *trial])))
            factor = least(
                most(k.splat(LEAST_FACTOR), k.mul(SAFETY, _inverse_fifth_root(k, excess))), k.splat(MOST_FACTOR)
            )
            passed = k.select(">", left, k.zero, k.select("<=", excess, one, one, k.zero), k.zero)
            for point, value in zip(points, trial):
                k.write(point, k.select(">", passed, k.zero, value, k.fetch(point)))
            k.write(steps, step := k.select(">", left, k.zero, k.mul(taken, factor), step))
            left = k.sub(left, k.mul(passed, taken))
            k.write(
                lefts, left := k.select(">", left, k.zero, k.select("<", step, shortest, k.splat(-1.0), left), left)
            )
            k.write(going, k.across(most(k.zero, left)))
    return PairKernel(k.compile(), lanes)


def _inverse_fifth_root(k: Kernel, value: Value) -> Value:
    """Nearly: the power -3/16 takes only square roots, where pow() would cost more than the rest of a step."""
    fourth = k.intrinsic("sqrt", k.intrinsic("sqrt", k.add(value, 1e-30)))
    return k.div(k.intrinsic("sqrt", k.intrinsic("sqrt", fourth)), fourth)
