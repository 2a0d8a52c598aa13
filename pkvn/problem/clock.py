"""The times at which the steps end, counted from the start."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pkvn.case.schema import Time

MAX_STEPS = 10**7
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class Clock:
    """Steps end on the multiples of ``step``, and the last one on ``end``."""

    step: float
    end: float
    origin: float = 0.0
    """The true time of the start, whose size limits the digits of all the others."""

    @classmethod
    def of(cls, time: Time) -> "Clock":
        return cls(time.step, time.span, time.origin)

    @property
    def slack(self) -> float:
        """Times that are nearer than this are one."""
        return 1e-9 * self.step + 1e-15 * (self.end + abs(self.origin))

    def within(self, longest: float) -> "Clock":
        """With its step halved until that is no longer, so that it keeps all of this one's times."""
        halvings = math.ceil(math.log2(self.step / longest)) if longest < self.step else 0
        shortest = min(self.step, 1e-12 * self.end + 1e-14 * abs(self.origin))
        return replace(self, step=max(self.step / 2 ** min(halvings, _MOST_HALVINGS), shortest))

    def after(self, time: float, event: float = math.inf) -> float | None:
        """Where the step that starts at ``time`` ends, no later than an ``event``; None once the run is over."""
        slack = self.slack
        if time >= self.end - slack:
            return event if event <= self.end else None
        following = (np.floor((time + slack) / self.step) + 1) * self.step
        following = self.end if following > self.end - slack else float(following)
        return event if event < following + slack else following

    def ticks(self, time: float) -> int | None:
        """The number of whole steps in a time; None if it lies between two."""
        nearest = round(time / self.step)
        return nearest if abs(time - nearest * self.step) <= self.slack else None

    def count(self, time: float = 0.0) -> int:
        """The steps left at ``time``."""
        if self.after(time) is None:
            return 0
        slack = self.slack / self.step
        return max(1, int(np.ceil(self.end / self.step - slack) - np.floor(time / self.step + slack)))

    def times(self) -> np.ndarray:
        return np.append(np.arange(self.count()) * self.step, self.end if self.count() else 0.0)
