"""What psi is checked against. Every method is collective, and those with a time limit can raise ``Cancelled``."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pkvn.accuracy.characteristics import exact_amplitude, stepped_amplitude
from pkvn.runtime.time_limit import TimeLimit
from pkvn.solver.basis import Basis, Sample
from pkvn.solver.evolution import Evolution


class Reference(ABC):
    run: Evolution
    is_exact: bool
    """If not, it exists only at the present time, and the start's error fades from it as it does from psi."""

    @abstractmethod
    def values(self, samples: Sequence[Sample], limit: TimeLimit) -> list[np.ndarray]:
        """What psi should be, at samples in the order of their times."""

    @abstractmethod
    def steps_part(self, sample: Sample, values: np.ndarray, limit: TimeLimit) -> np.ndarray:
        """What the length of the steps alone adds to psi at a sample, whose `values` these are."""

    def keep_up(self) -> None:  # noqa: B027
        """After each of the run's steps."""

    @property
    def seconds_to_keep_up(self) -> float:
        return 0.0

    @property
    def basis(self) -> Basis | None:
        """One whose psi a checkpoint should hold too."""
        return None

    def resume(self, is_restored: bool) -> None:  # noqa: B027
        """Once the run has been resumed. ``is_restored`` says whether `basis` has its psi of that time."""

    def destroy(self) -> None:  # noqa: B027
        pass


class Characteristics(Reference):
    """Without noise, one trajectory gives the exact psi at a point."""

    is_exact = True

    def __init__(self, run: Evolution) -> None:
        self.run = run

    def values(self, samples: Sequence[Sample], limit: TimeLimit) -> list[np.ndarray]:
        run, sizes = self.run, [len(sample.psi) for sample in samples]
        taken = np.repeat([run.step_at(sample.record.time) for sample in samples], sizes)
        points = np.hstack([sample.points for sample in samples])
        sharp = np.repeat(np.hstack([sample.is_between for sample in samples]), sizes, axis=1)
        with limit.task(run.comm, "following trajectories") as poll:
            values = exact_amplitude(run.problem, run.frame, run.times, run.outcomes, points, taken, poll, sharp)
        return np.split(run.basis.start_scale * values, np.cumsum(sizes)[:-1])

    def steps_part(self, sample: Sample, values: np.ndarray, limit: TimeLimit) -> np.ndarray:
        run = self.run
        if run.problem.is_steady:
            return np.zeros_like(values)
        with limit.task(run.comm, "looking at the time step") as poll:
            times = run.times[: run.step_at(sample.record.time) + 1]
            stepped = stepped_amplitude(
                run.problem, run.frame, times, run.outcomes, sample.points, poll, sample.is_between
            )
        return run.basis.start_scale * stepped - values
