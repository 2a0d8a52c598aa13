"""The times at which the steps end."""

from dataclasses import dataclass

import numpy as np

MAX_STEPS = 10**7


@dataclass(frozen=True)
class Clock:
    """Steps end on the multiples of ``step``, and the last one on ``end``."""

    step: float
    end: float

    def after(self, time: float) -> float | None:
        """Where the step that starts at ``time`` ends; None once the run is over."""
        slack = 1e-9 * self.step + 1e-15 * self.end
        if time >= self.end - slack:
            return None
        following = (np.floor((time + slack) / self.step) + 1) * self.step
        return self.end if following > self.end - slack else float(following)

    def count(self, time: float = 0.0) -> int:
        """The steps left at ``time``."""
        if self.after(time) is None:
            return 0
        slack = 1e-9 + 1e-15 * self.end / self.step
        return max(1, int(np.ceil(self.end / self.step - slack) - np.floor(time / self.step + slack)))

    def times(self) -> np.ndarray:
        return np.append(np.arange(self.count()) * self.step, self.end if self.count() else 0.0)
