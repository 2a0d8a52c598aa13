"""The rules of ``EmbeddedPair._integrate`` that both compiled integrators follow, for a vector of points."""

from pkvn.ensemble.integrator import LEAST_FACTOR, MOST_FACTOR, SAFETY
from pkvn.runtime.jit.builder import Kernel, Value

GONE = -1.0
"""In place of the time that is left, for a point that has met a singularity."""


def step_taken(k: Kernel, left: Value, step: Value, longest: Value) -> Value:
    """One of the equal steps that cover what is left."""
    return k.div(left, k.most(k.splat(1.0), k.intrinsic("ceil", k.div(left, k.least(step, longest)))))


def has_passed(k: Kernel, left: Value, excess: Value) -> Value:
    """1 or 0. A point that has arrived takes no step."""
    return k.select(">", left, k.zero, k.select("<=", excess, k.splat(1.0), k.splat(1.0), k.zero), k.zero)


def step_factor(k: Kernel, excess: Value, halvings: tuple[int, ...]) -> Value:
    """For the next step. The excess's power is the sum of 2^-n over ``halvings``, as pow() costs more than a step."""
    roots, wanted = [k.add(excess, 1e-30)], k.splat(1.0)
    for count in range(1, max(halvings) + 1):
        roots.append(k.intrinsic("sqrt", roots[-1]))
        wanted = k.mul(wanted, roots[-1]) if count in halvings else wanted
    return k.least(k.most(k.splat(LEAST_FACTOR), k.div(SAFETY, wanted)), k.splat(MOST_FACTOR))
