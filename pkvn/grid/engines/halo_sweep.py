"""Sweeps with halos: each rank does all of L on its block, starting with what needs none of its neighbours."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.halo import Halo
from pkvn.grid.kernels.block_sweep import Block, Part, Tables, compile_sweep
from pkvn.grid.kernels.tiles import plan_passes
from pkvn.grid.velocity import Velocity
from pkvn.models.separation import ModeTerms
from pkvn.runtime.failures import together
from pkvn.runtime.jit.buffers import aligned
from pkvn.solver.series import Sweep

_Call = tuple[Callable[..., float], int, int]


class HaloSweep(Sweep):
    """Its methods are those of ``TransposedSweep``, in double precision only."""

    def __init__(self, grid: Grid, velocity: Velocity) -> None:
        with together(grid.comm):
            self._halo = Halo(grid)
            self._block = Block(grid.box, self._halo.block, grid.layout, self._halo.faces)
            self._tables = Tables(self._block, velocity.coefficients)
            split_axes = [grid.layout.index(mode) for mode in self._halo.faces]
            self._passes = plan_passes(self._block.stored_shape, split_axes, grid.box.reach)
            self._programs = self._compile(velocity.terms)
            self._terms = aligned(grid.points, skew=21), aligned(grid.points, skew=42)
        self._odd, self._even = map(self._halo.register, self._terms)
        self._psi = self._x = 0
        self.traffic = self._halo.traffic

    def refresh(self) -> None:
        self._tables.refresh()

    def begin(self, psi: np.ndarray) -> None:
        self._psi = self._x = self._halo.register(psi)

    def next_term(self, scale: float, accumulate: bool) -> float:
        x, y = self._x, self._even if self._x == self._odd else self._odd
        square = 0.0
        for communicate, calls in zip((self._halo.start, self._halo.finish), self._programs[accumulate]):
            communicate(x)
            for kernel, tiles, count in calls:
                square += kernel(x, y, self._psi, scale, tiles, count)
        self._x = y
        return square

    def destroy(self) -> None:
        self._halo.destroy()

    def _compile(self, terms: ModeTerms) -> list[tuple[list[_Call], list[_Call]]]:
        """The calls before and after the halo arrives, for a plain sweep and for one that adds to psi."""
        kernel = cache(partial(compile_sweep, self._block, terms, self._tables))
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
