"""Running a case from Python. Everything here is collective over the communicator that it is given."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from types import TracebackType
from typing import TYPE_CHECKING, Any

import numpy as np

from pkvn.case.reader import DEFAULT_CASE, CaseSource, read_case
from pkvn.case.settings import open_keys
from pkvn.errors import InputError, RunWarning, worded_for_python
from pkvn.runtime import exit_guard, messages, startup
from pkvn.runtime.failures import together
from pkvn.runtime.ownership import Owner
from pkvn.runtime.stopping import StopRequest

if TYPE_CHECKING:
    from pkvn.problem.record import Record


@worded_for_python()
def run(
    case: CaseSource = DEFAULT_CASE,
    *,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    walltime: float | None = None,
    accuracy: float | None = None,
    progress: bool = False,
    callback: "Callable[[Record], object] | None" = None,
) -> dict[str, Any]:
    """Run a case to its end. Rank 0 raises each warning as a `RunWarning`.

    Args:
        case: Anything that `read_case` takes.
        out: The folder for the results. Without it, nothing is written. With it, SIGUSR1, SIGTERM or
            Ctrl-C ends the run early, with a checkpoint.
        comm: The mpi4py or PETSc communicator to run on; all ranks by default.
        overwrite: Replace the results that are already in ``out``.
        resume: Go on from the newest whole checkpoint in ``out``, if there is one.
        walltime: Stop before this many seconds have passed, with a checkpoint if there is an ``out``.
        accuracy: The L2 error of psi to stay within. What the case leaves unset is chosen for it.
        progress: Show the header and the progress on standard error. Otherwise they go only to the logger "pkvn".
        callback: Called on every rank after each step, with that row of the time series. Returning True stops the
            run. If the accuracy needs a finer grid, the times begin again.

    Returns:
        The summary, as plain data and the same on every rank. Its "status" is "complete"; "stopped", to be
        resumed; "abandoned", once the grid no longer holds the density; or "inaccurate", if it reached the end but
        not the accuracy.

    Raises:
        InputError: The case, the folder or the installation cannot serve. No file has changed.
        RunError: A step did not converge, or a file could not be read or written.

    Example:
        >>> summary = pkvn.run("ns-triad", out="runs/triad")
        >>> summary["status"], round(summary["energy"], 4)
        ('complete', 0.6155)
    """
    comm = startup.start(comm=comm)
    exit_guard.check_all_present(comm)
    from pkvn.job.destination import Destination
    from pkvn.job.lifecycle import run_job

    if (resume and out is None) or (resume and overwrite):
        raise InputError("resume needs the out of the run to go on with, and excludes overwrite.")
    with together(comm):
        case = read_case(case, None if accuracy is None else {"solver.accuracy": accuracy})
    destination = None if out is None else Destination(out, overwrite, resume)
    with _as_a_job(comm, walltime, progress, takes_signals=out is not None) as (stop, log):
        return run_job(case, comm, destination, stop, log, callback)


@worded_for_python()
def sample(
    case: CaseSource = DEFAULT_CASE,
    *,
    samples: int | None = None,
    accuracy: float | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    comm: Any = None,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Answer a case from trajectories, where no grid can hold it. Rank 0 raises each warning as a `RunWarning`.

    Args:
        case: Anything that `read_case` takes. Its grid and its solver's settings are not used.
        samples: How many trajectories to follow, rounded up to whole batches; 65,536 by default.
        accuracy: In place of that, the share of each standard deviation that the standard errors must stay below.
        seed: That of their starts, and of their noise.
        out: The folder for the results, which `load` reads. Without it, nothing is written.
        comm: The mpi4py or PETSc communicator to run on; all ranks by default. The numbers do not depend on it.
        overwrite: Replace the results that are already in ``out``.
        walltime: Stop before this many seconds have passed, with the answer from the trajectories so far.
        progress: Show the header and the progress on standard error.

    Returns:
        The summary, as plain data and the same on every rank. Its "method" is "trajectories", and its
        "standard_errors" has those of "mean", "std" and the rest. Its "status" is "complete", "stopped" or
        "inaccurate".

    Raises:
        InputError: The case or the folder cannot serve. No file has changed.
        RunError: The time limit came before any answer, or a file could not be written.

    Example:
        >>> summary = pkvn.sample("ns-triad", samples=4096)
        >>> summary["method"], round(summary["energy"], 2), summary["standard_errors"]["energy"] < 1e-3
        ('trajectories', 0.62, True)
    """
    comm = startup.start(comm=comm)
    exit_guard.check_all_present(comm)
    from pkvn.job.destination import Destination
    from pkvn.sampling.batches import Request
    from pkvn.sampling.lifecycle import sample_job

    with together(comm):
        case, request = read_case(case), Request.checked(samples, accuracy, seed)
    destination = None if out is None else Destination(out, overwrite, can_resume=False)
    with _as_a_job(comm, walltime, progress, takes_signals=out is not None) as (stop, log):
        return sample_job(case, request, comm, destination, stop, log)


@contextmanager
def _as_a_job(
    comm: Any, walltime: float | None, progress: bool, takes_signals: bool
) -> Iterator[tuple[StopRequest, Any]]:
    """With its request to stop, and its log."""
    from pkvn.job.log import PythonLog

    stop, log, console = (
        StopRequest(walltime),
        PythonLog(speaks=comm.rank == 0),
        messages.on_console(with_warnings=False),
    )
    with stop if takes_signals else nullcontext(), startup.one_blas_thread(), console if progress else nullcontext():
        yield stop, log
    if raised := comm.bcast(log.raised):
        raise raised


class Simulation:
    """A run to step by hand. It writes no files, and an accuracy does not loosen its ``solver.tolerance``.

    Args:
        case: Anything that `read_case` takes.
        comm: The mpi4py or PETSc communicator to run on; all ranks by default.

    Attributes:
        case: The case as resolved, with the points and bounds of every axis.

    Raises:
        InputError: The case or the installation cannot serve. Once the simulation is closed, whatever
            needs psi raises this too.

    Example:
        >>> with pkvn.Simulation(pkvn.read_case("ns-triad", {"time.end": 0.1})) as simulation:
        ...     while not simulation.finished:
        ...         record = simulation.step()
        >>> record.time, record.residual < 1e-14
        (0.1, True)
    """

    @worded_for_python()
    def __init__(self, case: CaseSource = DEFAULT_CASE, *, comm: Any = None) -> None:
        comm = startup.start(comm=comm)
        exit_guard.check_all_present(comm)
        from pkvn.job.capacity import place, refuse_the_impossible
        from pkvn.job.companion import reference_of
        from pkvn.job.lifecycle import choose_settings
        from pkvn.job.setup import shared_problem, start_run

        with together(comm):
            case = read_case(case)
            case = read_case(case, {"solver.tolerance": case.solver.tolerance})  # as any reading may come later
        refuse_the_impossible(case)
        if open_keys(case):
            case, until = choose_settings(case, comm)
            if until < case.time.span and comm.rank == 0:
                last = case.time.shown(until, 3)
                message = f"solver.accuracy will hold only up to about {last}; watch l2_error() after that."
                warnings.warn(RunWarning(message, code="accuracy-out-of-reach"), stacklevel=3)
        problem = shared_problem(case, comm)
        placement, self._owner = place(problem, comm, stepped_by_hand=True), Owner(comm)
        with ExitStack() as on_failure:
            on_failure.enter_context(self._owner)
            self._run = start_run(problem, placement, self._owner)
            on_failure.pop_all()
        exit_guard.check_all_present(self._run.comm)
        self.case, self._reference = problem.case, reference_of(self._run, self._owner)
        self._check_readings(0)

    @property
    def record(self) -> "Record":
        """The latest row of the time series: time, p_ret, p_lost, residual, mean, std and so on."""
        from pkvn.problem.record import dated

        return dated(self._run.record, self._run.problem)

    @property
    def finished(self) -> bool:
        """Whether ``time.end`` has been reached."""
        return self._run.finished

    def step(self) -> "Record":
        """Take one step: psi <- sqrt(W) exp(L dt) psi.

        Returns:
            The new `record`.

        Raises:
            InputError: ``time.end`` has been reached.
            RunError: The step did not converge, or a moving frame cannot follow the density any further.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     simulation.step().time
            0.02
        """
        done = len(self._collective().outcomes)
        self._run.step()
        self._check_readings(done)
        return self.record

    def advance(self, time: float) -> "Record":
        """Take steps up to a time, which is hit exactly.

        Args:
            time: From the present one to ``time.end``.

        Returns:
            The new `record`. Its time is earlier only if ``time.until_steady`` has ended the run.

        Raises:
            InputError: The time is outside that range.
            RunError: As for `step`.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     simulation.advance(0.05).time
            0.05
        """
        run, clock = self._collective(), self._run.problem.clock
        if not run.times[-1] - clock.slack <= (elapsed := self.case.time.elapsed(time)) <= clock.end + clock.slack:
            raise InputError(
                f"t = {time:g} is not from the present, {self.record.time:g}, to time.end = {self.case.time.end:g}."
            )
        while elapsed > run.times[-1] + clock.slack and not run.finished:
            done = len(run.outcomes)
            run.step(stop=run.next_stop(float(elapsed)))
            self._check_readings(done)
        return self.record

    def observe(
        self,
        of: str | None = None,
        value: float | None = None,
        sigma: float | None = None,
        *,
        likelihood: str | None = None,
        time: float | None = None,
    ) -> "Record":
        """Condition the density on a reading, as a table of ``[[measurements]]`` does. Every rank gives the same one.

        Rank 0 raises a `RunWarning` if it falls where psi is not resolved, or was absorbed.

        Args:
            of: An expression for what was measured.
            value: What was found.
            sigma: The deviation of its Gaussian error.
            likelihood: An expression, in place of those three.
            time: When it was taken, to which the run will `advance` first; by default, now.

        Returns:
            The new `record`, of the posterior. Its ``log_evidence`` is that of all the readings so far.

        Raises:
            InputError: The reading is not valid, or psi is a series. Nothing has changed.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     before = simulation.advance(0.1)
            ...     after = simulation.observe("a1", 0.4, 0.3)
            >>> bool(after.std[0] < before.std[0])
            True
        """
        from pkvn.models.readings import reading_by_hand

        run, keys = self._collective(), {"of": of, "value": value, "sigma": sigma, "likelihood": likelihood}
        self._grid("observe()")
        with together(run.comm):
            reading = reading_by_hand(
                self.case, run.problem.field.names, self.record.time if time is None else time, keys
            )
        if any(each != reading.given for each in run.comm.allgather(reading.given)):
            raise InputError("the ranks were given different readings; give observe() the same one on every rank.")
        run.basis.check_likelihood(reading, run.coordinates)
        if self.advance(reading.given.time).time < reading.given.time - run.problem.clock.slack:
            raise InputError(f"time.until_steady has ended the run at t = {self.record.time:g}; remove it to go on.")
        done = len(run.outcomes)
        run.observe_by_hand(reading)
        self._check_readings(done)
        return self.record

    @property
    def psi(self) -> Any:
        """The wavefunction: a global PETSc Vec of the DMDA; or of Hermite coefficients, new at each degree."""
        return self._owner.lend(self._open().basis.psi)

    @property
    def dmda(self) -> Any:
        """The periodic PETSc DMDA that holds the grid."""
        return self._owner.lend(self._grid("dmda").dmda)

    def generator(self) -> Any:
        """The generator L, which the stencil engine assembles on request.

        Where the field or the frame changes, it is that of the present instant, and each call refills it.

        Returns:
            A PETSc MatAIJ in the row order of `psi`; in the Hermite basis, a matrix that has only its product. It
            belongs to the simulation, and is freed with it.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     simulation.generator().getSize()
            (64000, 64000)
        """
        run = self._open() if self._run.problem.is_steady else self._collective()
        return self._owner.lend(run.basis.generator(run.frame.follow(run.times[-1:])[0]))

    def block(self) -> tuple[tuple[slice, ...], np.ndarray]:
        """This rank's part of psi, where that is one block. It is not collective.

        Returns:
            Its slices of the whole grid, and a copy of psi there with axis j as mode j.

        Raises:
            InputError: The grid cannot be cut into one block a rank, or ``solver.distribution`` chose otherwise.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     place, values = simulation.block()
            >>> place[0], values.shape
            (slice(0, 40, None), (40, 40, 40))
        """
        if not self._grid("block()").has_one_block_a_rank:
            raise InputError(f"on {self._run.comm.size} ranks, some hold several blocks of this grid; use blocks().")
        return self.blocks()[0]

    def blocks(self) -> list[tuple[tuple[slice, ...], np.ndarray]]:
        """This rank's part of psi, on any number of ranks. It is not collective.

        Returns:
            A few blocks, each as `block` gives one, in the order in which `psi` holds them. In the Hermite basis, their
            two axes are the component and the function.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     sum(values.size for place, values in simulation.blocks())
            64000
        """
        return [(place, values.copy()) for place, values in self._open().basis.blocks()]

    def marginal(self, *variables: str) -> np.ndarray:
        """The density of one or two variables now. It integrates to p_ret.

        Args:
            variables: Their names.

        Returns:
            The density at the points that `axis` gives, with the axes in the order of ``variables``, on every rank.

        Raises:
            InputError: These are not one or two different variables of the model.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     simulation.marginal("a1", "a3").shape
            (40, 40)
        """
        return self._marginal(variables)[1]

    def axis(self, variable: str) -> np.ndarray:
        """The points at which `marginal` now gives a variable's density.

        Args:
            variable: Its name.

        Returns:
            The grid's nodes or, in a moving frame, points that suit the density now.

        Raises:
            InputError: The model has no such variable.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     float(simulation.axis("a1")[0])
            -1.9
        """
        return self._marginal((variable,))[0]

    def l2_error(self) -> float | None:
        """Estimate the error of psi now, against exact trajectories; or with noise, against a second run.

        Returns:
            The L2 error relative to the norm of psi, or None if nothing is left in the box or the
            trajectories cannot be followed.

        Example:
            >>> with pkvn.Simulation("ns-triad") as simulation:
            ...     record = simulation.step()
            ...     simulation.l2_error() < 1e-3
            True
        """
        from pkvn.accuracy.error_estimate import error_now

        self._collective()
        return error_now(self._reference)

    def close(self) -> None:
        """Free the matrix and the vectors, as leaving a ``with`` block does. `record` stays.

        One that raises in its block is freed when the next run or simulation begins. So is one that is dropped, once
        its `psi`, `dmda` and `generator` have been dropped too.

        Example:
            >>> simulation = pkvn.Simulation("ns-triad")
            >>> simulation.close()
            >>> simulation.record.time
            0.0
        """
        if not self._owner.is_freed:
            exit_guard.check_all_present(self._run.comm)
            self._owner.free()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if kind is None:  # closing is collective, and an exception may be this rank's alone
            self.close()
            return
        self._owner.abandon()
        if isinstance(error, SystemExit):
            exit_guard.note_exit(error.code)

    def __del__(self) -> None:
        if owner := vars(self).get("_owner"):
            owner.abandon(waits_for_handles=True)

    def _check_readings(self, done: int) -> None:
        """Those after the first ``done``."""
        from pkvn.accuracy.monitor import warnings_now

        for warning in warnings_now(self._reference, done):
            if self._run.comm.rank == 0:
                warnings.warn(warning, stacklevel=3)

    def _marginal(self, variables: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The points of the first of its modes, and the density."""
        from pkvn.problem.definition import mode_indices

        run = self._collective()
        modes = mode_indices(variables, run.problem.field.names)
        wanted = list(dict.fromkeys([*((mode,) for mode in sorted(modes)), tuple(sorted(modes))]))
        pieces = run.comm.bcast(list(run.basis.marginals(run.coordinates, wanted)))
        axes = [np.concatenate([piece.axis for piece in pieces if piece.modes == (mode,)]) for mode in sorted(modes)]
        density = np.concatenate([piece.density for piece in pieces if piece.modes == wanted[-1]])
        density = density.reshape([len(axis) for axis in axes])
        return axes[0], density if modes == sorted(modes) else density.T

    def _grid(self, wanted: str) -> Any:
        if self._open().problem.expansion:
            raise InputError(f'{wanted} needs a grid, and psi is a series here; use blocks(), or grid.basis = "grid".')
        return self._open().basis.grid

    def _collective(self) -> Any:
        exit_guard.check_all_present(self._open().comm)
        return self._run

    def _open(self) -> Any:
        if self._owner.is_freed:
            raise InputError("this Simulation is closed; use it inside its 'with' block.")
        return self._run
