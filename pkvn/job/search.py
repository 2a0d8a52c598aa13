"""The planner's side of a job. Rank 0 plans, and every method is collective."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from pkvn.accuracy.choice.basis_choice import planner_for
from pkvn.accuracy.choice.correction import Miss
from pkvn.accuracy.choice.offers import Offer
from pkvn.case.schema import Case
from pkvn.case.settings import settled
from pkvn.job import capacity
from pkvn.job.review import Review
from pkvn.job.setup import Job
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.stopping import StopRequest

T = TypeVar("T")
_WORTH_REPEATING = 1.1  # times as far, for an earlier attempt to be run again as the last


class Search:
    case: Case
    """With every open key settled, for the present attempt."""
    horizon: float
    reach: float
    modelled_seconds: float
    seconds: float
    """Spent before the present attempt."""

    def __init__(self, case: Case, comm: Any, stop: StopRequest) -> None:
        self._given, self._comm, self._stop, self._began = case, comm, stop, perf_counter()
        self._furthest: tuple[float, Offer] | None = None
        self._is_last = False
        resources = capacity.resources(comm, stop)

        def first() -> Offer:
            self._planner = planner_for(case, resources)
            return self._planner.best()

        self._move_to(first)

    def tries_again(self, job: Job, review: Review) -> bool:
        """After an attempt that missed the accuracy: whether `case` is now one that should do better."""
        if self._is_last or self._comm.allreduce(self._stop.due(reserve=0), op=max):
            return False
        miss = _miss(job, review)

        def following() -> Offer | None:
            if not self._furthest or miss.trusted_until > self._furthest[0]:
                self._furthest = miss.trusted_until, self._offer
            found = self._planner.after(self._offer, miss)
            self._is_last = found is None
            return found or (self._furthest[1] if self._furthest[0] > _WORTH_REPEATING * miss.trusted_until else None)

        has_another, self._is_last = self._move_to(following), self._comm.bcast(self._is_last)
        return has_another

    def shortfall(self) -> str | None:
        return self._on_root(lambda: self._planner.shortfall())

    def _move_to(self, choose: Callable[[], Offer | None]) -> bool:
        def describe() -> tuple[dict[str, Any], float, float, float] | None:
            if not (found := choose()):
                return None
            self._offer = found
            return found.choices, self._planner.horizon(found), found.reach, found.seconds

        if not (chosen := self._on_root(describe)):
            return False
        choices, self.horizon, self.reach, self.modelled_seconds = chosen
        with together(self._comm):  # a case may hold a function, which cannot be sent
            self.case = settled(self._given, choices)
        self.seconds = perf_counter() - self._began
        return True

    def _on_root(self, action: Callable[[], T]) -> T:
        with np.errstate(all="ignore"):
            return on_root(self._comm, action)


def _miss(job: Job, review: Review) -> Miss:
    (time, error), basis = job.monitor.largest, job.run.basis
    return Miss(
        time=time,
        error=error,
        step_error=min(error, review.step_error),
        start_error=basis.start_error.l2,
        lost=job.monitor.lost_by(time) + job.monitor.doubt_by(time) + basis.start_error.cut,
        unresolved=basis.unresolved(),
        start_unresolved=basis.start_error.between_nodes,
        trusted_until=job.monitor.trusted_until,
        reached=job.run.times[-1],
        frame_ending=job.frame_ending,
        degree=basis.degree,
    )
