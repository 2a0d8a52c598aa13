"""The exact density of a few orthonormal directions z of the frame.

With b the lowerings along them and G_mn = <b^m psi, b^n psi>, it is the unit Gaussian times the sum of
G_mn He_(m+n)(z) / (m! n!).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from pkvn.hermite.ghosts import Ghosts, table_type
from pkvn.hermite.indexing import count, factorials, lowered_numbers, occupations_of, raised_numbers
from pkvn.hermite.shares import Shares
from pkvn.solver.traffic import Traffic

_BLOCK_VALUES = 2**16  # that are gathered at once, and stay in the cache
_BATCH_VALUES = 2**21  # of the lowered vectors of one rank, for all the sets of directions that are taken at once
_LATTICE_POINTS = 400  # along each direction, four to a point of a marginal
_BEYOND_THE_TURN = 4.0  # deviations past the highest function's turning point, where its square is below 1e-12
_LEAST_REACH = 9.0


@dataclass(frozen=True)
class ProjectedSeries:
    coefficients: np.ndarray
    """Of He_t, with an axis for each direction."""

    @property
    def reach(self) -> float:
        """Beyond which there is nothing."""
        return max(_LEAST_REACH, math.sqrt(2 * len(self.coefficients)) + _BEYOND_THE_TURN)

    def weighted_hermite(self, z: np.ndarray) -> np.ndarray:
        """(..., t): He_t times the unit Gaussian."""
        z = z.clip(-4 * self.reach, 4 * self.reach)
        return np.asarray(hermevander(z, len(self.coefficients) - 1) * np.exp(-(z**2) / 2)[..., None] / math.tau**0.5)

    def density(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """As ``marginals.Projected`` has it, for one direction or two."""
        found = self.weighted_hermite(parts[0][0]) @ self.coefficients
        if len(parts) > 1:
            found = np.einsum("it,ijt->ij", found, self.weighted_hermite(np.add.outer(parts[0][1], parts[1][1])))
        return np.asarray(np.maximum(found, 0))

    def on_mesh(self, nodes: np.ndarray) -> np.ndarray:
        """With these nodes along every direction."""
        found, table = self.coefficients, self.weighted_hermite(nodes)
        for _ in range(found.ndim):
            found = np.tensordot(found, table, (0, 1))
        return found

    def lattice(self) -> tuple[Sequence[np.ndarray], np.ndarray, np.ndarray]:
        nodes, directions = np.linspace(-self.reach, self.reach, _LATTICE_POINTS), self.coefficients.ndim
        return np.ix_(*[nodes] * directions), np.full(directions, nodes[1] - nodes[0]), self.on_mesh(nodes)


class Projector:
    """It lowers along any directions, from each degree to the next. Every method is collective."""

    def __init__(self, shares: Shares, comm: Any) -> None:
        self._shares, self._comm, modes = shares, comm, shares.modes
        rows = shares.held(shares.degree - 1)
        self._occupations = np.empty((rows, modes), np.uint8)
        raised: np.ndarray = np.empty((rows, modes), table_type(shares))
        for piece, occupations in shares.occupations(slice(0, rows)):
            self._occupations[piece], raised[piece] = occupations.T, raised_numbers(occupations, 1)[:, 1:]
        self._roots, self._levels = np.sqrt(np.arange(1.0, shares.degree + 1)), list[tuple[np.ndarray, Ghosts]]()
        for degree in range(1, shares.degree + 1):
            table = raised[: shares.held(degree - 1)]
            table = table.copy() if comm.size > 1 and degree < shares.degree else table
            self._levels.insert(
                0, (table, Ghosts(Shares(modes, degree, comm.size, comm.rank), comm, [table], Traffic()))
            )

    def project(self, psi: np.ndarray, directions: np.ndarray, highest: int | None = None) -> list[ProjectedSeries]:
        """One for each set of ``directions`` (sets, k, N), on every rank. They may be cut at a ``highest`` degree."""
        shares, (sets, k, _) = self._shares, directions.shape
        highest = 2 * shares.degree if highest is None else highest
        values = (count(shares.modes + k, shares.degree) - shares.total) // self._comm.size + 1
        batches = np.array_split(directions, min(sets, -(-sets * values // _BATCH_VALUES)))
        own = np.concatenate([self._coefficients(psi, batch, highest) for batch in batches])
        return list(map(ProjectedSeries, self._comm.allreduce(own)))

    def _coefficients(self, psi: np.ndarray, directions: np.ndarray, highest: int) -> np.ndarray:
        sets, k, _ = directions.shape
        powers, lowered = [np.zeros((k, 1), int)], [psi[:, None, None]]  # by level: m, and b^m psi (rows, sets, m)
        for level in range(1, min(highest, self._shares.degree) + 1):
            m = occupations_of(np.arange(count(k, level - 1), count(k, level)), k, level).astype(int)
            along = (m > 0).argmax(axis=0)
            parents = lowered_numbers(m)[np.arange(len(along)), along] - count(k, level - 2)
            source = psi if level == 1 else lowered[-1][:, :, parents].reshape(-1, sets * len(along))
            found = self._lower(level, source, directions[:, along].reshape(-1, self._shares.modes).T)
            powers.append(m)
            lowered.append(found.reshape(-1, sets, len(along)))
        coefficients = np.zeros((sets, *[highest + 1] * k))
        for first, second in combinations_with_replacement(range(len(lowered)), 2):
            if first + second <= highest:
                left, right = lowered[first][: len(lowered[second])], lowered[second]
                products = left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
                products = (
                    products * (1 + (first < second)) / np.outer(*(factorials(powers[i]) for i in (first, second)))
                )
                places: Any = (slice(None), *(powers[first][:, :, None] + powers[second][:, None]))
                np.add.at(coefficients, places, products)
        return coefficients

    def _lower(self, level: int, source: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Column c of ``source``, or else the one vector, by the sum of weights[j, c] b_j."""
        table, ghosts = self._levels[level - 1]
        source, found = ghosts.fetch(np.ascontiguousarray(source)), np.empty((len(table), weights.shape[1]))
        rows = max(1, _BLOCK_VALUES // (weights.size if source.ndim > 1 else len(weights)))
        for block in (slice(first, min(first + rows, len(table))) for first in range(0, len(table), rows)):
            values, roots = source.take(table[block], axis=0), self._roots.take(self._occupations[block])
            if source.ndim == 1:
                np.matmul(values * roots, weights, out=found[block])
            else:
                np.einsum("rjc,rj->rc", np.multiply(values, weights, out=values), roots, out=found[block])
        return found
