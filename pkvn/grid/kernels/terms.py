"""A component of f, as ``models.separation`` leaves it, in the forms that the sweeps need."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pkvn.grid.nodes import largest_value
from pkvn.models.expression import Node, number
from pkvn.models.separation import Term
from pkvn.problem.box import Box
from pkvn.problem.windows import covering
from pkvn.runtime.jit.builder import Kernel, Value

FLOAT_RANGE = 1e12
"""Coefficients that change are swept as floats only within this factor of 1."""
_MOST_CANCELLING = 1e3  # how far a term may exceed the sum that it is part of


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


def of_unit_size(terms: Sequence[Sequence[Term]], box: Box, norm: float) -> list[list[Term]] | None:
    """Each mode's terms over ``norm``, with no table above 1, so that floats can hold them; None if they cannot."""
    factors = {factor for component in terms for term in component for factor in term.factors}
    if any(factor.op == "staged" and factor.axes for factor in factors):
        return None
    largest = {f: largest_value(f, box, [covering(box.shape)]) for f in factors if f.op != "staged"}
    limit = FLOAT_RANGE if len(largest) < len(factors) else _MOST_CANCELLING

    def scaled(term: Term) -> Term:
        parts = tuple(Node("/", (f, number(largest[f] or 1.0))) if f in largest else f for f in term.factors)
        return Term(term.coefficient * math.prod(largest.get(f, 1.0) for f in term.factors) / norm, parts)

    found = [list(map(scaled, component)) for component in terms] if norm else []
    fits = all(abs(term.coefficient) < limit * h for each, h in zip(found, box.spacing) for term in each)
    return found if found and fits else None
