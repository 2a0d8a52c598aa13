"""Bounding work whose length is hard to foresee: how long it may take, who may stop it, and showing its progress."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from time import perf_counter
from typing import Any

from pkvn.parallel.vote import interruptible

_FIRST_REPORT_SECONDS, _REPORT_SECONDS = 2.0, 10.0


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
        """Local work that calls what this yields often, with the share done if it knows. Can raise ``CalledOff``."""
        started = perf_counter()
        share: float | None = None

        def tick(done: float | None = None) -> None:
            nonlocal share
            now, share = perf_counter(), share if done is None else done
            if now - self.began > self._next_report:
                self._next_report = now - self.began + _REPORT_SECONDS
                self.report(name, share)
            # Work that clearly cannot finish is given up as soon as its pace is known.
            hopeless = share and now - started > _FIRST_REPORT_SECONDS and (now - started) / share > 1.5 * self.seconds
            vote(self.requested() or (Stop.TOO_LONG if hopeless or now - self.began > self.seconds else Stop.NO))

        with interruptible(comm) as vote:
            yield tick
