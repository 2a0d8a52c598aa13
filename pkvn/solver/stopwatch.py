"""Where a run's time goes."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, name: str, stage: Any = None) -> Iterator[None]:
        """Time a block, as a stage of PETSc's -log_view too if one is given."""
        began = perf_counter()
        if stage:
            stage.push()
        try:
            yield
        finally:
            if stage:
                stage.pop()
            self.seconds[name] += perf_counter() - began
