"""What a rank has sent during its sweeps, and how long it has spent on messages."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any


@dataclass
class Traffic:
    seconds: float = 0.0
    values: int = 0
    bytes: int = 0

    def count(self, values: int, itemsize: int = 8) -> None:
        self.values += values
        self.bytes += values * itemsize

    def timed(self, call: Callable[..., Any], *arguments: Any) -> Any:
        began = perf_counter()
        result = call(*arguments)
        self.seconds += perf_counter() - began
        return result
