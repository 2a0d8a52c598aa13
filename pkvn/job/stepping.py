"""The step loop of a job, and when to keep a snapshot, save a checkpoint, refresh the results or stop."""

from collections.abc import Callable
from contextlib import closing
from time import perf_counter

import numpy as np

from pkvn.ensemble.frame import FrameEnded
from pkvn.job.progress import Progress
from pkvn.job.recorder import Recorder
from pkvn.job.setup import TIME_MARGIN, Job
from pkvn.problem.record import Record, dated
from pkvn.runtime.failures import together

StepCallback = Callable[[Record], object]
_REFRESH_SECONDS = 10.0  # between results that can be plotted while the run goes on
_REFRESH_SHARE = 0.02  # of the time, that those may take
_GUESS_MARGIN = 10.0  # times a guess at the disk


def advance(job: Job, callback: StepCallback | None = None) -> None:
    """Step to the end, or to a stop."""
    with closing(Progress(job.run, job.log, job.monitor.horizon)) as progress:
        schedule, stopping = _Schedule(job, progress, callback), False
        while not (job.has_ended or stopping):
            try:
                stopping = schedule.step()
            except FrameEnded as reason:
                job.monitor.abandoned = job.frame_ending = str(reason)


class _Schedule:
    def __init__(self, job: Job, progress: Progress, callback: StepCallback | None) -> None:
        self._job, self._case, self._progress, self._callback = job, job.run.problem.case, progress, callback
        self._step_began = self._last_saved = self._last_refreshed = perf_counter()
        self._refresh_seconds = job.recorder.snapshot_seconds if job.recorder else 0.0

    def step(self) -> bool:
        """Take a step and write what is due after it. Returns whether to stop."""
        job, run, self._step_began = self._job, self._job.run, perf_counter()
        clock, stop = run.problem.clock, run.next_stop()
        with_snapshot = _is_multiple(clock.ticks(stop), self._case.output.every) or not clock.count(stop)
        stopping, save, refresh = run.step(self._due, with_snapshot, stop)
        with run.watch("estimate"):
            job.monitor.after_step(job.time_limit())
        self._progress.after_step()
        if self._callback:
            with together(run.comm):
                answer = self._callback(dated(run.record, run.problem))
            stopping = run.comm.allreduce(stopping or (isinstance(answer, bool | np.bool_) and bool(answer)), op=max)
        if job.recorder:
            job.recorder.keep_step(with_snapshot or run.finished)
            if not run.finished:  # the last files wait for the last estimate
                return self._write(job.recorder, stopping, save, refresh)
        return stopping

    def _write(self, recorder: Recorder, stopping: bool, save: bool, refresh: bool) -> bool:
        run = self._job.run
        if save or stopping or _is_multiple(run.steps, self._case.checkpoint.every):
            step_seconds = perf_counter() - self._step_began
            with run.watch("estimate"):
                self._job.monitor.flush()
            recorder.save_checkpoint()
            self._last_saved = perf_counter()
            # Saving took time, and has told how long it takes.
            stopping = run.comm.allreduce(stopping or self._is_out_of_time(step_seconds), op=max)
            refresh = refresh or not recorder.history_is_long
        if refresh and not stopping:
            began = perf_counter()
            recorder.publish()
            self._last_refreshed = perf_counter()
            self._refresh_seconds = self._last_refreshed - began
        return stopping

    def _due(self) -> tuple[bool, bool, bool]:
        """Whether, by this rank's clock, to stop, to save and to refresh."""
        now, recorder = perf_counter(), self._job.recorder
        step_seconds = now - self._step_began
        # A guess at the disk never stops a run. It only asks for a first checkpoint early enough to time it.
        must_time_saving = (
            recorder is not None
            and recorder.saving_seconds is None
            and self._job.stop.due(2 * TIME_MARGIN * step_seconds + _GUESS_MARGIN * recorder.likely_saving_seconds)
        )
        return (
            self._is_out_of_time(step_seconds),
            must_time_saving or 0 < self._case.checkpoint.seconds <= now - self._last_saved,
            now - self._last_refreshed > max(_REFRESH_SECONDS, self._refresh_seconds / _REFRESH_SHARE)
            or bool(recorder and recorder.writer.has_failed),
        )

    def _is_out_of_time(self, step_seconds: float) -> bool:
        saving = self._job.recorder and self._job.recorder.saving_seconds or 0.0
        reserve = TIME_MARGIN * (step_seconds + saving + self._refresh_seconds) + self._job.monitor.seconds_to_flush
        return self._job.stop.due(reserve)


def _is_multiple(steps: int | None, every: int) -> bool:
    return every > 0 and steps is not None and steps % every == 0
