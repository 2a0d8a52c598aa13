"""Sweeps with halos: each rank does all of L on its block, starting with what needs none of its neighbours."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.grid.engines.two_precisions import TwoPrecisionSweep
from pkvn.grid.exchange.halo import Halo
from pkvn.grid.kernels.block_sweep import Block, Part, Tables, compile_sweep
from pkvn.grid.kernels.precision import SinglePrecision
from pkvn.grid.kernels.tiles import plan_passes
from pkvn.grid.velocity import Velocity
from pkvn.models.separation import ModeTerms
from pkvn.runtime.failures import together
from pkvn.runtime.jit.buffers import aligned
from pkvn.solver.traffic import Traffic

_Call = tuple[Callable[..., float], int, int]


class HaloSweep(TwoPrecisionSweep["_Passes"]):
    def __init__(self, grid: Grid, velocity: Velocity, norm: float) -> None:
        self.traffic = Traffic()
        with together(grid.comm):
            floats = SinglePrecision(velocity, grid.box, norm, grid.comm.size)
            double = _Passes(grid, velocity.terms, velocity.coefficients, Halo(grid, self.traffic))
            single = None
            if floats.terms:
                halo = Halo(grid, self.traffic, in_floats_of=double.halo)
                single = _Passes(grid, floats.terms, velocity.coefficients, halo)
            self._terms = [aligned(grid.points, skew=21), aligned(grid.points, skew=42)]
        super().__init__(floats, double, single)
        for passes in self._every:
            for term in self._terms:
                passes.halo.register(term.view(passes.halo.dtype))
        self._addresses = [term.ctypes.data for term in self._terms]
        self._psi = self._x = 0

    def refresh(self) -> None:
        for passes in self._every:
            passes.tables.refresh()

    def begin(self, psi: np.ndarray) -> None:
        self._psi = self._x = self._double.halo.register(psi)
        self._use_double()

    def use_floats(self, size: float) -> None:
        self._use_single(size)
        last = self._addresses.index(self._x)
        source, target = self._terms[last], self._terms[1 - last].view(np.float32)
        np.multiply(source, 1 / size, out=target[: len(source)], casting="same_kind")
        self._x = self._addresses[1 - last]

    def next_term(self, scale: float, accumulate: bool) -> float:
        passes, x = self._now, self._x
        self._x, square = self._addresses[x == self._addresses[0]], 0.0
        scale *= self._generator_unit
        for communicate, calls in zip((passes.halo.start, passes.halo.finish), passes.programs[accumulate]):
            communicate(x)
            for kernel, tiles, count in calls:
                square += kernel(x, self._x, self._psi, scale, self._term_unit, tiles, count)
        return square * self._term_unit**2

    def destroy(self) -> None:
        for passes in self._every:
            passes.halo.destroy()


class _Passes:
    """The kernels and the messages for one precision."""

    def __init__(self, grid: Grid, terms: ModeTerms, coefficients: np.ndarray, halo: Halo) -> None:
        self.halo, block = halo, Block(grid.box, halo.block, grid.layout, halo.faces)
        self.tables = Tables(block, coefficients, "double" if halo.dtype == np.float64 else "float")
        split_axes = [grid.layout.index(mode) for mode in halo.faces]
        self._passes = plan_passes(block.stored_shape, split_axes, grid.box.reach)
        kernel = cache(partial(compile_sweep, block, terms, self.tables))
        self.programs = [self._program(kernel, adds) for adds in (False, True)]
        """For a plain sweep, and for one that adds to psi."""

    def _program(self, kernel: Callable[[Part], Callable[..., float]], adds: bool) -> tuple[list[_Call], list[_Call]]:
        """The calls before and after the halo arrives."""
        program: tuple[list[_Call], list[_Call]] = [], []
        for each in self._passes:
            first, last = each is self._passes[0], each is self._passes[-1]
            for calls, tiles in zip(program, (each.early, each.late)):
                if len(tiles):
                    calls.append((kernel(Part(each.axes, first, last, last and adds)), tiles.ctypes.data, len(tiles)))
        return program
