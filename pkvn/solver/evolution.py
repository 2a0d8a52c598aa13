"""The step loop: psi <- sqrt(W) exp(L dt) psi, with the ledger of retained and lost probability."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pkvn.distribution.grid import Grid
from pkvn.engines import Engine
from pkvn.engines.mfn import MfnEngine
from pkvn.engines.stencil import StencilEngine
from pkvn.errors import InputError, RunError
from pkvn.parallel.failures import together
from pkvn.problem.definition import Problem
from pkvn.problem.norm_bound import check_stiffness, norm_bound
from pkvn.problem.partition import Partition
from pkvn.problem.record import NOTHING_LEFT, Record, make_record
from pkvn.solver.layer import KrausLayer
from pkvn.solver.observables import ObservableTables
from pkvn.solver.stopwatch import Stopwatch
from pkvn.space.nodes import finite_values, windows_along

_NEGLIGIBLE = 1e-100  # of psi's norm: its square is still a normal number, and denormal ones are slow


class Evolution:
    """Every method is collective."""

    def __init__(
        self, problem: Problem, partition: Partition, comm: Any, accepted: Callable[[], object] = tuple
    ) -> None:
        """``accepted`` is called once the input has passed its last check, before the engine is built."""
        self.problem, self.comm, self.watch = problem, comm, Stopwatch()
        self.stages = {name: PETSc.Log.Stage(name) for name in ("Setup", "Step", "Layer", "Output")}
        self.times = [0.0]
        self.p_lost = self.worst_residual = 0.0
        with self.watch("setup", self.stages["Setup"]):
            self.grid = Grid(problem.box, partition, comm)
            self.norm = self._norm_bound()
            with together(comm):
                self.observables = ObservableTables(problem, self.grid)
                self.layer = KrausLayer(self.grid)
            self.psi = self.grid.dmda.createGlobalVec()
            self.start_scale = self._start()
            accepted()
            self.engine = self._build_engine()
            self.measure()

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def finished(self) -> bool:
        return self.problem.clock.after(self.times[-1]) is None

    def step(self, poll: Callable[[], Sequence[bool]] = tuple) -> list[bool]:
        """Take one step. ``poll``'s flags ride on the step's one reduction; returns which any rank raised."""
        time = self.problem.clock.after(self.times[-1])
        if time is None:
            raise InputError(f"the run has reached time.end = {self.problem.clock.end:g}; raise it to go on.")
        with self.watch("propagate", self.stages["Step"]):
            if self.record.p_ret > NOTHING_LEFT:
                self.engine.advance(self.psi, time - self.times[-1])
        self.times.append(time)
        return self.absorb(poll)

    def absorb(self, poll: Callable[[], Sequence[bool]] = tuple) -> list[bool]:
        """The second half of a step: the layer, and the record."""
        with self.watch("layer", self.stages["Layer"]), self.psi as psi:
            lost, moments = self.layer.apply(psi)
            raised = self._account(lost, moments, self.observables.sums(psi), poll())
        self.watch.seconds["reduction"] += self._reduction_seconds
        return raised

    def measure(self) -> None:
        """Bring ``record`` up to date with psi as it stands."""
        with self.psi as psi:
            self._account(0.0, self.layer.apply(psi, absorb=False)[1], self.observables.sums(psi), ())

    def destroy(self) -> None:
        self.engine.destroy()
        self.psi.destroy()
        self.grid.destroy()

    def _account(self, lost: float, moments: np.ndarray, answers: list[float], flags: Sequence[bool]) -> list[bool]:
        sums = np.concatenate([moments.ravel(), [lost, *answers, *flags]])
        began = perf_counter()
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self._reduction_seconds = perf_counter() - began
        moments, rest = sums[: moments.size].reshape(moments.shape), sums[moments.size :]
        self.p_lost += float(rest[0])
        self.record: Record = make_record(
            self.problem, self.times[-1], self.p_lost, moments, self.layer.centre, rest[1 : 1 + len(answers)]
        )
        if not math.isfinite(self.record.residual):
            raise RunError(f"psi is no longer finite at t = {self.times[-1]:g}; check the solver's options.")
        self.worst_residual = max(self.worst_residual, self.record.residual)
        return [bool(count) for count in rest[1 + len(answers) :]]

    def _build_engine(self) -> Engine:
        field, solver = self.problem.field, self.problem.case.solver
        if solver.engine == "stencil":
            return StencilEngine(self.grid, field, self.norm, solver.tolerance)
        return MfnEngine(self.grid, field, self.norm, solver.tolerance, self.problem.clock.step)

    def _norm_bound(self) -> float:
        field = self.problem.field
        speeds = np.zeros(len(field.names))
        with together(self.comm):
            for j, (name, f) in enumerate(zip(field.names, field.components)):
                for window in windows_along(self.grid.blocks, f.axes):
                    values = finite_values(f, self.grid.box, window, f"the field's {name}'", field.names)
                    speeds[j] = max(speeds[j], values.max(), -values.min())
        self.comm.Allreduce(MPI.IN_PLACE, speeds, op=MPI.MAX)
        norm = norm_bound(self.grid.box, speeds)
        check_stiffness(norm, min(self.problem.clock.step, self.problem.clock.end))
        return norm

    def _start(self) -> float:
        """Set psi to sqrt(rho0), normalised on the grid. Returns the factor that this took."""
        grid, problem = self.grid, self.problem
        with self.psi as psi:
            sums = []
            with together(self.comm):
                density, names = problem.start.density, problem.field.names
                for window, values in grid.pieces(psi):
                    values[...] = finite_values(density, grid.box, window, "the initial density", names, signed=False)
                    sums.append(values.sum())
            total = math.fsum(self.comm.allgather(math.fsum(sums)))
            if not 1e-290 < total * grid.box.cell_volume < math.inf:
                raise InputError(
                    "the initial density is zero at every node, or beyond the range of a number; "
                    "widen or rescale it, narrow grid.bounds or raise grid.points."
                )
            scale = 1 / math.sqrt(total * grid.box.cell_volume)
            for _, values in grid.pieces(psi):
                root = np.sqrt(values)
                values[...] = np.where(root > _NEGLIGIBLE * math.sqrt(total), root * scale, 0.0)
        return scale
