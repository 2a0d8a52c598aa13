"""The summary of a run: what ``--json`` prints and summary.json holds."""

import math
from time import perf_counter
from typing import Any

from pkvn.case.settings import choices_as_toml
from pkvn.errors import as_plain_data
from pkvn.job.review import Review
from pkvn.job.setup import Job
from pkvn.job.singles import last_quantiles
from pkvn.problem.record import dated
from pkvn.runtime.memory import peak_memory
from pkvn.solver.evolution import Evolution
from pkvn.storage.files import FORMAT_VERSION, plain


def summarise(job: Job, review: Review, search_seconds: float) -> dict[str, Any]:
    """Collective, and the same on every rank. Times are rank 0's, but for the profile's means over ranks."""
    run, monitor, problem, seconds = job.run, job.monitor, job.run.problem, job.run.watch.seconds
    summary = {
        "status": _status(job, review),
        "method": problem.method,
        "case": problem.case.name,
        "variables": problem.field.names,
        **problem.as_understood,
        "steps": run.steps,
        **vars(dated(run.record, problem)),
        **last_quantiles(run, job.recorder.singles if job.recorder else None),
        "steady": run.is_settled if problem.case.time.until_steady else None,
        "residual": run.ledger.worst_residual,
        "l2_error": review.l2_error,
        "l2_error_max": max(error for _, error in monitor.known_errors),
        "trusted_until": problem.time.absolute(monitor.trusted_until),
        "region_errors": {name: review.region_errors.get(name) for name in problem.regions},
        "trusted": _trusted(job, review),
        **as_plain_data(job.log.warnings),
        "frame": problem.frame.name,
        **run.basis.describe(),
        "ranks": run.comm.size,
        "oversubscribed": job.placement.oversubscribed,
        "accuracy": problem.case.solver.accuracy,
        "chosen": choices_as_toml(problem.case) if problem.case.solver.accuracy else None,
        "seconds": {
            "setup": seconds["setup"],
            "propagate": seconds["propagate"],
            "diagnostics": seconds["layer"] + seconds["estimate"],
            "output": seconds["output"],
            "total": perf_counter() - job.stop.began,
        },
        "profile": {**_profile(run), "search": search_seconds},
        "peak_memory_bytes": run.comm.allreduce(peak_memory()),
        "out": job.claimed.out and str(job.claimed.out),
        "format_version": FORMAT_VERSION,
    }
    return dict(run.comm.bcast(plain(summary)))


def _trusted(job: Job, review: Review) -> dict[str, Any] | None:
    """The numbers at ``trusted_until``. Before the end, a region's error is the most that psi's own can cause."""
    if not (record := job.monitor.trusted_record):
        return None
    error = job.monitor.trusted_error
    bounds = {name: error * (2 * math.sqrt(p) + error) for name, p in record.regions.items()}
    is_last = record.time == job.run.record.time
    return {
        **vars(dated(record, job.run.problem)),
        "l2_error": error,
        "region_errors": bounds | review.region_errors if is_last else bounds,
    }


def _status(job: Job, review: Review) -> str:
    if job.run.finished and job.run.problem.case.solver.accuracy:  # which is not met until it has been checked
        return "inaccurate" if not job.monitor.held else "stopped" if review.stopped else "complete"
    if job.run.finished:
        return "complete"
    return "abandoned" if job.monitor.abandoned else "stopped"


def _profile(run: Evolution) -> dict[str, float]:
    comm, seconds, basis, sent = run.comm, run.watch.seconds, run.basis, run.basis.communication()
    reductions = sent.reduction_seconds + seconds["reduction"]
    parts = {
        "sweeps": seconds["propagate"] + seconds["layer"] - sent.message_seconds - reductions,
        "halo": sent.message_seconds,
        "reductions": reductions,
        "output": seconds["output"],
    }
    return {
        **{name: comm.allreduce(value) / comm.size for name, value in parts.items()},
        "error_estimate": seconds["estimate"],
        "sweep_count": basis.sweeps,
        "bytes_sent": comm.allreduce(sent.bytes),
        "traffic": comm.allreduce(sent.values) / (max(1, basis.sweeps) * basis.psi.getSize()),
        "imbalance": comm.allreduce(basis.psi.getLocalSize(), op=max) * comm.size / basis.psi.getSize(),
    }
