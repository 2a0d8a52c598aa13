"""The end of a job: its checks, its last files and its summary."""

import math
from time import perf_counter
from typing import Any

from pkvn.case.settings import choices_as_toml
from pkvn.job.review import Review, review
from pkvn.job.setup import Job
from pkvn.job.summary import summarise
from pkvn.solver.time_limit import Stop

_LARGE_RESIDUAL = 1e-10
_WORTH_KEEPING_SECONDS = 10.0
_WHY = {
    Stop.TOO_LONG: "it would take much longer than the run did",
    Stop.WALLTIME: "the time limit came during its estimate",
    Stop.SIGNAL: "a signal came during its estimate",
}


def examine(job: Job) -> Review:
    run = job.run
    if not run.takes_regions:
        run.measure()
    if not job.has_ended:
        return Review(warnings=["l2_error is null: the run stopped before its end."])
    if job.recorder and run.comm.bcast(perf_counter() - job.stop.began > _WORTH_KEEPING_SECONDS):
        job.recorder.publish()  # in case the job is killed during its checks
    with run.watch("estimate"):
        return review(run, job.vigil, job.time_limit())


def finish(job: Job, found: Review, shortfall: str | None, search_seconds: float) -> dict[str, Any]:
    """``shortfall`` says what the accuracy would have taken, in place of the review's advice on refining."""
    run, vigil, case = job.run, job.vigil, job.run.problem.case
    _save(job, must_resume=bool(found.stopped))
    _warn(job, found, shortfall)
    summary = summarise(run, found.l2_error, job.log.warnings, perf_counter() - job.stop.began)
    missed = run.finished and case.solver.accuracy and not vigil.held
    summary["profile"]["search"] = run.comm.bcast(float(search_seconds))
    summary.update(
        status="inaccurate" if missed else "abandoned" if vigil.gave_up else summary["status"],
        l2_error_max=max(error for _, error in vigil.errors if not math.isnan(error)),
        trusted_until=vigil.trusted_until,
        region_errors={name: found.region_errors.get(name) for name in run.problem.regions},
        accuracy=case.solver.accuracy,
        chosen=choices_as_toml(case) if case.solver.accuracy else None,
        oversubscribed=job.placement.oversubscribed,
        out=job.out and str(job.out),
    )
    if job.recorder:
        job.recorder.writer.write_summary(summary)
    return summary


def _save(job: Job, must_resume: bool) -> None:
    run, recorder, case = job.run, job.recorder, job.run.problem.case
    if recorder:
        recorder.publish()
        if must_resume or (run.finished and (job.resuming or case.checkpoint.every or case.checkpoint.seconds)):
            recorder.save_checkpoint()
        if job.has_ended and case.output.state:
            recorder.save_state()


def _warn(job: Job, found: Review, shortfall: str | None) -> None:
    run, vigil, log = job.run, job.vigil, job.log
    if run.worst_residual > _LARGE_RESIDUAL:
        log.warn(
            f"the residual reached {run.worst_residual:.1e}: the steps were inexact; set solver.tolerance = 1e-14."
        )
    if vigil.gave_up:
        log.warn(f"the run is abandoned at t = {run.times[-1]:.4g}, as {vigil.gave_up}.")
    if not vigil.held:
        trusted = vigil.trusted_until
        log.warn(f"trust these results only up to t = {trusted:.4g}." if trusted else "trust none of these results.")
    log.warn(*([shortfall] if shortfall else found.warnings))
    if found.stopped:
        how = "resume the run to get it" if job.recorder else "Simulation.l2_error() has no limit"
        log.warn(f"l2_error is null: {_WHY[found.stopped]}; {how}.")
