"""The matrix-free engine: Taylor's series in substeps, on a sweep generated for the model.

L is skew-symmetric, so exp(L s) has norm 1 and the error of the series is at most the norm of the first
term left out. Each sweep returns its term's norm, so the series stops as soon as that bound allows.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.distribution.grid import Grid
from pkvn.distribution.halo import Halo, aligned
from pkvn.errors import RunError
from pkvn.kernels.block_sweep import Block, Part, Tables, compile_sweep
from pkvn.kernels.tiles import plan_passes
from pkvn.models.field import Field
from pkvn.problem.norm_bound import substeps

# A substep's phase is |L| dt. A larger one needs fewer sweeps in all, but if psi is rough the terms grow
# before they shrink, and their rounding errors with them. So it adapts, to hold that growth near tenfold.
_LEAST_PHASE, _FIRST_PHASE, _MOST_PHASE = 2.0, 4.0, 12.0
_GROWTH = 10.0
_MOST_TERMS = 200
_Call = tuple[Callable[..., float], int, int]


class StencilEngine:
    def __init__(self, grid: Grid, field: Field, norm: float, tolerance: float) -> None:
        self.grid, self.norm, self.tolerance = grid, norm, tolerance
        self.sweeps = 0
        self._halo = Halo(grid, grid.layout)
        self._block = Block(grid.box, self._halo.block, grid.layout, self._halo.faces)
        self._tables = Tables(self._block)
        split_axes = [grid.layout.index(mode) for mode in self._halo.faces]
        self._passes = plan_passes(self._block.stored_shape, split_axes, grid.box.reach)
        self._programs = self._compile(field)
        self._terms = aligned(grid.points, skew=21), aligned(grid.points, skew=42)
        self._exchanges: dict[int, list[Any]] = {}
        self._odd, self._even = map(self._register, self._terms)
        self._terms_needed = 0
        self._halo_seconds = self._reduction_seconds = 0.0
        self._phase = _FIRST_PHASE

    def advance(self, psi: Any, dt: float) -> None:
        with psi as values:
            address, left = self._register(values), dt
            (size,) = self._norms([float(values @ values)])
            while left > 0:
                piece = left / substeps(self.norm, left, self._phase)
                terms = self._series(address, piece, self.tolerance * size * piece / dt)
                self._adapt(self.norm * piece, terms / size if size else 0.0)
                left -= piece

    def apply(self, values: np.ndarray) -> np.ndarray:
        """L times flat ``values``, in a buffer that the next call reuses."""
        self._sweep(self._register(values), self._odd, None, 1.0)
        return self._terms[0]

    def communication(self) -> tuple[float, float]:
        return self._halo_seconds, self._reduction_seconds

    def destroy(self) -> None:
        self._halo.destroy()

    def _series(self, psi: int, dt: float, allowed: float) -> float:
        """Returns the sum of the terms' norms."""
        squares: list[float] = []
        for degree in range(1, _MOST_TERMS):
            # Terms join psi in pairs, which halves the passes over it.
            if degree % 2:
                squares.append(self._sweep(psi if degree == 1 else self._even, self._odd, None, dt / degree))
                first_left_out = 1.0
            else:
                squares.append(self._sweep(self._odd, self._even, psi, dt / degree))
                first_left_out = self.norm * dt / (degree + 1)
            # The count changes slowly from step to step, so the early terms need no reduction.
            if degree >= max(2, self._terms_needed - 1):
                norms = self._norms(squares)
                if first_left_out * norms[-1] <= allowed:
                    self._terms_needed = degree
                    return sum(norms)
        raise RunError(f"a step did not converge in {_MOST_TERMS} terms; raise solver.tolerance.")

    def _adapt(self, phase: float, growth: float) -> None:
        fitting = phase * math.log1p(_GROWTH) / math.log1p(growth) if growth else math.inf
        self._phase = max(_LEAST_PHASE, min(fitting, max(2 * phase, self._phase), _MOST_PHASE))

    def _register(self, values: np.ndarray) -> int:
        address = values.ctypes.data
        if address not in self._exchanges:
            self._exchanges[address] = self._halo.requests(values)
        return address

    def _compile(self, field: Field) -> list[tuple[list[_Call], list[_Call]]]:
        """The calls before and after the halo arrives, for a plain sweep and for one that adds to psi."""
        kernel = cache(partial(compile_sweep, self._block, field, self._tables))
        programs = []
        for adds in (False, True):
            program: tuple[list[_Call], list[_Call]] = [], []
            for each in self._passes:
                first, last = each is self._passes[0], each is self._passes[-1]
                for calls, tiles in zip(program, (each.early, each.late)):
                    if len(tiles):
                        calls.append(
                            (kernel(Part(each.axes, first, last, last and adds)), tiles.ctypes.data, len(tiles))
                        )
            programs.append(program)
        return programs

    def _sweep(self, x: int, y: int, psi: int | None, scale: float) -> float:
        self.sweeps += 1
        (early, late), requests = self._programs[psi is not None], self._exchanges[x]
        square = 0.0
        for communicate, calls in ((MPI.Prequest.Startall, early), (MPI.Request.Waitall, late)):
            if requests:
                began = perf_counter()
                communicate(requests)
                self._halo_seconds += perf_counter() - began
            for kernel, tiles, count in calls:
                square += kernel(x, y, psi, scale, tiles, count)
        return square

    def _norms(self, squares: list[float]) -> list[float]:
        began, totals = perf_counter(), np.array(squares)
        self.grid.comm.Allreduce(MPI.IN_PLACE, totals)
        self._reduction_seconds += perf_counter() - began
        return list(np.sqrt(totals).tolist())
