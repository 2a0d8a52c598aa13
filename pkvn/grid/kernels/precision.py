"""Whether a series' last terms are swept in single precision, and the velocity in a form that floats can hold.

Those terms are so small that single precision rounds them by less than the tolerance. They have twice the lanes and
half the bytes.
"""

import math
from collections.abc import Sequence

import numpy as np

from pkvn.grid.nodes import largest_value
from pkvn.grid.velocity import Velocity
from pkvn.models.expression import Node, number
from pkvn.models.separation import Term, table_size
from pkvn.problem.box import Box
from pkvn.problem.windows import covering

DTYPES = {"double": np.float64, "float": np.float32}
FEWEST_POINTS = 2**19
"""Of a rank, that repay compiling a second set of kernels."""
_TABLE_SHARE = 16  # a model's tables are copied only if they are this much smaller than psi
_FLOAT_RANGE = 1e12  # coefficients that change are swept as floats only within this factor of 1
_MOST_CANCELLING = 1e3  # how far a term may exceed the sum that it is part of


class SinglePrecision:
    """The same on every rank."""

    def __init__(self, velocity: Velocity, box: Box, norm: float, ranks: int) -> None:
        self.unit = norm if velocity.is_steady else 1.0
        """Of L."""
        self._velocity, points = velocity, box.points // ranks
        is_small = all(_TABLE_SHARE * table_size(each, box.shape) <= points for each in velocity.terms)
        self.terms = _of_unit_size(velocity.terms, box, self.unit) if points >= FEWEST_POINTS and is_small else None
        """Each mode's, in that unit; None if floats cannot hold them, or would not pay."""

    @property
    def serves(self) -> bool:
        """For the velocity's present stage."""
        if not self.terms or self._velocity.is_steady:
            return bool(self.terms)
        return bool(1 / _FLOAT_RANGE < np.abs(self._velocity.coefficients).max(initial=0.0) < _FLOAT_RANGE)


def _of_unit_size(terms: Sequence[Sequence[Term]], box: Box, norm: float) -> list[list[Term]] | None:
    """Over ``norm``, and with no table above 1."""
    factors = {factor for component in terms for term in component for factor in term.factors}
    if any(factor.op == "staged" and factor.axes for factor in factors):
        return None
    largest = {f: largest_value(f, box, [covering(box.shape)]) for f in factors if f.op != "staged"}
    limit = _FLOAT_RANGE if len(largest) < len(factors) else _MOST_CANCELLING

    def scaled(term: Term) -> Term:
        parts = tuple(Node("/", (f, number(largest[f] or 1.0))) if f in largest else f for f in term.factors)
        return Term(term.coefficient * math.prod(largest.get(f, 1.0) for f in term.factors) / norm, parts)

    found = [list(map(scaled, component)) for component in terms] if norm else []
    fits = all(abs(term.coefficient) < limit * h for each, h in zip(found, box.spacing) for term in each)
    return found if found and fits else None
