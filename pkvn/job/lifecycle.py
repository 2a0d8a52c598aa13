"""A whole run: set it up or resume it, step to the end or to a stop, and finish it."""

from contextlib import ExitStack
from typing import Any

from pkvn.case.schema import Case
from pkvn.case.settings import choices_in, open_keys, settled
from pkvn.job.cadence import advance
from pkvn.job.capacity import refuse_the_impossible
from pkvn.job.finishing import examine, finish
from pkvn.job.observer import JobLog, Observer, StepCallback
from pkvn.job.search import Search
from pkvn.job.setup import Destination, claim, set_up
from pkvn.parallel.failures import together
from pkvn.system.stopping import StopRequest


def run_job(
    case: Case,
    comm: Any,
    destination: Destination | None = None,
    stop: StopRequest | None = None,
    observer: Observer | None = None,
    callback: StepCallback | None = None,
) -> dict[str, Any]:
    """Returns the summary. Without a destination, nothing is written."""
    comm, stop, log, search = comm.Dup(), stop or StopRequest(), JobLog(observer, comm.rank), None
    refuse_the_impossible(case)
    with ExitStack() as local_cleanup:
        site = claim(destination, case.name, comm, local_cleanup)
        if open_keys(case) and (earlier := site.found.earlier):
            with together(comm):
                case = settled(case, choices_in(earlier.case))
        elif open_keys(case):
            search = Search(case, comm, stop, log)
        while True:
            job = set_up(search.case if search else case, comm, site, stop, log, local_cleanup)
            if search:
                job.vigil.horizon = search.horizon
            advance(job, callback)
            found = examine(job)
            missed = job.has_ended and not job.vigil.held
            if not (search and missed and search.improves_on(job.run, job.vigil)):
                break
            log.start_again(f"the accuracy held only to t = {job.vigil.trusted_until:.4g}; starting again, finer")
            job.run.destroy()
        summary = finish(job, found, search.shortfall() if search and missed else None, search.seconds if search else 0)
    # Collective, so not to be reached by a rank that is failing alone.
    job.run.destroy()
    comm.Free()
    return summary
