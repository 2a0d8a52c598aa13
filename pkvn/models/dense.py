"""Polynomials that share most of their monomials, as a reduced model's do, by one matrix product."""

from collections.abc import Iterator, Sequence

import numpy as np

from pkvn.models.expression import Node, Polynomial, combine, degree, to_polynomial

_FEWEST_TERMS = 1500  # fewer are compiled in under a second, and then run as fast
_SHARING = 3  # terms to a monomial, from which a dense product is the faster
_HIGHEST_DEGREE = 3
_BLOCK_VALUES = 2**16  # of monomials at points, which stay in the cache


class DensePolynomials:
    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        monomials = sorted({monomial for each in polynomials for monomial in each})
        longest = max(1, *map(len, monomials))
        self._factors = np.array([[*monomial, *[-1] * (longest - len(monomial))] for monomial in monomials]).T
        self._matrix = np.array([[each.get(monomial, 0.0) for monomial in monomials] for each in polynomials])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found, at_once = np.empty((len(self._matrix), points.shape[1])), max(16, _BLOCK_VALUES // self._matrix.shape[1])
        with np.errstate(all="ignore"):
            for block in (slice(first, first + at_once) for first in range(0, points.shape[1], at_once)):
                rows = np.vstack([points[:, block], np.ones_like(points[:1, block])])
                monomials = rows.take(self._factors[0], axis=0)
                for factor in self._factors[1:]:
                    monomials *= rows.take(factor, axis=0)
                found[:, block] = self._matrix @ monomials
        return found


def dense_part(formulas: Sequence[Node]) -> tuple[DensePolynomials, tuple[Node, ...]] | None:
    """The steady polynomial terms of these sums, and what is left of each; None if that would not pay."""
    if not _FEWEST_TERMS < sum(formula.size for formula in formulas) < np.inf:
        return None
    polynomials, rests = [], []
    for formula in formulas:
        terms: dict[bool, list[Node]] = {True: [], False: []}
        for term in _terms(formula):
            terms[not term.has_time and degree(term) in range(_HIGHEST_DEGREE + 1)].append(term)
        polynomials.append(to_polynomial(combine("+", terms[True])) or {})
        rests.append(combine("+", terms[False]))
    count, shared = sum(map(len, polynomials)), len(set().union(*polynomials))
    return (DensePolynomials(polynomials), tuple(rests)) if count > max(_FEWEST_TERMS, _SHARING * shared) else None


def _terms(formula: Node) -> Iterator[Node]:
    if formula.op == "+":
        for arg in formula.args:
            yield from _terms(arg)
    else:
        yield formula
