"""Whether a density has stopped changing. Every method is collective.

No channel takes two psi further apart. So psi moves no faster later than it does now, and its present speed bounds its
whole change to the end of the run.
"""

from typing import Any


class Steadiness:
    def __init__(self, tolerance: float, end: float) -> None:
        self._tolerance, self._end = tolerance, end
        self._earlier: Any = None
        self._time = 0.0

    def is_reached(self, psi: Any, time: float) -> bool:
        """Against the last call's psi. A loss at the edges changes no shape, and so does not count."""
        now = psi.copy()
        now.normalize()
        is_steady = False
        if self._earlier is not None:
            self._earlier.axpy(-1.0, now)
            is_steady = self._earlier.norm() * (self._end - time) <= self._tolerance * (time - self._time)
            self._earlier.destroy()
        self._earlier, self._time = now, time
        return is_steady

    def destroy(self) -> None:
        if self._earlier is not None:
            self._earlier.destroy()
