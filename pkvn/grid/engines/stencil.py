"""The matrix-free engine: Taylor's series, on a sweep generated for the model."""

from typing import Any

from pkvn.grid.dmda import Grid
from pkvn.grid.engines.base import Engine
from pkvn.grid.engines.halo_sweep import HaloSweep
from pkvn.grid.engines.transposed_sweep import TransposedSweep
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import together
from pkvn.solver.basis import Communication
from pkvn.solver.series import TaylorSeries


class StencilEngine(Engine):
    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        super().__init__(problem, grid, velocity, norm)
        plan = grid.partition.transposes
        self.sweep = TransposedSweep(grid, velocity, norm, plan) if plan else HaloSweep(grid, velocity, norm)
        self._series = TaylorSeries(grid.comm, self.tolerance, velocity.is_steady)

    def refresh(self) -> None:
        with together(self.grid.comm):
            self.sweep.refresh()

    def advance(self, psi: Any, dt: float) -> None:
        with psi as values:
            self.sweeps += self._series.advance(self.sweep, values, self.norm, dt)

    def communication(self) -> Communication:
        traffic = self.sweep.traffic
        return Communication(traffic.values, traffic.bytes, traffic.seconds, self._series.reduction_seconds)

    def destroy(self) -> None:
        self.sweep.destroy()
