"""Bounding work whose length is hard to preview: how long it may take, who may stop it, and showing its progress."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from time import perf_counter
from typing import Any

from pkvn.runtime.cancellation import cancellable

_FIRST_REPORT_SECONDS = 2.0  # shorter work needs no word, and tells little of its pace
_REPORT_SECONDS = 10.0
_HOPELESS = 1.5  # times the limit, as the pace is only roughly even


class Stop(IntEnum):
    NO = 0
    TOO_LONG = 1
    WALLTIME = 2
    SIGNAL = 3


@dataclass
class TimeLimit:
    seconds: float = math.inf
    requested: Callable[[], Stop] = lambda: Stop.NO
    report: Callable[[str, float | None], object] = lambda task, share: None
    """Told what is being done, and how much of it is done if that is known."""
    began: float = field(default_factory=perf_counter)
    _next_report: float = _FIRST_REPORT_SECONDS

    @contextmanager
    def task(self, comm: Any, name: str) -> Iterator[Callable[..., None]]:
        """Local work that calls what this yields often, with the share done if it knows. Can raise ``Cancelled``."""
        started = perf_counter()
        share: float | None = None

        def poll(done: float | None = None) -> None:
            nonlocal share
            now, share = perf_counter(), share if done is None else done
            if now - self.began > self._next_report:
                self._next_report = now - self.began + _REPORT_SECONDS
                self.report(name, share)
            # Work that clearly cannot finish is given up as soon as its pace is known.
            spent = now - started
            hopeless = share and spent > _FIRST_REPORT_SECONDS and spent / share > _HOPELESS * self.seconds
            vote(self.requested() or (Stop.TOO_LONG if hopeless or now - self.began > self.seconds else Stop.NO))

        with cancellable(comm) as vote:
            yield poll
