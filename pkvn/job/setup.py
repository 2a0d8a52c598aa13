"""From a case to a job that is ready to step. Whatever can be refused is refused before a file changes."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from pkvn.case.schema import Case
from pkvn.case.settings import as_toml
from pkvn.job import resuming
from pkvn.job.capacity import Placement, place
from pkvn.job.observer import JobLog
from pkvn.job.recorder import Recorder
from pkvn.job.vigil import Vigil
from pkvn.parallel.failures import on_root, together
from pkvn.problem.definition import Problem, build_problem, is_fitted
from pkvn.solver.evolution import Evolution
from pkvn.solver.time_limit import Stop, TimeLimit
from pkvn.storage import resume
from pkvn.storage.folder import Place, RunFolder
from pkvn.storage.layout import dimensions
from pkvn.system.stopping import StopRequest
from pkvn.trust.before import cautions
from pkvn.trust.start_error import StartError

_LEAST_ESTIMATE_SECONDS = 20.0


@dataclass(frozen=True)
class Destination:
    out: Place | None
    """None for a new folder under runs/."""
    overwrite: bool = False
    resume: bool = False


class Site(NamedTuple):
    """A claimed folder, and what it held."""

    folder: RunFolder | None
    """On rank 0."""
    out: Path | None
    """As it was given."""
    path: Path | None
    """In full, as the ranks' working folders can differ."""
    resumes: bool
    found: resume.FolderSurvey


@dataclass(frozen=True)
class Job:
    run: Evolution
    placement: Placement
    recorder: Recorder | None
    """None if nothing is to be written."""
    out: Path | None
    resuming: bool
    first_step: int
    stop: StopRequest
    log: JobLog
    vigil: Vigil

    @property
    def has_ended(self) -> bool:
        """As opposed to being stopped, to go on later."""
        return self.run.finished or self.vigil.gave_up is not None

    def time_limit(self) -> TimeLimit:
        """For an estimate of the error: as long as the steps took. A leg with no steps was started for the estimate."""
        run, recorder, stop, steps = self.run, self.recorder, self.stop, self.run.steps - self.first_step
        stepping = (
            (run.watch.seconds["propagate"] + run.watch.seconds["layer"]) * run.steps / steps if steps else math.inf
        )
        reserve = 1.5 * recorder.likely_saving_seconds if recorder and not recorder.is_saved else 0.0

        def requested() -> Stop:
            return Stop.SIGNAL if stop.signalled else Stop.WALLTIME if stop.due(reserve + 0.5) else Stop.NO

        def report(task: str, share: float | None) -> None:
            self.log.observer.note(f"estimating l2_error: {task}" + ("" if share is None else f", {share:.0%} done"))

        return TimeLimit(max(_LEAST_ESTIMATE_SECONDS, stepping), requested, report)


def shared_problem(case: Case, comm: Any, fitted_bounds: list[list[float]] | None = None) -> Problem:
    """The problem on every rank, with rank 0's fit."""
    if is_fitted(case):
        fitted_bounds = on_root(comm, lambda: build_problem(case, fitted_bounds).box.bounds.tolist())
    with together(comm):
        return build_problem(case, fitted_bounds)


def set_up(case: Case, comm: Any, site: Site, stop: StopRequest, log: JobLog, cleanup: ExitStack) -> Job:
    """``cleanup`` gets what this rank must release, however the job ends."""
    folder, out, path, resumes, found = site
    problem = shared_problem(case, comm, resuming.kept_box(found))
    resuming.check_resumable(found, problem)
    dimensions(problem)  # refuses names that would clash in the files
    placement = place(problem, comm)

    def announce(error: StartError) -> None:
        log.observer.begin(problem, placement, out)
        log.warn(*on_root(comm, lambda: cautions(problem, error)))

    run = Evolution(problem, placement.partition, comm, announce)
    checkpoint = resuming.restore(run, found, log)
    vigil, recorder = Vigil(run, checkpoint.errors if checkpoint else ()), None
    if path:
        # Only now, when nothing more can be refused, does an earlier run lose anything.
        on_root(comm, lambda: folder.clear(everything=not (resumes and found.earlier)) if folder else None)
        recorder = Recorder(run, vigil.errors, path, folder)
        cleanup.callback(recorder.close)
        if fault := recorder.writer.access_fault:
            log.observer.note(f"{fault}, so psi is saved through rank 0")
        if case.solver.accuracy:
            recorder.writer.write_case(as_toml(problem.case.as_dict()))
        recorder.begin(checkpoint)
    run.watch.seconds["setup"] = perf_counter() - stop.began - run.watch.seconds["output"]
    return Job(run, placement, recorder, out, resumes, run.steps, stop, log, vigil)


def claim(wanted: Destination | None, name: str, comm: Any, cleanup: ExitStack) -> Site:
    folder, nothing = None, resume.FolderSurvey([], {}, None)
    if wanted is None:
        return Site(None, None, None, False, nothing)
    with together(comm):
        if comm.rank == 0:
            folder = RunFolder(wanted.out, name, wanted.overwrite or wanted.resume)
            cleanup.callback(folder.release)
    given, full = comm.bcast(folder and (folder.path, folder.path.absolute()))
    found = on_root(comm, lambda: resume.survey(full)) if wanted.resume else nothing
    return Site(folder, given, full, wanted.resume, found)
