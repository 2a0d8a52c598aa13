"""The end of a job: its last files, its error estimate and its summary."""

from time import perf_counter
from typing import Any

from pkvn.job.setup import Job
from pkvn.job.summary import summarise
from pkvn.problem import advice
from pkvn.solver.error_estimate import TOO_LARGE, ErrorEstimate, estimate_error
from pkvn.solver.time_limit import Stop


def finish(job: Job) -> dict[str, Any]:
    run, recorder, case = job.run, job.recorder, job.run.problem.case
    gave_up = job.vigil.gave_up
    if not run.takes_regions:
        run.measure()
    if recorder:
        recorder.publish()
        if run.finished and (job.resuming or case.checkpoint.every or case.checkpoint.seconds):
            recorder.save_checkpoint()
        if (run.finished or gave_up) and case.output.state:
            recorder.save_state()
    error = ErrorEstimate(None, "l2_error is null: the run stopped before its end.")
    if run.finished or gave_up:
        error = _estimate(job)
    trusted_until, moving = job.vigil.trusted_until(error), run.problem.first_pose is not None
    job.log.warn(*advice.about_ledger(run.p_lost, run.worst_residual, moving), *filter(None, [error.warning]))
    if gave_up:
        job.log.warn(f"the run is abandoned at t = {run.times[-1]:.4g}, as {gave_up}.")
    if moving and (gave_up or (error.l2_error or 0.0) > TOO_LARGE):
        job.log.warn(f"trust these results only up to t = {trusted_until:.4g}.")
    summary = summarise(run, error.l2_error, job.log.warnings, perf_counter() - job.stop.began)
    summary.update(trusted_until=trusted_until, status="abandoned" if gave_up else summary["status"])
    summary.update(oversubscribed=job.placement.oversubscribed, out=job.out and str(job.out))
    if recorder:
        recorder.writer.write_summary(summary)
    return summary


def _estimate(job: Job) -> ErrorEstimate:
    recorder = job.recorder
    with job.run.watch("estimate"):
        error = estimate_error(job.run, job.time_limit())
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
