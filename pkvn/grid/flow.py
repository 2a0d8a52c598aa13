"""Moving psi along one field: its velocity, the engine that applies that, and the bound on its generator."""

import math
from functools import cache, partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.case.engines import ENGINES
from pkvn.ensemble.affine import AffineMap
from pkvn.grid import nodes
from pkvn.grid.dmda import Grid
from pkvn.grid.engines.assembly import Generator
from pkvn.grid.engines.base import Engine, MatrixEngine
from pkvn.grid.norm_bound import check_stiffness, norm_bound
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import together
from pkvn.solver.step import Stage


class Flow:
    """Every method is collective."""

    engine: Engine

    def __init__(self, problem: Problem, grid: Grid, subject: str = "the field's {}'") -> None:
        """``subject`` names a component in an error."""
        self.problem, self._grid, self.velocity = problem, grid, Velocity(problem)
        self._on_request: tuple[Velocity, Generator] | None = None
        self._largest = cache(partial(nodes.largest_value, box=problem.box, blocks=grid.blocks))
        self.norm = 0.0 if problem.frame.moves else self._first_norm(subject)

    def build_engine(self) -> None:
        kind = resolve_name(ENGINES[self.problem.case.solver.engine].path)
        self.engine = kind(self.problem, self._grid, self.velocity, self.norm)

    def set_stage(self, stage: Stage) -> None:
        self.velocity.set_stage(stage)
        self.engine.refresh()
        speeds = np.nan_to_num(self.velocity.speeds(self._largest), nan=math.inf, posinf=math.inf)
        self._grid.comm.Allreduce(MPI.IN_PLACE, speeds, op=MPI.MAX)
        self.engine.norm = self.norm = norm_bound(self._grid.box, speeds)

    def advance(self, psi: Any, dt: float) -> None:
        self.engine.advance(psi, dt)

    def matrix_at(self, coordinates: AffineMap) -> Any:
        """The engine's own, if that never changes; or else one that is assembled now, and refilled at each call."""
        if isinstance(self.engine, MatrixEngine) and self.problem.is_steady:
            return self.engine.matrix
        velocity, generator = self._on_request or (Velocity(self.problem), None)
        if not self.problem.is_steady:
            velocity.set_stage([(1.0, coordinates)])
            if generator:
                generator.fill()
        self._on_request = velocity, generator or Generator(self._grid, velocity)
        return self._on_request[1].matrix

    def destroy(self) -> None:
        if self._on_request:
            self._on_request[1].matrix.destroy()
        if engine := vars(self).pop("engine", None):
            engine.destroy()

    def _first_norm(self, subject: str) -> float:
        """At t = 0, where it also checks the field at every node."""
        field, clock, grid = self.problem.field, self.problem.clock, self._grid
        speeds = np.zeros(grid.box.modes)
        with together(grid.comm):
            for j, (name, f) in enumerate(zip(field.names, field.components)):
                for window in nodes.windows_along(grid.blocks, f.axes):
                    values = nodes.finite_values(f, self.problem, window, subject.format(name))
                    speeds[j] = max(speeds[j], values.max(), -values.min())
        grid.comm.Allreduce(MPI.IN_PLACE, speeds, op=MPI.MAX)
        norm = norm_bound(grid.box, speeds)
        check_stiffness(norm, min(clock.step, clock.end))
        return norm
