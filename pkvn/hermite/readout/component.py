"""One component of psi at one time, and the tables by which it is read. Whatever reads psi is collective."""

from functools import cached_property

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.indexing import quanta
from pkvn.hermite.lowering import Lowering
from pkvn.hermite.readout.projection import ProjectedSeries, Projector
from pkvn.hermite.readout.values import FactorTable, ground_state

_NEGLIGIBLE = 1e-20  # of the probability; the directions of less are rounding


class Tables:
    """They depend on the degree alone, and each is built when it is first needed."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering, self.shares, self.comm = lowering, lowering.shares, lowering.comm

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.shares, self.comm)

    @cached_property
    def factors(self) -> FactorTable:
        pieces = (occupations for _, occupations in self.shares.occupations(slice(0, self.shares.size)))
        return FactorTable(pieces, self.shares.modes, self.shares.degree)


class Component:
    def __init__(self, tables: Tables, psi: np.ndarray, coordinates: AffineMap) -> None:
        """``psi`` is this rank's part, and ``coordinates`` are the component's own."""
        self.coordinates, self.comm, self.degree = coordinates, tables.comm, tables.shares.degree
        self._tables, self._psi = tables, psi

    @cached_property
    def moments(self) -> np.ndarray:
        """This rank's part of the integral of v v' psi^2, for v = (1, u). It follows from u = b + b'."""
        found, pairs = self._tables.lowering.correlations(self._psi)
        modes, norm = len(found) - 1, found[0, 0]
        first, second = quanta(modes, 2)[:, modes + 1 :] + 1
        found[first, second] += pairs
        found[second, first] += pairs * (first != second)
        found = 2 * found + norm * np.eye(modes + 1)
        found[0, 0] = norm
        return found

    @cached_property
    def weight(self) -> float:
        return float(self.comm.allreduce(self._psi @ self._psi))

    @cached_property
    def excitation(self) -> np.ndarray:
        """(N, N), of trace 1: how the highest shell's quanta are shared among the frame's directions."""
        top, shares = self._psi.copy(), self._tables.shares
        top[: shares.held(shares.degree - 1)] = 0
        found = self.comm.allreduce(self._tables.lowering.correlations(top, with_pairs=False)[0][1:, 1:])
        if found.trace() < _NEGLIGIBLE * self.weight:
            found = np.eye(shares.modes)
        return np.asarray(found / found.trace())

    def project(self, directions: np.ndarray, highest: int | None = None) -> list[ProjectedSeries]:
        return self._tables.projector.project(self._psi, directions, highest)

    def at(self, points: np.ndarray, degree: int | None = None) -> np.ndarray:
        """psi, or its part up to a degree, at points (N, n) that every rank gives and gets."""
        held = self._tables.shares.held(self.degree if degree is None else degree)
        own = self._tables.factors.polynomial(self._psi[:held], points)
        return np.asarray(self.comm.allreduce(own) * ground_state(points))
