"""What a job tells the person who started it."""

from collections.abc import Callable
from pathlib import Path

from pkvn.job.capacity import Placement
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record
from pkvn.solver.evolution import Evolution

StepCallback = Callable[[Record], object]


class Observer:
    """Told how a job goes, on rank 0. This one says nothing."""

    def begin(self, problem: Problem, placement: Placement, folder: Path | None) -> None:
        pass

    def worded(self, message: str) -> str:
        return message

    def progress(self, run: Evolution) -> None:
        pass

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


class JobLog:
    """Every rank keeps the warnings, for the summary; only rank 0 has an observer that speaks."""

    def __init__(self, observer: Observer | None, rank: int) -> None:
        self.observer = observer if observer and rank == 0 else Observer()
        self.warnings: list[str] = []

    def start_again(self, why: str) -> None:
        self.warnings.clear()
        self.observer.note(why)

    def warn(self, *messages: str) -> None:
        for message in map(self.observer.worded, messages):
            self.warnings.append(message)
            self.observer.warn(message)
