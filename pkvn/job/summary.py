"""The summary of a run: what ``--json`` prints and summary.json holds."""

from typing import Any

from pkvn.solver.evolution import Evolution
from pkvn.storage.files import FORMAT_VERSION, plain
from pkvn.system.memory import peak_memory


def summarise(run: Evolution, l2_error: float | None, warnings: list[str], total: float) -> dict[str, Any]:
    """Collective, and the same on every rank. Times are rank 0's, but for the profile's means over ranks."""
    problem, comm, seconds = run.problem, run.comm, run.watch.seconds
    traffic, reductions = run.engine.communication()
    halo, sweeps = traffic.seconds, run.engine.sweeps
    profile = {
        "sweeps": seconds["propagate"] + seconds["layer"] - halo - reductions - seconds["reduction"],
        "halo": halo,
        "reductions": reductions + seconds["reduction"],
        "output": seconds["output"],
    }
    summary = {
        "status": "complete" if run.finished else "stopped",
        "case": problem.case.name,
        "variables": problem.field.names,
        **problem.reading,
        "steps": run.steps,
        **vars(run.record),
        "residual": run.worst_residual,
        "l2_error": l2_error,
        "shape": problem.box.shape,
        "bounds": problem.box.bounds,
        "frame": problem.case.grid.frame,
        "order": problem.box.order,
        "engine": problem.case.solver.engine,
        "ranks": comm.size,
        "split": run.grid.split.ranks,
        "distribution": run.grid.partition.distribution,
        "warnings": warnings,
        "seconds": {
            "setup": seconds["setup"],
            "propagate": seconds["propagate"],
            "diagnostics": seconds["layer"] + seconds["estimate"],
            "output": seconds["output"],
            "total": total,
        },
        "profile": {
            **{name: comm.allreduce(value) / comm.size for name, value in profile.items()},
            "error_estimate": seconds["estimate"],
            "sweep_count": sweeps,
            "bytes_sent": comm.allreduce(traffic.bytes),
            "traffic": comm.allreduce(traffic.values) / (max(1, sweeps) * problem.box.points),
            "imbalance": comm.allreduce(run.grid.points, op=max) * comm.size / problem.box.points,
        },
        "peak_memory_bytes": comm.allreduce(peak_memory()),
        "format_version": FORMAT_VERSION,
    }
    return dict(comm.bcast(plain(summary)))
