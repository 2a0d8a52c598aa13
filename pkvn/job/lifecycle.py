"""A whole run: set it up or resume it, step to the end or to a stop, and finish it."""

from contextlib import ExitStack
from typing import Any

from pkvn.case.schema import Case
from pkvn.job.cadence import advance
from pkvn.job.finishing import finish
from pkvn.job.observer import JobLog, Observer
from pkvn.job.setup import Destination, set_up
from pkvn.system.stopping import StopRequest


def run_job(
    case: Case,
    comm: Any,
    destination: Destination | None = None,
    stop: StopRequest | None = None,
    observer: Observer | None = None,
) -> dict[str, Any]:
    """Returns the summary. Without a destination, nothing is written."""
    comm = comm.Dup()
    with ExitStack() as local_cleanup:
        job = set_up(case, comm, destination, stop or StopRequest(), JobLog(observer, comm.rank), local_cleanup)
        advance(job)
        summary = finish(job)
    # Collective, so not to be reached by a rank that is failing alone.
    job.run.destroy()
    comm.Free()
    return summary
