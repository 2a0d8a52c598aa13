"""Running a case from Python. Everything here is collective over the communicator that it is given."""

import os
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np

from pkvn.case.reader import DEFAULT_CASE, CaseSource, read_case
from pkvn.errors import InputError
from pkvn.parallel import runtime
from pkvn.parallel.failures import together
from pkvn.system.stopping import StopRequest

if TYPE_CHECKING:
    from pkvn.solver.observables import Record


def run(
    case: CaseSource = DEFAULT_CASE,
    *,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    walltime: float | None = None,
) -> dict[str, Any]:
    """Run a case to its end and return the summary, on every rank.

    With ``out``, the results are written to that folder, and a signal or the passing of ``walltime``
    seconds ends the run early with a checkpoint and the status "stopped".
    """
    comm = runtime.start(comm=comm)
    from pkvn.job.lifecycle import Destination, run_job

    if (resume and out is None) or (resume and overwrite):
        raise InputError("resume needs the out of the run to go on with, and excludes overwrite.")
    with together(comm):
        case = read_case(case)
    if out is None:
        return run_job(case, comm, stop=StopRequest(walltime))
    with StopRequest(walltime) as stop:
        return run_job(case, comm, Destination(out, overwrite, resume), stop)


class Simulation:
    """A run to step by hand. It writes no files."""

    def __init__(self, case: CaseSource = DEFAULT_CASE, *, comm: Any = None) -> None:
        comm = runtime.start(comm=comm)
        from pkvn.job.capacity import place
        from pkvn.job.lifecycle import shared_problem
        from pkvn.solver.evolution import Evolution

        with together(comm):
            case = read_case(case)
        problem = shared_problem(case, comm)
        self._run = Evolution(problem, place(problem, comm).split, comm.Dup())
        self._matrix: Any = None
        self._closed = False
        self.case = problem.case
        """The case as resolved, with the points and bounds of every axis."""

    @property
    def record(self) -> "Record":
        """The latest row of the time series: time, p_ret, p_lost, residual, mean, std and so on."""
        return self._run.record

    @property
    def finished(self) -> bool:
        return self._run.finished

    def step(self) -> "Record":
        self._open().step()
        return self.record

    @property
    def psi(self) -> Any:
        """The wavefunction: a global PETSc Vec of the DMDA."""
        return self._open().psi

    @property
    def dmda(self) -> Any:
        return self._open().grid.dmda

    def generator(self) -> Any:
        """L as a PETSc Mat, in the row order of ``psi``. The stencil engine assembles it on request."""
        from pkvn.engines.assembly import assemble

        run = self._open()
        if hasattr(run.engine, "matrix"):
            return run.engine.matrix
        if self._matrix is None:
            self._matrix = assemble(run.grid, run.problem.field)
        return self._matrix

    def block(self) -> tuple[tuple[slice, ...], np.ndarray]:
        """This rank's place in the whole grid, and a copy of psi there with axis j as mode j."""
        grid = self._open().grid
        place = tuple(slice(first, first + n) for first, n in zip(grid.origin, grid.shape))
        return place, grid.view(self.psi.array_r).copy()

    def marginal(self, *variables: str) -> np.ndarray:
        """The density of one or two variables, on every rank. It integrates to p_ret."""
        from pkvn.solver.observables import PartialSums, marginal_bands
        from pkvn.storage.reader import mode_indices

        grid = self._open().grid
        modes = mode_indices(variables, self._run.problem.field.names)
        bands = marginal_bands(grid, PartialSums(grid.view(self.psi.array_r)), tuple(sorted(modes)))
        density = np.concatenate(list(bands)).reshape([grid.box.shape[j] for j in sorted(modes)])
        return density if modes == sorted(modes) else density.T

    def l2_error(self) -> float | None:
        """The estimated relative L2 error of psi now, or None if it cannot be had."""
        from pkvn.solver.error_estimate import estimate_error

        return estimate_error(self._open()).l2_error

    def close(self) -> None:
        """Free the matrix and the vectors."""
        if not self._closed:
            self._closed = True
            if self._matrix is not None:
                self._matrix.destroy()
            self._run.destroy()
            self._run.comm.Free()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if kind is None:  # closing is collective, and an exception may be this rank's alone
            self.close()

    def _open(self) -> Any:
        if self._closed:
            raise InputError("this Simulation is closed; use it inside its 'with' block.")
        return self._run
