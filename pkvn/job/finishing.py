"""The end of a job: its last files, its error estimate and its summary."""

from time import perf_counter
from typing import Any

from pkvn.job.setup import Job
from pkvn.job.summary import summarise
from pkvn.problem import advice
from pkvn.solver.error_estimate import ErrorEstimate, estimate_error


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
        with run.watch("estimate"):
            error = estimate_error(run)
    job.log.warn(*advice.about_ledger(run.p_lost, run.worst_residual), *filter(None, [error.warning]))
    summary = summarise(run, error.l2_error, job.log.warnings, perf_counter() - job.stop.began)
    summary.update(oversubscribed=job.placement.oversubscribed, out=recorder and str(recorder.writer.path))
    if recorder:
        recorder.writer.write_summary(summary)
    return summary
