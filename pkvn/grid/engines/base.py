"""What an engine is. Every method is collective."""

from abc import ABC, abstractmethod
from typing import Any

from petsc4py import PETSc

from pkvn.grid.dmda import Grid
from pkvn.grid.engines.assembly import Generator
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.solver.basis import Communication


class Engine(ABC):
    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        self.grid, self.tolerance = grid, problem.case.solver.tolerance
        self.norm = norm
        """A bound on that of L. Where L changes, it is set anew before each `advance`."""
        self.sweeps = 0
        """The applications of L so far, which the engine counts."""

    @abstractmethod
    def advance(self, psi: Any, dt: float) -> None:
        """Replace the PETSc vector psi by exp(L dt) psi, or raise RunError on every rank. dt may be negative."""

    @abstractmethod
    def refresh(self) -> None:
        """Take the velocity's present stage."""

    @abstractmethod
    def communication(self) -> Communication: ...

    @abstractmethod
    def destroy(self) -> None: ...


class MatrixEngine(Engine):
    """One that has L as a MatAIJ, ``matrix``, which is kept up to date. A subclass needs only `advance`."""

    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        super().__init__(problem, grid, velocity, norm)
        self._generator = Generator(grid, velocity)
        self.matrix = self._generator.matrix
        self._logged_before = _logged_seconds()

    def refresh(self) -> None:
        self._generator.fill()

    def communication(self) -> Communication:
        values = self.sweeps * self._generator.ghosts  # received; over all ranks, as many are sent
        messages, reductions = (now - before for now, before in zip(_logged_seconds(), self._logged_before))
        return Communication(values, 8 * values, messages, reductions)

    def destroy(self) -> None:
        self.matrix.destroy()


def _logged_seconds() -> list[float]:
    """In messages, and in inner products with their local part, from PETSc's log."""
    stage = PETSc.Log.Stage("Step").id
    return [
        sum(PETSc.Log.Event(name).getPerfInfo(stage)["time"] for name in names)
        for names in (("VecScatterBegin", "VecScatterEnd"), ("VecDot", "VecMDot", "VecNorm"))
    ]
