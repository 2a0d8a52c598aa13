"""Signals and time limits, turned into a request to stop at the end of a step."""

import signal
import threading
from time import perf_counter
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequest:
    """Listens for signals while it is used as a context manager."""

    def __init__(self, walltime: float | None = None) -> None:
        self.began = perf_counter()
        self.walltime = walltime
        self.signalled = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in _SIGNALS}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @property
    def seconds_left(self) -> float | None:
        return None if self.walltime is None else max(1e-3, self.walltime - (perf_counter() - self.began))

    def due(self, reserve: float) -> bool:
        """Whether to stop now, if going on would take ``reserve`` more seconds."""
        elapsed = perf_counter() - self.began
        return self.signalled or (self.walltime is not None and elapsed + reserve >= self.walltime)

    def _note(self, number: int, _: FrameType | None) -> None:
        self.signalled = True
        if number == signal.SIGINT:  # a second Ctrl-C does not wait
            signal.signal(number, signal.default_int_handler)
