"""From a case to a job that is ready to step. Whatever can be refused is refused before a file changes."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from pkvn.accuracy.diagnosis.before_run import warnings_before
from pkvn.accuracy.monitor import ErrorMonitor
from pkvn.case.schema import Case
from pkvn.case.writer import as_toml
from pkvn.grid.basis import GridBasis
from pkvn.hermite.basis import HermiteBasis
from pkvn.job import resuming
from pkvn.job.capacity import Placement, place
from pkvn.job.companion import reference_of
from pkvn.job.destination import ClaimedFolder
from pkvn.job.header import header
from pkvn.job.log import JobLog
from pkvn.job.recorder import Recorder
from pkvn.problem.building import build_problem, is_fitted
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.ownership import Owner
from pkvn.runtime.stopping import StopRequest
from pkvn.runtime.stopwatch import Stopwatch
from pkvn.runtime.time_limit import Stop, TimeLimit
from pkvn.solver.basis import Basis
from pkvn.solver.evolution import Evolution
from pkvn.storage import resume
from pkvn.storage.layout import dimensions

TIME_MARGIN = 1.5
"""Times what something took before, that is kept for it within a time limit."""
_LEAST_CHECK_SECONDS = 20.0  # that a check may take, however short the run
_LEAVING_SECONDS = 0.5  # for the summary, and for MPI to end


@dataclass
class Job:
    run: Evolution
    placement: Placement
    recorder: Recorder | None
    """None if nothing is to be written."""
    claimed: ClaimedFolder
    first_step: int
    stop: StopRequest
    log: JobLog
    monitor: ErrorMonitor
    frame_ending: str | None = None

    @property
    def has_ended(self) -> bool:
        """As opposed to being stopped, to go on later."""
        return self.run.finished or self.monitor.abandoned is not None

    def time_limit(self, decides: bool = True) -> TimeLimit:
        """For a check: as long as the steps took. A job that took no steps was started for its checks.

        A check that ``decides`` whether an accuracy is met has no limit of its own, or a busy machine would get
        another grid.
        """
        run, recorder, stop, steps = self.run, self.recorder, self.stop, self.run.steps - self.first_step
        seconds = math.inf
        if steps and not (decides and run.problem.case.solver.accuracy):
            stepping = (run.watch.seconds["propagate"] + run.watch.seconds["layer"]) * run.steps / steps
            seconds = max(_LEAST_CHECK_SECONDS, stepping)
        reserve = TIME_MARGIN * recorder.likely_saving_seconds if recorder and not recorder.is_saved else 0.0

        def requested() -> Stop:
            return Stop.SIGNAL if stop.signalled else Stop.WALLTIME if stop.due(reserve + _LEAVING_SECONDS) else Stop.NO

        def report(task: str, share: float | None) -> None:
            self.log.note(f"estimating l2_error: {task}" + ("" if share is None else f", {share:.0%} done"))

        return TimeLimit(seconds, requested, report)


def shared_problem(case: Case, comm: Any, fitted_bounds: list[list[float]] | None = None) -> Problem:
    """The problem on every rank, with rank 0's fit."""
    if is_fitted(case):
        fitted_bounds = on_root(comm, lambda: build_problem(case, fitted_bounds).box.bounds.tolist())
    with together(comm):
        return build_problem(case, fitted_bounds)


def start_run(
    problem: Problem, placement: Placement, owner: Owner, accepted: Callable[[Basis], object] = lambda basis: None
) -> Evolution:
    """``accepted`` is called once the input has passed its last check, before the heavy work."""
    with (watch := Stopwatch())("setup"):
        partition = placement.footprint.partition
        accepted(basis := HermiteBasis(problem, owner) if problem.expansion else GridBasis(problem, partition, owner))
        owner.add((run := Evolution(basis, watch)).destroy)
        return run


def set_up(
    case: Case, owner: Owner, claimed: ClaimedFolder, stop: StopRequest, log: JobLog, cleanup: ExitStack, horizon: float
) -> Job:
    """``cleanup`` gets what this rank must release, however the job ends."""
    (folder, _, path, resumes, found), comm = claimed, owner.comm
    problem = shared_problem(case, comm, resuming.kept_box(found))
    resuming.check_resumable(found, problem)
    dimensions(problem)  # refuses names that would clash in the files
    placement = place(problem, comm)

    def announce(basis: Basis) -> None:
        log.note(header(problem, placement))
        log.warn(*placement.warnings, *on_root(comm, lambda: warnings_before(problem, basis.start_error)))

    run, recorder = start_run(problem, placement, owner, announce), None
    checkpoint, reference = resuming.restore(run, found, log), reference_of(run, owner)
    if checkpoint:
        resuming.restore_reference(reference, checkpoint, log)
    monitor = ErrorMonitor(reference, horizon)
    if checkpoint:
        monitor.resume(checkpoint.errors, lambda time: on_root(comm, lambda: resume.record_at(checkpoint, time)))
    if path:
        # Only now, when nothing more can be refused, does an earlier run lose anything.
        on_root(comm, lambda: folder.clear(everything=not (resumes and found.earlier)) if folder else None)
        recorder = Recorder(reference, monitor.errors, path, folder)
        cleanup.callback(recorder.close)
        if fault := recorder.writer.access_fault:
            log.note(f"{fault}, so psi is saved through rank 0")
        if case.solver.accuracy:
            recorder.writer.write_case(as_toml(problem.case.as_dict()))
        recorder.begin(checkpoint)
    run.watch.seconds["setup"] = perf_counter() - stop.began - run.watch.seconds["output"]
    return Job(run, placement, recorder, claimed, run.steps, stop, log, monitor)
