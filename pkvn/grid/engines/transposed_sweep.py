"""Sweeps by transposing: the slow axes' part of L is done by the rank that a panel is sent to, the rest at home."""

from dataclasses import replace
from functools import partial

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.grid.engines.two_precisions import TwoPrecisionSweep
from pkvn.grid.exchange.transpose import PanelExchange
from pkvn.grid.kernels.line_sweep import TileSweep
from pkvn.grid.kernels.panel_passes import Panels, Tile, compile_copy, compile_fast_pass, compile_slow_pass
from pkvn.grid.kernels.precision import SinglePrecision
from pkvn.grid.transposes import Transposes
from pkvn.grid.velocity import Velocity
from pkvn.models.separation import ModeTerms
from pkvn.runtime.failures import together
from pkvn.runtime.jit.buffers import aligned
from pkvn.solver.traffic import Traffic


class TransposedSweep(TwoPrecisionSweep["_Passes"]):
    def __init__(self, grid: Grid, velocity: Velocity, norm: float, plan: Transposes) -> None:
        self.traffic = Traffic()
        with together(grid.comm):
            floats = SinglePrecision(velocity, grid.box, norm, grid.comm.size)
            terms, scaled, coefficients = velocity.terms, floats.terms, velocity.coefficients
            plans = [plan, replace(plan, itemsize=4)] if scaled else [plan]
            exchanges = [PanelExchange(grid, each, self.traffic) for each in plans]
            tile = aligned(plan.tile_bytes // 8), aligned(plan.tile_bytes // 8, skew=32)
            double = _Passes(grid, terms, coefficients, exchanges[0], tile)
            single = _Passes(grid, scaled, coefficients, exchanges[1], tile, double.panels) if scaled else None
            self._slots = aligned(-(-max(exchange.slot_bytes for exchange in exchanges) // 8))
            size = max(passes.term_bytes for passes in (double, single) if passes)
            self._terms = [aligned(-(-size // 8), skew) for skew in (0, 32)]
        super().__init__(floats, double, single)
        self._psi = 0

    def refresh(self) -> None:
        for passes in self._every:
            for tile in passes.tiles:
                tile.sweep.refresh()

    def begin(self, psi: np.ndarray) -> None:
        """Take flat psi as the first term of a series."""
        self._psi = psi.ctypes.data
        self._use_double()
        self._double.copy_in(self._psi, self._terms[0].ctypes.data, 1.0)

    def use_floats(self, size: float) -> None:
        self._use_single(size)
        self._now.copy_in(self._terms[0].ctypes.data, self._terms[1].ctypes.data, 1 / size)
        self._terms.reverse()

    def next_term(self, scale: float, accumulate: bool) -> float:
        """scale * L times the last term. Returns this rank's sum of its squares; can add both terms to psi."""
        passes, (x, y) = self._now, self._terms
        self._terms.reverse()
        passes.sweep_slow_axes(x, y, self._slots)
        scale *= self._generator_unit
        return (
            passes.fast[accumulate](x.ctypes.data, y.ctypes.data, self._psi, scale, self._term_unit)
            * self._term_unit**2
        )

    def destroy(self) -> None:
        for passes in self._every:
            passes.exchange.destroy()


class _Passes:
    """The kernels and the messages for one precision."""

    def __init__(
        self,
        grid: Grid,
        terms: ModeTerms,
        coefficients: np.ndarray,
        exchange: PanelExchange,
        scratch: tuple[np.ndarray, np.ndarray],
        source: Panels | None = None,
    ) -> None:
        """``copy_in`` takes a term that is laid out as ``source``; by default, as psi."""
        self.exchange, plan = exchange, exchange.plan
        count = grid.points // plan.columns
        panels = self.panels = Panels(count, plan.columns, plan.width, exchange.height, plan.itemsize)
        self.term_bytes = panels.count * panels.stride * plan.itemsize
        slow, fast = grid.layout[: plan.slow], grid.layout[plan.slow :]
        rows = np.argsort(grid.split.positions(np.ix_(*map(np.arange, plan.shape[: plan.slow]))), axis=None)
        # Spare lanes hold zeros. They repeat a real place, where the field is known to be finite.
        panel_lanes = np.add.outer(plan.width * np.array(exchange.panels or [0]), np.arange(plan.lanes))
        strip_lanes = np.pad(rows[exchange.first_row :][:count], (0, -count % plan.lanes), "edge")
        tile_sweep = partial(TileSweep, grid.box, terms, coefficients)
        across = tile_sweep(slow, fast, panel_lanes.clip(max=plan.columns - 1), panels.slow_streams())
        along = tile_sweep(fast, slow, strip_lanes.reshape(-1, plan.lanes), panels.fast_streams())
        self.tiles = Tile(*scratch, across, across.places()[rows]), Tile(*scratch, along, along.places())
        self._slow = compile_slow_pass(panels, self.tiles[0], exchange.first_row, exchange.guests)
        self.fast = [compile_fast_pass(panels, self.tiles[1], accumulates) for accumulates in (False, True)]
        self.copy_in = compile_copy(source or Panels(count, plan.columns, plan.columns, count), panels)

    def sweep_slow_axes(self, x: np.ndarray, y: np.ndarray, slots: np.ndarray) -> None:
        addresses = x.ctypes.data, y.ctypes.data

        def work(panel: int, slot: int, first: int, stop: int) -> None:
            skip = panel * self.panels.stride * self.panels.itemsize
            self._slow(addresses[0] + skip, addresses[1] + skip, slot, panel - self.exchange.panels.start, first, stop)

        self.exchange.run(x, y, slots, work)
