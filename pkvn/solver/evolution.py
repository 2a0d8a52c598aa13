"""The step loop: psi <- sqrt(W) exp(L dt) psi, with the ledger of retained and lost probability."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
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
from pkvn.parallel.failures import on_root, together
from pkvn.problem.definition import Problem
from pkvn.problem.norm_bound import MAX_PHASE, check_stiffness, norm_bound
from pkvn.problem.partition import Partition
from pkvn.problem.record import NOTHING_LEFT, Record, make_record
from pkvn.problem.velocity import stages
from pkvn.solver.frames import Frames
from pkvn.solver.layer import KrausLayer
from pkvn.solver.marginals import feature_sums
from pkvn.solver.observables import observables_of
from pkvn.solver.stopwatch import Stopwatch
from pkvn.space.frame import FrameEnded
from pkvn.space.nodes import finite_values, largest_value, windows_along
from pkvn.trust.start_error import StartError, start_error

_HOPELESS_PHASE = 2e4
_NEGLIGIBLE = 1e-100  # of psi's norm: its square is still a normal number, and denormal ones are slow


class Evolution:
    """Every method is collective."""

    def __init__(
        self, problem: Problem, partition: Partition, comm: Any, accepted: Callable[[StartError], object] = id
    ) -> None:
        """``accepted`` is called once the input has passed its last check, before the engine is built."""
        self.problem, self.comm, self.watch = problem, comm, Stopwatch()
        self.stages = {name: PETSc.Log.Stage(name) for name in ("Setup", "Step", "Layer", "Output")}
        self.times = [0.0]
        self.p_lost = self.worst_residual = 0.0
        self.losses = [0.0]
        """P_lost at each of ``times``."""
        self.phase = 0.0
        """The sum of |L| dt over the stages that this process has taken, which is a measure of their work."""
        self.takes_regions = True
        """Whether each step integrates the regions of a moving frame; ``measure`` always does."""
        with self.watch("setup", self.stages["Setup"]):
            self.grid = Grid(problem.box, partition, comm)
            self.velocity, self.frames = problem.velocity(), Frames(problem, comm)
            self._largest = cache(partial(largest_value, box=problem.box, blocks=self.grid.blocks))
            self.norm = 0.0 if problem.first_pose else self._first_norm()
            with together(comm):
                self.observables = observables_of(problem, self.grid)
                self.layer = KrausLayer(self.grid)
            self.psi = self.grid.dmda.createGlobalVec()
            self.start_scale = self._start()
            self.start_error: StartError = on_root(comm, lambda: start_error(problem))
            accepted(self.start_error)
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
            self._propagate(self.times[-1], time)
        self.times.append(time)
        return self.absorb(poll)

    def absorb(self, poll: Callable[[], Sequence[bool]] = tuple) -> list[bool]:
        """The second half of a step: the layer, and the record."""
        with self.watch("layer", self.stages["Layer"]), self.psi as psi:
            lost, moments = self.layer.apply(psi)
            raised = self._account(lost, moments, self._answers(psi, self.takes_regions), poll())
        self.watch.seconds["reduction"] += self._reduction_seconds
        return raised

    def measure(self) -> None:
        """Bring ``record`` up to date with psi as it stands."""
        with self.psi as psi:
            self._account(0.0, self.layer.apply(psi, absorb=False)[1], self._answers(psi, True), ())

    def destroy(self) -> None:
        self.engine.destroy()
        self.psi.destroy()
        self.grid.destroy()

    def _propagate(self, first: float, last: float) -> None:
        if self.velocity.is_steady:
            if self.record.p_ret > NOTHING_LEFT:
                self.engine.advance(self.psi, last - first)
            return
        poses = self.frames.of_step(first, last)
        for number, stage in enumerate(stages(*poses[:2]) if self.record.p_ret > NOTHING_LEFT else ()):
            self.velocity.set_stage(stage)
            self.engine.refresh()
            speeds = np.nan_to_num(self.velocity.speeds(self._largest), nan=math.inf, posinf=math.inf)
            self.comm.Allreduce(MPI.IN_PLACE, speeds, op=MPI.MAX)
            self.engine.norm = norm_bound(self.grid.box, speeds)
            phase = self.engine.norm * (last - first) / 2
            if self.problem.first_pose and number == 0 and not phase < _HOPELESS_PHASE:
                raise FrameEnded("the density is being bent faster than any step could follow")
            if not phase < MAX_PHASE:
                raise RunError(
                    f"between t = {first:g} and {last:g}, the field is not finite or crosses over {MAX_PHASE:.0e} "
                    "cells somewhere in the box; correct the model, narrow grid.bounds or lower time.end."
                )
            self.engine.advance(self.psi, (last - first) / 2)
            self.phase += phase
        self.frames.steps.append(poses)

    def _answers(self, psi: np.ndarray, with_regions: bool) -> list[float]:
        sums, periodic = (
            self.observables.sums(psi, self.times[-1], self.frames.now, with_regions),
            self.problem.periodic,
        )
        return [*sums, *feature_sums(self.grid, psi, periodic)] if periodic.any() else sums

    def _account(self, lost: float, moments: np.ndarray, answers: list[float], flags: Sequence[bool]) -> list[bool]:
        sums = np.concatenate([moments.ravel(), [lost, *answers, *flags]])
        began = perf_counter()
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self._reduction_seconds = perf_counter() - began
        moments, rest = sums[: moments.size].reshape(moments.shape), sums[moments.size :]
        self.p_lost += float(rest[0])
        self.losses[self.steps :] = [self.p_lost]
        totals = rest[1 : 1 + len(answers)]
        self.record: Record = make_record(
            self.problem, self.times[-1], self.p_lost, moments, self.layer.centre, totals, self.frames.now
        )
        if not math.isfinite(self.record.residual):
            raise RunError(f"psi is no longer finite at t = {self.times[-1]:g}; check the solver's options.")
        self.worst_residual = max(self.worst_residual, self.record.residual)
        return [bool(count) for count in rest[1 + len(answers) :]]

    def _build_engine(self) -> Engine:
        solver = self.problem.case.solver
        if solver.engine == "stencil":
            return StencilEngine(self.grid, self.velocity, self.norm, solver.tolerance)
        return MfnEngine(self.grid, self.velocity, self.norm, solver.tolerance, self.problem.clock.step)

    def _first_norm(self) -> float:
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
                names, what, pose = problem.field.names, "the initial density", problem.first_pose
                for window, values in grid.pieces(psi):
                    values[...] = finite_values(problem.first_density, grid.box, window, what, names, False, pose)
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
