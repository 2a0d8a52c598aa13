"""With noise, no trajectory gives psi. It is checked against a second run, on other nodes and with half the step."""

from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from pkvn.accuracy.reference import Characteristics, Reference
from pkvn.grid.basis import GridBasis
from pkvn.grid.companion import companion_of, twin_of
from pkvn.grid.partition import Partition
from pkvn.problem.definition import Problem
from pkvn.runtime.ownership import Owner
from pkvn.runtime.stopwatch import Stopwatch
from pkvn.runtime.time_limit import TimeLimit
from pkvn.solver.basis import Basis, Sample
from pkvn.solver.evolution import Evolution

_STEPS_SEEN = 0.75  # of an error of second order, by a step half as long
_ERROR_SEEN = 0.87  # between that, and the whole of an error of the cells


def reference_of(run: Evolution, owner: Owner) -> Reference:
    return Characteristics(run) if run.problem.has_characteristics else Companion(run, owner)


class Companion(Reference):
    """It is built on first use, and catches up with the run when it is asked to."""

    is_exact = False

    def __init__(self, run: Evolution, owner: Owner) -> None:
        self.run, self._owner, self._seconds = run, owner, 0.0
        self._second: Evolution | None = None

    def values(self, samples: Sequence[Sample], limit: TimeLimit) -> list[np.ndarray]:
        self.keep_up()
        return [each.psi + (self.basis.values_at(each.points) - each.psi) / _ERROR_SEEN for each in samples]

    def steps_part(self, sample: Sample, values: np.ndarray, limit: TimeLimit) -> np.ndarray:
        """By a third run, which differs in its step alone."""
        run, twin = self.run, self._begin(twin_of)
        try:
            for stop in run.times[1 : run.step_at(sample.record.time) + 1]:
                with limit.task(run.comm, "looking at the time step") as poll:
                    poll(twin.times[-1] / sample.record.time)
                twin.step(stop=stop)
            return (sample.psi - twin.basis.values_at(sample.points)) / _STEPS_SEEN
        finally:
            twin.destroy()

    def keep_up(self) -> None:
        second = self._evolution
        second.observe()  # a reading that was given by hand
        for stop in self.run.times[second.steps + 1 :]:
            began = perf_counter()
            second.step(stop=stop)
            self._seconds = perf_counter() - began

    @property
    def seconds_to_keep_up(self) -> float:
        return self._seconds

    @property
    def basis(self) -> Basis:
        return self._evolution.basis

    def resume(self, is_restored: bool) -> None:
        if is_restored:
            self._evolution.times, self._evolution.outcomes = list(self.run.times), list(self.run.outcomes)
        else:
            self.destroy()

    def destroy(self) -> None:
        if self._second:
            self._second.destroy()
        self._second = None

    @property
    def _evolution(self) -> Evolution:
        self._second = self._second or self._begin(companion_of)
        return self._second

    def _begin(self, grid_of: Callable[[Problem, int], tuple[Problem, Partition]]) -> Evolution:
        basis = GridBasis(*grid_of(self.run.problem, self.run.comm.size), self._owner)
        return Evolution(basis, Stopwatch(is_logged=False), self.run.frame, pieces=2)
