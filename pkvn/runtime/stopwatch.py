"""Where a run's time goes, for its summary and for PETSc's -log_view."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

_LOG_STAGES = {"setup": "Setup", "propagate": "Step", "layer": "Layer", "output": "Output"}


class Stopwatch:
    def __init__(self, is_logged: bool = True) -> None:
        from petsc4py import PETSc

        self.seconds: dict[str, float] = defaultdict(float)
        self._stages = {name: PETSc.Log.Stage(stage) for name, stage in _LOG_STAGES.items() if is_logged}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        began, stage = perf_counter(), self._stages.get(name)
        if stage:
            stage.push()
        try:
            yield
        finally:
            if stage:
                stage.pop()
            self.seconds[name] += perf_counter() - began
