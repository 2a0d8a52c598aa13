"""exp(L dt) psi by Taylor's series in substeps. Every method is collective.

L is skew-symmetric, so exp(L s) has norm 1 and the error of the series is at most the norm of the first
term left out. Each sweep returns its term's norm, so the series stops as soon as that bound allows.
"""

import math
from abc import ABC, abstractmethod
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.errors import RunError
from pkvn.solver.step import substeps

# A substep with a larger Courant number |L| dt needs fewer sweeps in all, but if psi is rough the terms grow
# before they shrink, and their rounding errors with them. So it adapts, to hold that growth near tenfold.
_LEAST_COURANT = 2.0
_FIRST_COURANT = 4.0
_MOST_COURANT = 12.0
_GROWTH = 10.0
_LOOSER = 3  # the bound on a field that changes is summed term by term
_MOST_TERMS = 200
_SINGLE_ROUNDING = 8 * 2.0**-24  # a float's, with a margin that keeps it to a small share of the tolerance


class Sweep(ABC):
    """What makes each term of the series from the one before."""

    @abstractmethod
    def begin(self, psi: np.ndarray) -> None:
        """This rank's part is the first term, and gets the sum."""

    @abstractmethod
    def next_term(self, scale: float, accumulate: bool) -> float:
        """Make scale L times the last term, and perhaps add both to psi. Returns this rank's part of its square."""

    @property
    def can_use_floats(self) -> bool:
        return False

    def use_floats(self, size: float) -> None:
        """Go on in single precision. ``size`` is the norm of the last term, over all ranks."""
        raise NotImplementedError


class TaylorSeries:
    def __init__(self, comm: Any, tolerance: float, is_steady: bool) -> None:
        self.reduction_seconds = 0.0
        self._comm, self._tolerance = comm, tolerance
        self._terms_needed = self._double_terms = self._sweeps = 0
        self._courant, self._most_courant = _FIRST_COURANT, _MOST_COURANT * (1 if is_steady else _LOOSER)

    def advance(self, sweep: Sweep, psi: np.ndarray, norm: float, dt: float) -> int:
        """``norm`` bounds that of L. Returns the number of sweeps."""
        left, self._sweeps = abs(dt), 0
        (size,) = self._norms([float(psi @ psi)])
        while left > 0:
            piece = left / substeps(norm, left, self._courant)
            sweep.begin(psi)
            terms = self._sum(sweep, norm, math.copysign(piece, dt), self._tolerance * size * piece / abs(dt))
            self._adapt(norm * piece, terms / size if size else 0.0)
            left -= piece
        return self._sweeps

    def _sum(self, sweep: Sweep, norm: float, dt: float, allowed: float) -> float:
        """Returns the sum of the terms' norms."""
        squares: list[float] = []
        for degree in range(1, _MOST_TERMS):
            # Terms join psi in pairs, which halves the passes over it.
            joins = degree % 2 == 0
            squares.append(sweep.next_term(dt / degree, accumulate=joins))
            self._sweeps += 1
            first_left_out = norm * abs(dt) / (degree + 1) if joins else 1.0
            may_use_floats = sweep.can_use_floats and norm * abs(dt) <= degree + 1
            # The counts change slowly from step to step, so the early terms need no reduction.
            if degree >= max(2, (self._double_terms if may_use_floats else self._terms_needed) - 1):
                norms = self._norms(squares)
                if first_left_out * norms[-1] <= allowed:
                    self._terms_needed = degree
                    return sum(norms)
                if may_use_floats and _SINGLE_ROUNDING * norms[-1] <= allowed:
                    self._double_terms = degree
                    sweep.use_floats(norms[-1])
        raise RunError(f"a step did not converge in {_MOST_TERMS} terms; raise solver.tolerance.")

    def _adapt(self, courant: float, growth: float) -> None:
        fitting = courant * math.log1p(_GROWTH) / math.log1p(growth) if growth else math.inf
        self._courant = max(_LEAST_COURANT, min(fitting, max(2 * courant, self._courant), self._most_courant))

    def _norms(self, squares: list[float]) -> list[float]:
        began, totals = perf_counter(), np.array(squares)
        self._comm.Allreduce(MPI.IN_PLACE, totals)
        self.reduction_seconds += perf_counter() - began
        return list(np.sqrt(totals).tolist())
