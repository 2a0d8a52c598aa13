"""Stepping a job, and when to keep a frame, save a checkpoint, refresh the results or stop."""

from time import perf_counter

from pkvn.job.recorder import Recorder
from pkvn.job.setup import Job

_RESULT_SECONDS = 10.0
_SLOW_DISK_BYTES_PER_SECOND = 100e6


def advance(job: Job) -> None:
    """Step to the end, or to a stop."""
    cadence, stopping = _Cadence(job), False
    job.log.observer.progress(job.run)
    while not (job.run.finished or stopping):
        stopping = cadence.step()


class _Cadence:
    def __init__(self, job: Job) -> None:
        self._job, self._case = job, job.run.problem.case
        self._step_began = self._last_saved = self._last_published = perf_counter()
        self._saving_takes = 8 * job.run.grid.box.points / _SLOW_DISK_BYTES_PER_SECOND
        self._publishing_takes = 0.0

    def step(self) -> bool:
        """Take a step and write what is due after it. Returns whether to stop."""
        run, recorder = self._job.run, self._job.recorder
        self._step_began = perf_counter()
        stopping, save, publish = run.step(self._due)
        self._job.log.observer.progress(run)
        if recorder:
            recorder.keep_step(with_frame=_is_multiple(run.steps, self._case.output.every) or run.finished)
            if save or stopping or _is_multiple(run.steps, self._case.checkpoint.every):
                self._save(recorder)
                publish = True
            if publish and not stopping and not run.finished:
                self._publish(recorder)
        return stopping

    def _due(self) -> tuple[bool, bool, bool]:
        """Whether, by this rank's clock, to stop, to save and to publish."""
        now, recorder = perf_counter(), self._job.recorder
        return (
            self._job.stop.due(reserve=1.5 * (now - self._step_began + self._saving_takes + self._publishing_takes)),
            0 < self._case.checkpoint.seconds <= now - self._last_saved,
            now - self._last_published > max(_RESULT_SECONDS, 50 * self._publishing_takes)
            or bool(recorder and recorder.writer.has_failed),
        )

    def _save(self, recorder: Recorder) -> None:
        began = perf_counter()
        recorder.save_checkpoint()
        self._last_saved = perf_counter()
        self._saving_takes = self._last_saved - began

    def _publish(self, recorder: Recorder) -> None:
        began = perf_counter()
        recorder.publish()
        self._last_published = perf_counter()
        self._publishing_takes = self._last_published - began


def _is_multiple(steps: int, every: int) -> bool:
    return every > 0 and steps % every == 0
