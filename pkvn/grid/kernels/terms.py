"""A component of f, as ``models.separation`` leaves it, in the forms that the sweeps need."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pkvn.models.expression import Node
from pkvn.models.separation import Term
from pkvn.problem.box import Box
from pkvn.runtime.jit.builder import Kernel, Value


def by_dependence(terms: Sequence[Term], mode: int) -> tuple[tuple[Term, ...], ...]:
    """The terms that depend on this mode alone, on it and others, and not on it."""
    kinds: tuple[list[Term], ...] = [], [], []
    for term in terms:
        axes = frozenset().union(*(factor.axes for factor in term.factors))
        kinds[0 if axes == {mode} else 1 if mode in axes else 2].append(term)
    return tuple(map(tuple, kinds))


def values_along(terms: Sequence[Term], box: Box, mode: int, indices: np.ndarray) -> np.ndarray:
    """The sum of terms that depend on one mode alone, at nodes that wrap."""
    nodes = {mode: box.nodes(mode, indices)}
    return np.zeros(len(indices)) + sum(c * math.prod(f(nodes) for f in factors) for c, factors in terms)


def is_staged(terms: Sequence[Term]) -> bool:
    return any(factor.op == "staged" for term in terms for factor in term.factors)


def horner(k: Kernel, terms: Sequence[Term], value: Callable[[Node], Value], nesting: Sequence[int]) -> Value:
    """The sum, by Horner's rule on the factor that changes fastest, so that its cofactor leaves the loop.

    ``nesting`` lists the modes from the outermost loop to the innermost.
    """
    cofactors: dict[Node, list[Term]] = {}
    for coefficient, factors in terms:
        if factors:
            *rest, fastest = sorted(factors, key=lambda f: max(map(nesting.index, f.axes), default=-1))
            cofactors.setdefault(fastest, []).append(Term(coefficient, tuple(rest)))
    parts = [k.mul(horner(k, rest, value, nesting), value(fastest)) for fastest, rest in cofactors.items()]
    constants = [c for c, factors in terms if not factors]
    scalars = [part for part in parts if not part.lanes] + ([math.fsum(constants)] if constants else [])
    vectors = [part for part in parts if part.lanes]
    return k.total([k.total(scalars), *vectors] if scalars else vectors)
