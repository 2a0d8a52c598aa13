"""The checks at the end of a run, each within a time limit: the errors, and then the audit. Collective."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from time import perf_counter

from pkvn.accuracy import error_estimate
from pkvn.accuracy.diagnosis.after_run import Diagnosis, Evidence
from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.errors import RunWarning
from pkvn.job.setup import Job
from pkvn.runtime.cancellation import Cancelled
from pkvn.runtime.time_limit import Stop, TimeLimit

_REGION_SAMPLE = 1024  # points, which give the error of a region to a few per cent of psi's own there
_TELLING_ERROR = 0.01  # a smaller one explains no wrong number, so its cause is not looked for
_AUDIT_GROUPS = 8  # enough for a standard error
_AUDIT_GROUP = 1024  # trajectories
_AUDIT_STEPS = 200  # up to which a group is taken whole
_WORTH_KEEPING_SECONDS = 10.0  # a longer run publishes its results first, in case it is killed during its checks


@dataclass
class Review:
    l2_error: float | None = None
    step_error: float = 0.0
    region_parts: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each region's errors: of its edges, and of psi in it."""
    region_errors: dict[str, float] = field(default_factory=dict)
    warnings: list[RunWarning] = field(default_factory=list)
    stopped: Stop = Stop.NO


def no_estimate(why: str) -> RunWarning:
    return RunWarning(f"l2_error is null: {why}.", code="no-error-estimate")


def estimate_errors(job: Job) -> Review:
    run, monitor = job.run, job.monitor
    run.record = run.full_record()
    if not job.has_ended:
        return Review(warnings=[no_estimate("the run stopped before its end")])
    if job.recorder and run.comm.bcast(perf_counter() - job.stop.began > _WORTH_KEEPING_SECONDS):
        job.recorder.publish()
    with run.watch("estimate"):
        try:
            review = _final_errors(job, limit := job.time_limit())
        except Cancelled as cancelled:
            return Review(stopped=Stop(cancelled.reason))
        if monitor.worst and monitor.worst[0] > min(_TELLING_ERROR, monitor.tolerated / 2):
            with suppress(Cancelled):
                review.step_error = error_estimate.error_of_steps(monitor.reference, *monitor.worst[1:], limit)
    return review


def _final_errors(job: Job, limit: TimeLimit) -> Review:
    run, regions = job.run, job.run.problem.regions
    if run.is_empty:
        job.monitor.evaluate(limit)
        return Review(warnings=[no_estimate("no probability is left in the box")])
    final = error_estimate.take_sample(run)
    size = error_estimate.affordable(run, _REGION_SAMPLE // min(4, 1 + len(regions) // 8), _AUDIT_STEPS)
    samples = [run.basis.sample_inside(each, run.coordinates, size, run.record) for each in regions.values()]
    exact, *inside = job.monitor.evaluate(limit, final, samples)
    if math.isnan(error := error_estimate.l2_error(job.monitor.reference, final, exact)):
        return Review(warnings=[no_estimate("the trajectories are too stiff or blow up too fast to follow")])
    parts = {
        name: (edge, error_estimate.error_in_region(run, sample, values, run.record.regions[name], error))
        for name, edge, sample, values in zip(regions, run.basis.edge_errors(run.coordinates), samples, inside)
    }
    return Review(error, region_parts=parts, region_errors={name: math.hypot(*pair) for name, pair in parts.items()})


def diagnose(job: Job, review: Review) -> None:
    """Check the numbers against an ensemble on rank 0, and add what it finds to the review."""
    run, monitor, found = job.run, job.monitor, None
    time, error = max(monitor.known_errors, key=lambda pair: pair[1])
    evidence = Evidence(
        record=run.record,
        box_loss=run.ledger.box_losses[-1],
        tolerated=monitor.tolerated,
        worst_time=time,
        worst_error=error,
        final_error=review.l2_error or 0.0,
        start_error=run.basis.start_error.l2,
        step_error=review.step_error,
        trusted_until=monitor.trusted_until,
        region_errors=review.region_parts,
        degree=run.basis.degree,
    )
    size, limit = error_estimate.affordable(run, _AUDIT_GROUP, _AUDIT_STEPS), job.time_limit(decides=False)
    try:
        with run.watch("estimate"), limit.task(run.comm, "checking the numbers against trajectories") as poll:
            if run.comm.rank == 0:
                exits = BoxExits(run.problem, run.frame, run.times, _AUDIT_GROUPS, size, poll, run.outcomes)
                diagnosis = Diagnosis(run.problem, evidence, exits, lambda share=None: poll(0.0))
                found = diagnosis.region_errors, diagnosis.warnings()
    except Cancelled:
        large = f"the L2 error of psi reached about {error:.0%}, and " * bool(error > monitor.tolerated)
        message = f"{large}there was no time to check the numbers against trajectories; 'pkvn compare' does that."
        review.warnings.append(RunWarning(message, code="not-audited"))
    else:
        review.region_errors, warnings = run.comm.bcast(found)
        review.warnings += warnings
