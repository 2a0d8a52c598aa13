"""The end of a job: its last files, its error estimate and its summary."""

import math
from time import perf_counter
from typing import Any

from pkvn.job.setup import Job
from pkvn.job.summary import summarise
from pkvn.problem import advice
from pkvn.solver.error_estimate import ErrorEstimate, estimate_error
from pkvn.solver.time_limit import Stop, TimeLimit

_LEAST_ESTIMATE_SECONDS = 20.0


def finish(job: Job) -> dict[str, Any]:
    run, recorder, case = job.run, job.recorder, job.run.problem.case
    if recorder:
        recorder.publish()
        if run.finished and (job.resuming or case.checkpoint.every or case.checkpoint.seconds):
            recorder.save_checkpoint()
        if run.finished and case.output.state:
            recorder.save_state()
    error = ErrorEstimate(None, "l2_error is null: the run stopped before its end.")
    if run.finished:
        error = _estimate(job)
    job.log.warn(*advice.about_ledger(run.p_lost, run.worst_residual), *filter(None, [error.warning]))
    summary = summarise(run, error.l2_error, job.log.warnings, perf_counter() - job.stop.began)
    summary.update(oversubscribed=job.placement.oversubscribed, out=job.out and str(job.out))
    if recorder:
        recorder.writer.write_summary(summary)
    return summary


def _estimate(job: Job) -> ErrorEstimate:
    """It may take as long as the steps did. A leg that had no steps left was started for it, and is not hurried."""
    run, recorder, steps = job.run, job.recorder, job.run.steps - job.first_step
    stepping = (run.watch.seconds["propagate"] + run.watch.seconds["layer"]) * run.steps / steps if steps else math.inf
    reserve = 1.5 * recorder.likely_saving_seconds if recorder and not recorder.is_saved else 0.0

    def requested() -> Stop:
        return Stop.SIGNAL if job.stop.signalled else Stop.WALLTIME if job.stop.due(reserve + 0.5) else Stop.NO

    def report(task: str, share: float | None) -> None:
        job.log.observer.note(f"estimating l2_error: {task}" + ("" if share is None else f", {share:.0%} done"))

    with run.watch("estimate"):
        error = estimate_error(run, TimeLimit(max(_LEAST_ESTIMATE_SECONDS, stepping), requested, report))
    if not error.stopped:
        return error
    if recorder:
        recorder.save_checkpoint()
    why = {
        Stop.TOO_LONG: "it would take much longer than the run did",
        Stop.WALLTIME: "the time limit came during its estimate",
        Stop.SIGNAL: "a signal came during its estimate",
    }[error.stopped]
    how = "resume the run to get it" if recorder else "Simulation.l2_error() has no limit"
    return ErrorEstimate(None, f"l2_error is null: {why}; {how}.")
