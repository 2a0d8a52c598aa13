"""The default engine: SLEPc's restarted Krylov MFN on the assembled generator."""

from typing import Any

from pkvn.grid.dmda import Grid
from pkvn.grid.engines.base import MatrixEngine
from pkvn.grid.norm_bound import CHANGING_KRYLOV_SIZE, krylov_size
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.solver.krylov import KrylovExponential


class MfnEngine(MatrixEngine):
    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        size = krylov_size(norm, problem.clock.step, grid.box.points) if problem.is_steady else CHANGING_KRYLOV_SIZE
        self._exponential = KrylovExponential(grid.comm, min(size, grid.box.points), problem.case.solver.tolerance)
        super().__init__(problem, grid, velocity, norm)  # last, as a bad option should not wait for the assembly
        self._exponential.mfn.setOperator(self.matrix)

    def advance(self, psi: Any, dt: float) -> None:
        self.sweeps += self._exponential.advance(psi, self.norm, dt)

    def destroy(self) -> None:
        self._exponential.mfn.destroy()
        super().destroy()
