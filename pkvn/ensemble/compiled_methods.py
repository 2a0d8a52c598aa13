"""The explicit and the implicit method as machine code. Each gives None for a field that is not compiled."""

from functools import cache, lru_cache

import numpy as np

from pkvn.ensemble import rosenbrock
from pkvn.ensemble.compiled_steps import Stages, StepKernel, compile_steps
from pkvn.models.compiled import is_compiled
from pkvn.models.differentiation import derivative
from pkvn.models.expression import Node
from pkvn.runtime.jit.builder import Kernel, Value

Matrix = dict[tuple[int, int], Value]
"""Its entries that may not be zero."""
_STAGE_OPERATIONS = 14  # for each variable, besides the field's
_MOST_IMPLICIT_MODES = 30  # whose factors take a few seconds to compile if they are dense


@lru_cache(maxsize=4)
def explicit_kernel(formulas: tuple[Node, ...]) -> StepKernel | None:
    """Dormand and Prince's pair of order 8, which takes under half the stages of the lower one at these tolerances."""
    nodes, tableau, estimates = _eighth_order()

    def attempt(s: Stages) -> tuple[list[Value], list[Value]]:
        k, count = s.k, len(nodes)

        def moved(stage: Value | int) -> list[Value]:
            return [
                k.add(before, k.mul(s.step, slope)) for before, slope in zip(s.point, s.blend(tableau, stage, stage))
            ]

        with k.loop(0, count) as stage:
            s.keep(s.rates(formulas, moved(stage), s.entry(nodes, stage)), stage)
        fifths, thirds = ([k.mul(x, x) for x in s.blend(estimates, row, count)] for row in (0, 1))
        roots = (k.intrinsic("sqrt", k.total([a, k.mul(0.01, b), 1e-300])) for a, b in zip(fifths, thirds))
        return moved(count), [k.div(k.mul(s.step, fifth), root) for fifth, root in zip(fifths, roots)]

    return compile_steps(len(formulas), _operations(formulas), 8, attempt) if is_compiled(formulas) else None


@cache
def _eighth_order() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its nodes; its stages' weights, and then the result's; and those of its errors of orders 5 and 3."""
    from scipy.integrate import DOP853 as pair

    return np.array(pair.C), np.vstack([pair.A, pair.B]), np.array([pair.E5, pair.E3])


@lru_cache(maxsize=4)
def implicit_kernel(formulas: tuple[Node, ...]) -> StepKernel | None:
    """With the exact Jacobian."""
    if len(formulas) > _MOST_IMPLICIT_MODES or not is_compiled(formulas):
        return None
    slopes = {(i, j): derivative(f, j) for i, f in enumerate(formulas) for j in sorted({i, *f.axes})}

    def attempt(s: Stages) -> tuple[list[Value], list[Value]]:
        k, count, inverse_step = s.k, len(rosenbrock.NODES), s.k.div(1.0, s.step)
        finite = [k.select("==", k.mul(x, 0.0), k.zero, x, k.zero) for x in s.rates([*slopes.values()], s.point, 0.0)]
        diagonal = k.mul(inverse_step, 1 / rosenbrock.GAMMA)
        factors = _factorised(
            k, {(i, j): k.sub(diagonal if i == j else k.zero, x) for (i, j), x in zip(slopes, finite)}
        )
        changes = _changes(s, formulas)
        with k.loop(0, count) as stage:
            s.keep(trial := list(map(k.add, s.point, s.blend(rosenbrock.PLACES, stage, stage))))
            rates = s.rates(formulas, trial, s.entry(rosenbrock.NODES, stage))
            couplings = s.blend(rosenbrock.COUPLINGS, stage, stage)
            sides = [k.add(rate, k.mul(inverse_step, coupling)) for rate, coupling in zip(rates, couplings)]
            for mode, change in changes.items():
                sides[mode] = k.add(sides[mode], k.mul(s.entry(rosenbrock.OF_TIME, stage), change))
            s.keep(_solved(k, factors, sides), stage)
        return list(map(k.add, s.kept(), errors := s.kept(count - 1))), errors

    operations = _operations((*formulas, *slopes.values()))
    return compile_steps(len(formulas), operations, 4, attempt) if is_compiled(tuple(slopes.values())) else None


def _operations(formulas: tuple[Node, ...]) -> float:
    return sum(formula.size + _STAGE_OPERATIONS for formula in formulas)


def _changes(s: Stages, formulas: tuple[Node, ...]) -> dict[int, Value]:
    """By mode, of the rates with the time alone, over a step."""
    timed, k = {mode: formula for mode, formula in enumerate(formulas) if formula.has_time}, s.k
    values = np.array([s.rates([*timed.values()], s.point, share) for share, _ in rosenbrock.TIME_DIFFERENCE])
    weights = [weight for _, weight in rosenbrock.TIME_DIFFERENCE]
    return {mode: k.total(list(map(k.mul, weights, column))) for mode, column in zip(timed, values.T)}


def _factorised(k: Kernel, matrix: Matrix) -> Matrix:
    """L and U in place, with the inverses of the pivots. As in ``rosenbrock``, it needs no pivoting."""
    for pivot in range(max(i for i, _ in matrix) + 1):
        matrix[pivot, pivot] = k.div(1.0, matrix[pivot, pivot])
        columns = [j for i, j in matrix if i == pivot < j]
        for i in [i for i, j in matrix if j == pivot < i]:
            matrix[i, pivot] = k.mul(matrix[i, pivot], matrix[pivot, pivot])
            for j in columns:
                matrix[i, j] = k.sub(matrix.get((i, j), k.zero), k.mul(matrix[i, pivot], matrix[pivot, j]))
    return matrix


def _solved(k: Kernel, factors: Matrix, sides: list[Value]) -> list[Value]:
    for i, j in sorted(place for place in factors if place[0] > place[1]):
        sides[i] = k.sub(sides[i], k.mul(factors[i, j], sides[j]))
    for i, j in sorted((place for place in factors if place[0] <= place[1]), reverse=True):
        sides[i] = k.mul(sides[i], factors[i, j]) if i == j else k.sub(sides[i], k.mul(factors[i, j], sides[j]))
    return sides
