"""The end of a job: its audit, its last files, its warnings and its summary."""

from collections.abc import Iterator
from typing import Any

from pkvn.accuracy.diagnosis.advice import setting
from pkvn.accuracy.diagnosis.of_readings import about_readings
from pkvn.accuracy.error_estimate import lost_posterior_shares
from pkvn.case.schema import TIGHT_TOLERANCE
from pkvn.errors import RunWarning
from pkvn.job.review import Review, diagnose, no_estimate
from pkvn.job.search import Search
from pkvn.job.setup import Job
from pkvn.job.summary import summarise
from pkvn.problem.tolerance import most_drift
from pkvn.runtime.time_limit import Stop

_LARGE_RESIDUAL = 1e-10  # rounding stays far below it, even over a million steps
_RESIDUAL_SHARE = 0.05  # of an accuracy; the tolerance that follows from one cannot reach it
_NOT_ABOUT_REFINING = ("wraps", "undeclared-angle", "region-empty", "no-error-estimate")
_START_AFRESH = "a resumed run keeps its settings; start afresh in another folder, to have them chosen for this end."
_WHY_STOPPED = {
    Stop.TOO_LONG: "it would take much longer than the run did",
    Stop.WALLTIME: "the time limit came during its estimate",
    Stop.SIGNAL: "a signal came during its estimate",
}


def finish(job: Job, review: Review, search: Search | None, kept_choice: bool) -> dict[str, Any]:
    """``kept_choice`` is whether its settings for an accuracy were those of the run that it resumed."""
    if job.has_ended and not review.stopped:
        diagnose(job, review)
    shortfall = None
    if job.has_ended and not job.monitor.held:
        shortfall = search.shortfall() if search else _START_AFRESH if kept_choice else None
    _save(job, must_resume=bool(review.stopped))
    job.log.warn(*_warnings(job, review, shortfall))
    summary = summarise(job, review, search.seconds if search else 0.0)
    if job.recorder:
        job.recorder.writer.write_summary(summary)
    return summary


def _save(job: Job, must_resume: bool) -> None:
    run, recorder, case = job.run, job.recorder, job.run.problem.case
    if recorder:
        recorder.publish()
        if must_resume or (run.finished and (job.claimed.resumes or case.checkpoint.every or case.checkpoint.seconds)):
            recorder.save_checkpoint()
        if job.has_ended and case.output.state:
            recorder.save_state()


def _warnings(job: Job, review: Review, shortfall: str | None) -> Iterator[RunWarning]:
    """``shortfall`` says what the accuracy would have taken, in place of the review's advice on refining."""
    run, monitor, time = job.run, job.monitor, job.run.problem.time
    solver = run.problem.case.solver
    allowed = min(most_drift(solver.tolerance, run.steps), _RESIDUAL_SHARE * (solver.accuracy or 0))
    if (residual := run.ledger.worst_residual) > max(_LARGE_RESIDUAL, allowed):
        advice = setting("solver.tolerance", TIGHT_TOLERANCE)
        message = f"the residual reached {residual:.1e}: the steps were inexact; {advice}."
        yield RunWarning(message, code="inexact-steps")
    if monitor.abandoned:
        yield RunWarning(
            f"the run is abandoned at {time.shown(run.times[-1], 4)}, as {monitor.abandoned}.", code="abandoned"
        )
    if not monitor.held:
        until = monitor.trusted_until
        message = f"trust these results only up to {time.shown(until, 4)}" if until else "trust none of these results"
        message += f"; to end there, {setting('time.end', time.rounded(until))}." if until and shortfall else "."
        yield RunWarning(message, code="untrusted")
    readings = list(zip(run.problem.readings, run.outcomes, lost_posterior_shares(run)))
    yield from about_readings(readings, monitor.known_errors, monitor.tolerated)
    if run.finished and run.problem.case.time.until_steady and not run.is_settled:
        message = (
            f"the density is still changing at t = {time.end:g}; {setting('time.end', time.rounded(4 * time.span))}."
        )
        yield RunWarning(message, code="not-steady")
    yield from (each for each in review.warnings if not shortfall or each.code in _NOT_ABOUT_REFINING)
    if shortfall:
        yield RunWarning(shortfall, code="accuracy-out-of-reach")
    if review.stopped:
        how = "resume the run to get it" if job.recorder else "Simulation.l2_error() has no limit"
        yield no_estimate(f"{_WHY_STOPPED[review.stopped]}; {how}")
