"""The dense matrix M of L = E' M E, from the field in the frame.

With u = b + b', L = K - K' and K = sum of b_j' g_j(u) / 2. A Hermite polynomial is a power in normal order,
He_n(u) = sum over a + s = n of C(n, a) b'^a b^s, so M is a fixed linear map of g's Hermite coefficients. Those come
from interpolating g, which is exact for a polynomial however the model was given.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.indexing import count, factorials, numbers_of, occupations_of, raised_numbers
from pkvn.hermite.kernels import PackedMatrix
from pkvn.hermite.ladder import Band
from pkvn.models.field import Field

_NODES = np.array([0.0, 1.0, -1.0, 2.0])  # in deviations; each is far from those before, which keeps rounding small


@dataclass(frozen=True)
class Coupling:
    """M is skew-symmetric, and zero but for these blocks. The *short* columns move one quantum or none."""

    short: np.ndarray
    """M[:, short]."""
    pairs: np.ndarray
    """Among the columns that lower twice. It is empty unless the field is cubic."""

    _packed: dict[Band, PackedMatrix] = field(default_factory=dict)

    def rows(self, band: Band) -> list[np.ndarray]:
        """Of a band's M, in groups, each without the zeros at its end."""
        first, short = band.modes - band.raisings, band.raisings + band.modes + 1
        block = self.short[first : first + band.width, first:]
        pairs = self.pairs if band.headroom > 1 else self.pairs[:0, :0]
        twice, more = np.split(block[short:], [len(pairs)])
        return [-block.T, np.hstack([twice, pairs]), more]

    def packed(self, band: Band) -> PackedMatrix:
        if band not in self._packed:
            self._packed[band] = PackedMatrix(self.rows(band))
        return self._packed[band]

    def norm_bound(self, modes: int, degree: int, depth: int) -> float:
        """On |L|. The columns that lower r times have a norm of at most sqrt(C(degree, r))."""
        if not (np.isfinite(self.short).all() and np.isfinite(self.pairs).all()):
            return math.inf
        ends = [0, *(modes + count(modes, r) for r in range(-1, depth + 1))]
        blocks, sizes = list(map(slice, ends, ends[1:])), [math.sqrt(math.comb(degree, r)) for r in range(depth + 1)]
        sizes.insert(0, math.sqrt(degree))
        terms = (
            (2 if r > 2 else 1) * sizes[r] * sizes[s] * np.linalg.norm(self.short[rows, blocks[s]], 2)
            for r, rows in enumerate(blocks)
            for s in range(3)
        )
        return float(sum(terms) + (math.comb(degree, 2) * np.linalg.norm(self.pairs, 2) if self.pairs.size else 0))


class NormalOrdering:
    """It depends on the numbers of modes and the field's degree alone, so a run builds it once."""

    def __init__(self, modes: int, depth: int) -> None:
        self._modes, self._depth = modes, depth
        self.monomials = occupations_of(np.arange(count(modes, depth)), modes, depth)
        self._points, self._passes = _NODES[self.monomials], self._interpolation()
        self._raised, self._lowered, self._source, self._factor = self._terms()

    def coefficients(self, field: Field, coordinates: AffineMap) -> np.ndarray:
        """(monomials, N): those of He_n in each component of the frame's velocity."""
        found = np.ascontiguousarray(coordinates.velocity(field, self._points).T)
        for rows, sources, factors in self._passes:
            found[rows] = (factors * found[sources]).sum(axis=0)
        return found

    def coupling(self, coefficients: np.ndarray) -> Coupling:
        short, pairs = 2 * self._modes + 1, (count(self._modes, 2) - self._modes - 1) * (self._depth > 2)
        raised, lowered, values = self._raised, self._lowered, self._factor * coefficients.ravel()[self._source]

        def block(chosen: np.ndarray, rows: np.ndarray, columns: np.ndarray, *shape: int) -> np.ndarray:
            places = rows[chosen] * shape[1] + columns[chosen]
            return np.bincount(places, values[chosen], math.prod(shape)).reshape(shape)

        shape = self._modes + len(coefficients), short
        twice = block((raised >= short) & (lowered >= short), raised - short, lowered - short, pairs, pairs)
        first = block(lowered < short, raised, lowered, *shape) - block(raised < short, lowered, raised, *shape)
        return Coupling(first, twice - twice.T)

    def _terms(self) -> list[np.ndarray]:
        """Of K: the column that each raises from, the one that it lowers to, its coefficient's place, its factor."""
        modes, depth, terms, sizes = self._modes, self._depth, [], factorials(self.monomials)
        for degree in range(depth + 1):
            raising, j = np.arange(count(modes, degree - 1), count(modes, degree)), np.arange(modes)
            lowering, occupations = np.arange(count(modes, depth - degree)), self.monomials[:, raising]
            monomial = raised_numbers(occupations, depth - degree)[:, :, None]
            factor = sizes[monomial] / (2 * sizes[raising, None, None] * sizes[lowering, None])
            if degree < depth:
                ends = modes + raised_numbers(occupations, 1)[:, None, 1:], modes + lowering[:, None]
            else:  # no column lowers so often, so b_j' acts first, as a column of its own
                ends = modes + raising[:, None, None], j
            terms.append([part.ravel() for part in np.broadcast_arrays(*ends, monomial * modes + j, factor)])
        return list(map(np.concatenate, zip(*terms)))

    def _interpolation(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Passes along each axis: from values to Newton's divided differences, and then from those to He_n."""
        nodes, passes = _NODES[: self._depth + 1], []
        newton = np.cumprod(np.column_stack([np.ones(len(nodes)), nodes[:, None] - nodes[:-1]]), axis=1)
        to_hermite = np.triu(np.linalg.solve(hermevander(nodes, self._depth), newton))
        room = self._depth - self.monomials.sum(axis=0, dtype=int)
        for matrix in (np.tril(np.linalg.inv(newton)), to_hermite):
            for mode in range(self._modes):
                rows = np.flatnonzero(self.monomials[mode] + room)
                line, own = self.monomials[:, rows].copy(), self.monomials[mode, rows].astype(int)
                sources, factors = [], []
                for other in range(self._depth + 1):
                    line[mode] = np.minimum(other, own + room[rows])
                    sources.append(numbers_of(line))
                    factors.append(matrix[own, other] * (line[mode] == other))
                passes.append((rows, np.array(sources), np.array(factors)[:, :, None]))
        return passes
