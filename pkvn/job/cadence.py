"""Stepping a job, and when to keep a frame, save a checkpoint, refresh the results or stop."""

from time import perf_counter

import numpy as np

from pkvn.job.observer import StepCallback
from pkvn.job.recorder import Recorder
from pkvn.job.setup import Job
from pkvn.parallel.failures import together
from pkvn.space.frame import FrameEnded

_RESULT_SECONDS = 10.0
_CHEAP_REGIONS, _CHEAP_ON_ONE_AXIS = 2**12, 2**18  # points, in a moving frame
_GUESS_MARGIN = 10.0


def advance(job: Job, callback: StepCallback | None = None) -> None:
    """Step to the end, or to a stop."""
    cadence, stopping = _Cadence(job, callback), False
    job.log.observer.progress(job.run)
    while not (job.run.finished or stopping or job.vigil.gave_up):
        try:
            stopping = cadence.step()
        except FrameEnded as reason:
            job.vigil.frame_ended(str(reason))


class _Cadence:
    def __init__(self, job: Job, callback: StepCallback | None) -> None:
        self._job, self._case, self._callback = job, job.run.problem.case, callback
        problem = job.run.problem
        edged = [f for f in (*problem.regions.values(), *problem.observables.values()) if f.has_condition]
        cheap = _CHEAP_REGIONS if any(len(formula.axes) > 1 for formula in edged) else _CHEAP_ON_ONE_AXIS
        self._regions_are_cheap = not problem.first_pose or problem.box.points <= cheap
        self._step_began = self._last_saved = self._last_published = perf_counter()
        self._publishing_takes = job.recorder.frame_seconds if job.recorder else 0.0

    def step(self) -> bool:
        """Take a step and write what is due after it. Returns whether to stop."""
        run, recorder = self._job.run, self._job.recorder
        self._step_began = perf_counter()
        is_last = run.problem.clock.count(run.times[-1]) == 1
        with_frame = _is_multiple(run.steps + 1, self._case.output.every) or is_last
        run.takes_regions = with_frame or self._regions_are_cheap
        stopping, save, publish = run.step(self._due)
        with run.watch("estimate"):
            self._job.vigil.look(self._job.time_limit())
        self._job.log.observer.progress(run)
        if self._callback:
            with together(run.comm):
                is_enough = self._callback(run.record)
            stopping = run.comm.allreduce(
                stopping or (isinstance(is_enough, bool | np.bool_) and bool(is_enough)), op=max
            )
        if recorder:
            recorder.keep_step(with_frame or run.finished)
            # The last checkpoint waits for the last estimate.
            if not run.finished and (save or stopping or _is_multiple(run.steps, self._case.checkpoint.every)):
                step_seconds = perf_counter() - self._step_began
                with run.watch("estimate"):
                    self._job.vigil.settle_in_haste()
                recorder.save_checkpoint()
                self._last_saved = perf_counter()
                # Saving took time, and has told how long it takes.
                stopping = run.comm.allreduce(stopping or self._out_of_time(step_seconds), op=max)
                publish = publish or not recorder.history_is_long
            if publish and not stopping and not run.finished:
                self._publish(recorder)
        return stopping

    def _due(self) -> tuple[bool, bool, bool]:
        """Whether, by this rank's clock, to stop, to save and to publish."""
        now, recorder = perf_counter(), self._job.recorder
        step_seconds = now - self._step_began
        # A guess at the disk never stops a run. It only asks for a first checkpoint early enough to time it.
        must_time_saving = (
            recorder is not None
            and recorder.saving_seconds is None
            and self._job.stop.due(reserve=3 * step_seconds + _GUESS_MARGIN * recorder.likely_saving_seconds)
        )
        return (
            self._out_of_time(step_seconds),
            must_time_saving or 0 < self._case.checkpoint.seconds <= now - self._last_saved,
            now - self._last_published > max(_RESULT_SECONDS, 50 * self._publishing_takes)
            or bool(recorder and recorder.writer.has_failed),
        )

    def _out_of_time(self, step_seconds: float) -> bool:
        saving = self._job.recorder and self._job.recorder.saving_seconds or 0.0
        reserve = 1.5 * (step_seconds + saving + self._publishing_takes) + self._job.vigil.seconds_to_settle
        return self._job.stop.due(reserve=reserve)

    def _publish(self, recorder: Recorder) -> None:
        began = perf_counter()
        recorder.publish()
        self._last_published = perf_counter()
        self._publishing_takes = self._last_published - began


def _is_multiple(steps: int, every: int) -> bool:
    return every > 0 and steps % every == 0
