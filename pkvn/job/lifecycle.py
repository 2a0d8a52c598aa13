"""A whole run: set it up or resume it, step to the end or to a stop, try again if an accuracy is missed, and finish."""

import math
from contextlib import ExitStack
from typing import Any

from pkvn.accuracy.choice.basis_choice import MOST_GRID_MODES
from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.case.settings import choices_in, is_basis_open, open_keys, settled
from pkvn.job.capacity import refuse_the_impossible
from pkvn.job.destination import NO_FOLDER, ClaimedFolder, Destination, claim
from pkvn.job.finishing import finish
from pkvn.job.log import JobLog
from pkvn.job.review import Review, estimate_errors
from pkvn.job.search import Search
from pkvn.job.setup import Job, set_up
from pkvn.job.stepping import StepCallback, advance
from pkvn.models.initial import modes_of
from pkvn.runtime.failures import together
from pkvn.runtime.ownership import Owner
from pkvn.runtime.stopping import StopRequest

_CHEAP_SECONDS = 2.5  # of the cost model; a run to step by hand is first tried if it takes no longer


def run_job(
    case: Case,
    comm: Any,
    destination: Destination | None = None,
    stop: StopRequest | None = None,
    log: JobLog | None = None,
    callback: StepCallback | None = None,
) -> dict[str, Any]:
    """Returns the summary. Without a destination, nothing is written."""
    stop, log, search = stop or StopRequest(), log or JobLog(), None
    refuse_the_impossible(case)
    with Owner(comm) as owner, ExitStack() as cleanup:
        comm = owner.comm
        claimed = claim(destination, case.name, comm, cleanup)
        kept_choice = bool((earlier := claimed.found.earlier) and open_keys(case))
        if open_keys(case) and earlier:
            with together(comm):
                case = settled(case, choices_in(earlier.case))
        elif open_keys(case):
            log.note(f"choosing the settings for an L2 error of {case.solver.accuracy:g}")
            search = Search(case, comm, stop)
        while not (ended := _attempt(case, search, owner, claimed, stop, log, cleanup, callback)):
            log.warnings.clear()
        return finish(*ended, search, kept_choice)


def choose_settings(case: Case, comm: Any) -> tuple[Case, float]:
    """The settings for an accuracy, and the time up to which they hold: as tried if that is cheap, or as forecast.

    Whoever steps by hand may read psi's nodes, so a series is chosen unasked only where no grid can be run.
    """
    if is_basis_open(case) and (modes_of(case.initial) or 0) <= MOST_GRID_MODES:
        case = read_case(case, {"grid.basis": "grid"})
    stop = StopRequest()
    search = Search(case, comm, stop)
    with Owner(comm) as owner:
        while search.modelled_seconds <= _CHEAP_SECONDS:
            if ended := _attempt(case, search, owner, NO_FOLDER, stop, JobLog(), ExitStack(), None):
                return search.case, ended[0].monitor.trusted_until
    return search.case, search.reach


def _attempt(
    case: Case,
    search: Search | None,
    owner: Owner,
    claimed: ClaimedFolder,
    stop: StopRequest,
    log: JobLog,
    cleanup: ExitStack,
    callback: StepCallback | None,
) -> tuple[Job, Review] | None:
    """None if it has missed its accuracy, and the search has other settings to try."""
    case, horizon = (search.case, search.horizon) if search else (case, math.inf)
    job = set_up(case, owner, claimed, stop, log, cleanup, horizon)
    advance(job, callback)
    review = estimate_errors(job)
    if not (search and job.has_ended and not job.monitor.held and search.tries_again(job, review)):
        return job, review
    log.note(
        f"the accuracy held only to {case.time.shown(job.monitor.trusted_until, 4)}; starting again with other settings"
    )
    job.monitor.reference.destroy()
    job.run.destroy()
    return None
