"""The matrix-free engine: Taylor's series in substeps, on a sweep generated for the model.

L is skew-symmetric, so exp(L s) has norm 1 and the error of the series is at most the norm of the first
term left out. Each sweep returns its term's norm, so the series stops as soon as that bound allows.
"""

import math
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.errors import RunError
from pkvn.grid.dmda import Grid
from pkvn.grid.engines.base import Engine
from pkvn.grid.engines.halo_sweep import HaloSweep
from pkvn.grid.engines.transposed_sweep import TransposedSweep
from pkvn.grid.norm_bound import substeps
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import together
from pkvn.solver.basis import Communication

# A substep with a larger Courant number |L| dt needs fewer sweeps in all, but if psi is rough the terms grow
# before they shrink, and their rounding errors with them. So it adapts, to hold that growth near tenfold.
_LEAST_COURANT = 2.0
_FIRST_COURANT = 4.0
_MOST_COURANT = 12.0
_GROWTH = 10.0
_LOOSER = 3  # the bound on a field that changes is summed term by term
_MOST_TERMS = 200
_SINGLE_ROUNDING = 8 * 2.0**-24  # a float's, with a margin that keeps it to a small share of the tolerance


class StencilEngine(Engine):
    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        super().__init__(problem, grid, velocity, norm)
        plan = grid.partition.transposes
        self.sweep = TransposedSweep(grid, velocity, norm, plan) if plan else HaloSweep(grid, velocity)
        self._terms_needed = self._double_terms = 0
        self._reduction_seconds = 0.0
        self._courant = _FIRST_COURANT
        self._most_courant = _MOST_COURANT * (1 if velocity.is_steady else _LOOSER)

    def refresh(self) -> None:
        with together(self.grid.comm):
            self.sweep.refresh()

    def advance(self, psi: Any, dt: float) -> None:
        with psi as values:
            left = dt
            (size,) = self._norms([float(values @ values)])
            while left > 0:
                piece = left / substeps(self.norm, left, self._courant)
                terms = self._series(values, piece, self.tolerance * size * piece / dt)
                self._adapt(self.norm * piece, terms / size if size else 0.0)
                left -= piece

    def communication(self) -> Communication:
        traffic = self.sweep.traffic
        return Communication(traffic.values, traffic.bytes, traffic.seconds, self._reduction_seconds)

    def destroy(self) -> None:
        self.sweep.destroy()

    def _series(self, psi: np.ndarray, dt: float, allowed: float) -> float:
        """Returns the sum of the terms' norms."""
        squares: list[float] = []
        (sweep := self.sweep).begin(psi)
        for degree in range(1, _MOST_TERMS):
            # Terms join psi in pairs, which halves the passes over it.
            joins = degree % 2 == 0
            squares.append(sweep.next_term(dt / degree, accumulate=joins))
            self.sweeps += 1
            first_left_out = self.norm * dt / (degree + 1) if joins else 1.0
            coarsens = isinstance(sweep, TransposedSweep) and sweep.can_coarsen and self.norm * dt <= degree + 1
            # The counts change slowly from step to step, so the early terms need no reduction.
            if degree >= max(2, (self._double_terms if coarsens else self._terms_needed) - 1):
                norms = self._norms(squares)
                if first_left_out * norms[-1] <= allowed:
                    self._terms_needed = degree
                    return sum(norms)
                if coarsens and _SINGLE_ROUNDING * norms[-1] <= allowed and isinstance(sweep, TransposedSweep):
                    self._double_terms = degree
                    sweep.coarsen(norms[-1])
        raise RunError(f"a step did not converge in {_MOST_TERMS} terms; raise solver.tolerance.")

    def _adapt(self, courant: float, growth: float) -> None:
        fitting = courant * math.log1p(_GROWTH) / math.log1p(growth) if growth else math.inf
        self._courant = max(_LEAST_COURANT, min(fitting, max(2 * courant, self._courant), self._most_courant))

    def _norms(self, squares: list[float]) -> list[float]:
        began, totals = perf_counter(), np.array(squares)
        self.grid.comm.Allreduce(MPI.IN_PLACE, totals)
        self._reduction_seconds += perf_counter() - began
        return list(np.sqrt(totals).tolist())
