"""A whole run: check, set up or resume, step to the end or to a stop, and keep the folder current."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from pkvn.case.schema import Case
from pkvn.errors import InputError, RunError
from pkvn.job.capacity import Placement, place
from pkvn.job.summary import summarise
from pkvn.output import psi_file
from pkvn.output.writer import Writer
from pkvn.parallel.failures import on_root, together
from pkvn.problem import advice
from pkvn.problem.definition import Problem, build_problem
from pkvn.solver.error_estimate import ErrorEstimate, estimate_error
from pkvn.solver.evolution import Evolution
from pkvn.storage import files, resume
from pkvn.storage.folder import Place, RunFolder
from pkvn.storage.layout import dimensions
from pkvn.system.stopping import StopRequest

_RESULT_SECONDS = 10.0
_SLOW_DISK_BYTES_PER_SECOND = 100e6


class Observer:
    """Told how a job goes, on rank 0. This one says nothing."""

    def begin(self, problem: Problem, placement: Placement, folder: Path | None) -> None:
        pass

    def progress(self, run: Evolution) -> None:
        pass

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


@dataclass(frozen=True)
class Destination:
    out: Place | None
    """None for a new folder under runs/."""
    overwrite: bool = False
    resume: bool = False


def shared_problem(case: Case, comm: Any, fitted_bounds: list[list[float]] | None = None) -> Problem:
    """The problem on every rank, with rank 0's fit."""
    if case.grid.bounds == "fit":
        fitted_bounds = on_root(comm, lambda: build_problem(case, fitted_bounds).box.bounds.tolist())
    with together(comm):
        return build_problem(case, fitted_bounds)


def run_job(
    case: Case,
    comm: Any,
    destination: Destination | None = None,
    stop: StopRequest | None = None,
    observer: Observer | None = None,
) -> dict[str, Any]:
    """Returns the summary. Without a destination, nothing is written."""
    with ExitStack() as local_cleanup:
        job = _Job(comm.Dup(), destination, stop or StopRequest(), observer, local_cleanup)
        job.set_up(case)
        job.advance()
        summary = job.finish()
    # Collective, so not to be reached by a rank that is failing alone.
    job.run.destroy()
    job.comm.Free()
    return summary


class _Job:
    def __init__(
        self,
        comm: Any,
        destination: Destination | None,
        stop: StopRequest,
        observer: Observer | None,
        cleanup: ExitStack,
    ) -> None:
        self.comm, self.destination, self.stop, self.cleanup = comm, destination, stop, cleanup
        self.observer = observer if observer and comm.rank == 0 else Observer()
        self.resuming = bool(destination and destination.resume)
        self.warnings: list[str] = []
        self.folder: RunFolder | None = None
        self.writer: Writer | None = None
        self.saved_step: int | None = None

    def warn(self, *messages: str) -> None:
        for message in messages:
            self.warnings.append(message)
            self.observer.warn(message)

    def set_up(self, case: Case) -> None:
        comm = self.comm
        self.path: Path | None = on_root(comm, lambda: self._claim(case.name))
        found = resume.Survey([], {}, None)
        if (path := self.path) and self.resuming:
            found = on_root(comm, lambda: resume.survey(path))
        earlier = found.earlier
        keeps_box = earlier and earlier.fitted and found.candidates
        problem = shared_problem(case, comm, earlier.case["grid"]["bounds"] if earlier and keeps_box else None)
        if earlier:
            resume.check_same_case(earlier, problem, same_box=bool(found.candidates) or not problem.fitted)
        if found.damaged and not found.candidates:
            raise _nothing_whole(found.damaged)
        dimensions(problem)  # refuses names that would clash in the files
        placement = place(problem, comm)
        self.oversubscribed = placement.oversubscribed
        with together(comm):
            cautions = advice.about_start(problem)
        self.run = Evolution(problem, placement.split, comm, lambda: self._announce(problem, placement, cautions))
        checkpoint = self._restore(found)
        if self.path:
            with self._output():
                self._begin_writing(self.path, checkpoint)
        self.run.watch.seconds["setup"] = perf_counter() - self.stop.began - self.run.watch.seconds["output"]

    def advance(self) -> None:
        run, writer, case = self.run, self.writer, self.run.problem.case
        last_saved = last_published = began = perf_counter()
        saving_takes = 8 * run.grid.box.points / _SLOW_DISK_BYTES_PER_SECOND
        publishing_takes = 0.0

        def poll() -> tuple[bool, bool, bool]:
            now = perf_counter()
            return (
                self.stop.due(reserve=1.5 * (now - began + saving_takes + publishing_takes)),
                0 < case.checkpoint.seconds <= now - last_saved,
                now - last_published > max(_RESULT_SECONDS, 50 * publishing_takes)
                or bool(writer and writer.has_failed),
            )

        self.observer.progress(run)
        while not run.finished:
            began = perf_counter()
            stopping, save, publish = run.step(poll)
            self.observer.progress(run)
            if writer:
                with self._output():
                    writer.add_record()
                    if _is_multiple(run.steps, case.output.every) or run.finished:
                        writer.add_frame()
                    if save or stopping or _is_multiple(run.steps, case.checkpoint.every):
                        mark = perf_counter()
                        self._save(writer)
                        last_saved = perf_counter()
                        saving_takes, publish = last_saved - mark, True
                    if publish and not stopping and not run.finished:
                        mark = perf_counter()
                        writer.write_result()
                        last_published = perf_counter()
                        publishing_takes = last_published - mark
            if stopping:
                return

    def finish(self) -> dict[str, Any]:
        run, writer, case = self.run, self.writer, self.run.problem.case
        if writer:
            with self._output():
                writer.write_result()
                if run.finished and (self.resuming or case.checkpoint.every or case.checkpoint.seconds):
                    self._save(writer)
                if run.finished and case.output.state:
                    writer.write_state(files.STATE)
        error = ErrorEstimate(None, "l2_error is null: the run stopped before its end.")
        if run.finished:
            with run.watch("estimate"):
                error = estimate_error(run)
        self.warn(*advice.about_ledger(run.p_lost, run.worst_residual), *filter(None, [error.warning]))
        summary = summarise(run, error.l2_error, self.warnings, perf_counter() - self.stop.began)
        summary.update(oversubscribed=self.oversubscribed, out=self.path and str(self.path))
        if writer:
            writer.write_summary(summary)
        return summary

    def _claim(self, name: str) -> Path | None:
        if not (wanted := self.destination):
            return None
        self.folder = RunFolder(wanted.out, name, wanted.overwrite or wanted.resume)
        self.cleanup.callback(self.folder.release)
        return self.folder.path

    def _announce(self, problem: Problem, placement: Placement, cautions: list[str]) -> None:
        self.observer.begin(problem, placement, self.path)
        self.warn(*cautions)

    def _restore(self, found: resume.Survey) -> resume.Stored | None:
        run, damaged = self.run, dict(found.damaged)
        for stored in found.candidates:
            resume.check_same_case(stored, run.problem)
            try:
                with run.psi as psi:
                    psi_file.read_psi(stored.path, run.grid, psi)
                    whole = psi_file.checksum(run.grid, psi) == stored.psi_checksum
            except RunError:
                whole = False
            if not whole:
                damaged[stored.path] = "its checksum does not match"
                continue
            run.times, run.p_lost, run.worst_residual = stored.times, stored.p_lost, stored.worst_residual
            run.measure()
            for path, reason in damaged.items():
                self.warn(f"{path.name} is damaged ({reason}); going on from {stored.path.name}.")
            on_root(self.comm, lambda: [path.replace(f"{path}.damaged") for path in damaged])
            if resume.unverifiable(run.problem):
                self.warn("a Python function cannot be compared with the stored run's; it is taken to be the same.")
            self.observer.note(f"resuming from {stored.path.name} at t = {stored.times[-1]:g}")
            return stored
        if damaged:
            raise _nothing_whole(damaged)
        if found.result and len(found.result.times) > 1:
            self.warn(
                f"the earlier run reached t = {found.result.times[-1]:g} but left no checkpoint; starting afresh."
            )
        return None

    def _begin_writing(self, path: Path, checkpoint: resume.Stored | None) -> None:
        # Only now, when nothing more can be refused, does an earlier run lose anything.
        on_root(self.comm, lambda: self.folder.clear(everything=not self.resuming) if self.folder else None)
        writer = self.writer = Writer(self.run, path, self.folder)
        self.cleanup.callback(writer.close)
        if checkpoint:
            writer.restore(checkpoint.path, checkpoint.framed_at)
            self.saved_step = self.run.steps
        else:
            writer.add_record()
            writer.add_frame()
        writer.write_result()

    def _save(self, writer: Writer) -> None:
        if self.saved_step != self.run.steps:
            writer.write_checkpoint()
            self.saved_step = self.run.steps

    def _output(self) -> Any:
        return self.run.watch("output", self.run.stages["Output"])


def _is_multiple(steps: int, every: int) -> bool:
    return every > 0 and steps % every == 0


def _nothing_whole(damaged: dict[Path, str]) -> InputError:
    listing = "; ".join(f"{path} is damaged ({reason})" for path, reason in damaged.items())
    return InputError(f"no whole checkpoint is left: {listing}. Use --overwrite instead of --resume to start again.")
