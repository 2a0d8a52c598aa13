"""A component of f as a sum of products of factors that each depend on few axes.

The factors are small enough to tabulate, so that a sweep needs only sums and products whatever
functions the model uses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pkvn.models.expression import Node, combine, number

_MOST_TERMS = 256


class Term(NamedTuple):
    coefficient: float
    factors: tuple[Node, ...]
    """No two depend on the same set of axes."""


ModeTerms = Sequence[Sequence[Term]]
"""Each mode's."""


def separate(component: Node, shape: Sequence[int]) -> list[Term]:
    """The terms; or the whole component as one factor, if they are too many or their tables larger."""
    terms = _merge_single_axis([_merge_factors(term) for term in _expand(component) if term.coefficient])
    whole = [Term(1.0, (component,))]
    larger = len(component.axes) > 2 and table_size(terms, shape) > table_size(whole, shape)
    return whole if larger or len(terms) > _MOST_TERMS else terms


def table_size(terms: Sequence[Term], shape: Sequence[int]) -> int:
    factors = {factor for term in terms for factor in term.factors}
    return sum(math.prod(shape[axis] for axis in factor.axes) for factor in factors)


def _expand(node: Node) -> list[Term]:
    if node.is_constant:
        return [Term(float(node(())), ())]
    opaque = [Term(1.0, (node,))]
    # Expanding a function of one axis gains nothing, and can lose digits, as in (x - 1000)^5.
    if not node.axes or (len(node.axes) == 1 and node.op != "*" and not (node.op == "+" and node.has_time)):
        return opaque
    if node.op == "+":
        return [term for arg in node.args for term in _expand(arg)]
    if node.op == "*":
        parts = [_expand(arg) for arg in node.args]
    elif node.op == "/":
        reciprocal = Node("/", (number(1), node.args[1]))
        parts = [
            _expand(node.args[0]),
            [Term(1.0, (reciprocal,))] if not reciprocal.is_constant else _expand(reciprocal),
        ]
    elif node.whole_power is not None and node.whole_power <= 4:
        parts = [_expand(node.args[0])] * node.whole_power
    else:
        return opaque
    if math.prod(map(len, parts)) > _MOST_TERMS:
        return opaque
    terms = [Term(1.0, ())]
    for part in parts:
        terms = [Term(a.coefficient * b.coefficient, a.factors + b.factors) for a in terms for b in part]
    return terms


def _merge_factors(term: Term) -> Term:
    groups: dict[frozenset[int], list[Node]] = {}
    for factor in term.factors:
        groups.setdefault(factor.axes, []).append(factor)
    return Term(term.coefficient, tuple(combine("*", groups[axes]) for axes in sorted(groups, key=sorted)))


def _merge_single_axis(terms: list[Term]) -> list[Term]:
    """Sum the terms that are one factor on the same axes, such as x - x^3, into one table."""
    alike: dict[tuple[frozenset[int], bool], list[Term]] = {}
    for term in terms:
        if len(term.factors) == 1:
            alike.setdefault((term.factors[0].axes, term.factors[0].has_time), []).append(term)
    merged = [term for term in terms if len(term.factors) != 1]
    for group in alike.values():
        total = combine("+", [Node("*", (number(c), *factors)) for c, factors in group])
        merged.append(Term(1.0, (total,)) if len(group) > 1 else group[0])
    return merged
