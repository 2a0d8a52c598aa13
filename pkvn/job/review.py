"""The checks at the end of a run, within a time limit: the errors, and the pilot's audit. Collective."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

from pkvn.job.vigil import Vigil
from pkvn.parallel.vote import CalledOff
from pkvn.problem.record import NOTHING_LEFT
from pkvn.solver import error_estimate
from pkvn.solver.evolution import Evolution
from pkvn.solver.sampling import sample_inside
from pkvn.solver.time_limit import Stop, TimeLimit
from pkvn.trust.after import Evidence, Verdict
from pkvn.trust.fates import follow_pilot

_IN_A_REGION = 256
_GROUPS, _GROUP, _LEAST_GROUP, _MANY_STEPS = 8, 1024, 128, 200
_TELLING = 0.01  # an L2 error under this explains no wrong number


@dataclass
class Review:
    l2_error: float | None = None
    region_errors: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    stopped: Stop = Stop.NO


def review(run: Evolution, vigil: Vigil, limit: TimeLimit) -> Review:
    found, parts = Review(), dict[str, tuple[float, float]]()
    try:
        if run.record.p_ret > NOTHING_LEFT:
            parts = _estimate(run, vigil, limit, found)
        else:
            vigil.settle(limit)
            found.warnings.append("l2_error is null: no probability is left in the box.")
    except CalledOff as call:
        return Review(stopped=Stop(call.reason))
    found.region_errors = {name: math.hypot(*pair) for name, pair in parts.items()}
    worst = max((pair for pair in vigil.errors if not math.isnan(pair[1])), key=lambda pair: pair[1])
    with suppress(CalledOff):
        of_steps = 0.0
        if vigil.worst and worst[1] > min(_TELLING, vigil.tolerated):
            of_steps = error_estimate.error_of_steps(run, *vigil.worst[1:], limit)
        final, start, trusted = found.l2_error or 0.0, run.start_error.l2, vigil.trusted_until
        evidence = Evidence(run.record, vigil.tolerated, worst, final, start, of_steps, trusted, parts)
        found.region_errors, warnings = _verdict(run, evidence, limit)
        found.warnings += warnings
        return found
    size = f"the L2 error of psi reached about {worst[1]:.0%}, and " * bool(worst[1] > vigil.tolerated)
    found.warnings.append(f"{size}there was no time to check the numbers against a pilot; 'pkvn compare' does that.")
    return found


def _estimate(run: Evolution, vigil: Vigil, limit: TimeLimit, found: Review) -> dict[str, tuple[float, float]]:
    """Sets the L2 error, and returns each region's errors: of its edges, and of psi in it."""
    regions, last = run.problem.regions, error_estimate.full_sample(run)
    samples = [sample_inside(run, region, _IN_A_REGION) for region in regions.values()]
    vigil.forget_last_look()
    exact, *inside = vigil.settle(limit, last, samples)
    if math.isnan(error := error_estimate.l2_error(run, last, exact)):
        found.warnings.append("l2_error is null: the trajectories are too stiff or blow up too fast to follow.")
        return {}
    found.l2_error, edges = error, run.observables.edge_errors(run.psi.array_r, run.frames.now)
    return {
        name: (edge, error_estimate.error_in_region(run, sample, values, run.record.regions[name], error))
        for name, edge, sample, values in zip(regions, edges, samples, inside)
    }


def _verdict(run: Evolution, evidence: Evidence, limit: TimeLimit) -> tuple[dict[str, float], list[str]]:
    found, size = None, min(_GROUP, max(_LEAST_GROUP, _GROUP * _MANY_STEPS // max(1, run.steps)))
    with limit.task(run.comm, "checking the numbers against a pilot") as tick:
        if run.comm.rank == 0:
            fates = follow_pilot(run.problem, run.times, _GROUPS, size, tick, [end for *_, end in run.frames.steps])
            verdict = Verdict(run.problem, evidence, fates, lambda: tick(0.0))
            found = verdict.region_errors, verdict.warnings()
    errors, warnings = run.comm.bcast(found)
    return errors, warnings
