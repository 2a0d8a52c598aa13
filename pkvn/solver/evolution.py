"""A run's state, and its one step: each operator in turn, and then one reduction for the ledger and the record."""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np
from mpi4py import MPI

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import Frame
from pkvn.errors import InputError, RunError
from pkvn.models.readings import Reading
from pkvn.problem.outcome import Outcome, stored_outcomes
from pkvn.problem.record import NOTHING_LEFT, Record, make_record
from pkvn.runtime.stopwatch import Stopwatch
from pkvn.solver.basis import Basis
from pkvn.solver.ledger import Ledger
from pkvn.solver.operators import operators_of
from pkvn.solver.steadiness import Steadiness
from pkvn.solver.step import Step, retraced


class Evolution:
    """Every method is collective."""

    record: Record
    """Of the present time, after any readings then."""

    def __init__(self, basis: Basis, watch: Stopwatch, frame: Frame | None = None, pieces: int = 1) -> None:
        """One that shadows another shares its ``frame``, and may cut each step into ``pieces``."""
        self.basis, self.problem, self.comm, self.watch = basis, basis.problem, basis.comm, watch
        self.frame, self.operators = frame or self.problem.frame.restarted(self.comm), operators_of(self.problem)
        self.times, self.ledger, self.outcomes = [0.0], Ledger(self.operators), list[Outcome]()
        self.is_settled = False
        """Whether it has ended early, at a steady density."""
        self._pieces, self._log_evidence, self._counted = pieces, 0.0, 0
        tolerance = None if frame else self.problem.case.time.until_steady
        self._steadiness = tolerance and Steadiness(tolerance, self.problem.clock.end)
        basis.build_generator()
        self.measure()
        self.observe()

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def finished(self) -> bool:
        time = self.times[-1]
        return self.is_settled or self.problem.clock.after(time, self.problem.readings.next_time(time)) is None

    @property
    def is_empty(self) -> bool:
        return self.record.p_ret <= NOTHING_LEFT

    @property
    def coordinates(self) -> AffineMap:
        return self.frame.at(self.times[-1])

    def step_at(self, time: float) -> int:
        """The number of the step that ended then."""
        return min(bisect_left(self.times, time), self.steps)

    def next_stop(self, latest: float = math.inf) -> float:
        """Where the next step ends. It is not collective."""
        time, clock = self.times[-1], self.problem.clock
        longest = min(operator.longest_step(self.record) for operator in self.operators)
        jump = self.problem.field.breaks.next_jump(time + clock.slack)
        stop = clock.within(longest).after(time, min(latest, self.problem.readings.next_time(time), jump))
        if self.is_settled:
            raise InputError(
                f"the density is steady at {self.problem.time.shown(time)}; lower time.until_steady to go on."
            )
        if stop is None:
            raise InputError(f"the run has reached time.end = {self.problem.time.end:g}; raise it to go on.")
        return float(self.problem.time.elapsed(self.problem.time.absolute(stop)))

    def step(
        self, flags: Callable[[], Sequence[bool]] = tuple, with_costly: bool = True, stop: float | None = None
    ) -> list[bool]:
        """Take one step. The ``flags`` ride on its reduction; returns which of them any rank raised."""
        stop, removed = self.next_stop() if stop is None else stop, []
        step = Step(self.times[-1], stop, self.frame, self.outcomes, self.steps, self._pieces)
        with self.watch("propagate"):
            self.frame.follow([stop], step.times)
            self.basis.follow(step.times)
        for operator in self.operators:
            with self.watch(operator.timer):
                removed.append(0.0 if self.is_empty else operator.apply(self.basis, step))
        self.times.append(stop)
        with self.watch("layer"):
            raised = self.measure(removed, flags, with_costly)
            # Two steps apart, as the order of the kicks alternates.
            if self._steadiness and not (
                self.steps % 2 or self.is_empty or self.problem.readings.next_time(stop) < math.inf
            ):
                self.is_settled = self._steadiness.is_reached(self.basis.psi, stop) and not self.finished
        return raised

    def observe(self) -> None:
        """Apply the readings of the present time that no step has."""
        time = self.times[-1]
        if self.problem.readings.due(len(self.outcomes), time) and not self.is_empty:
            self.frame.follow([time])
            step, self.is_settled = Step(time, time, self.frame, self.outcomes), False
            lost = sum(operator.apply(self.basis, step) for operator in self.operators if operator.reweighs)
            self.ledger.box_losses[-1] += self.comm.allreduce(lost)
            self.measure()

    def observe_by_hand(self, reading: Reading) -> None:
        """At the present time, whatever its own is. One that turns out to be invalid changes nothing."""
        reading, now = replace(reading, time=self.times[-1]), self.coordinates
        if not self.is_empty:
            self.basis.check_likelihood(reading, now)
            self.problem.readings.add(reading)
            self.observe()

    def measure(
        self, removed: Sequence[float] = (), flags: Callable[[], Sequence[bool]] = tuple, with_costly: bool = True
    ) -> list[bool]:
        """Bring ``record`` up to date with psi. After a step, ``removed`` has this rank's part from each operator."""
        basis, coordinates = self.basis, self.coordinates
        moments = basis.moments(coordinates)
        parts = moments.ravel(), removed, basis.integrals(coordinates, with_costly), flags()
        sums, began = np.concatenate(parts), perf_counter()
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self.watch.seconds["reduction"] += perf_counter() - began
        first, second, third = moments.size, moments.size + len(removed), len(sums) - len(parts[-1])
        if removed:
            self.ledger.enter(sums[first:second].tolist())
        moments = sums[:first].reshape(moments.shape)
        self.record = make_record(
            self.problem, coordinates, self.ledger.p_lost, moments, basis.centre, sums[second:third], self._evidence()
        )
        if not math.isfinite(self.record.residual):
            raise RunError(
                f"psi is no longer finite at {self.problem.time.shown(self.times[-1])}; check the solver's options."
            )
        self.ledger.worst_residual = max(self.ledger.worst_residual, self.record.residual)
        return [bool(count) for count in sums[third:]]

    def full_record(self) -> Record:
        """With the costly integrals too, which ``record`` may lack."""
        record = self.record
        if np.isnan([*record.regions.values(), *record.observables.values()]).any():
            self.measure()
        record, self.record = self.record, record
        return record

    def resume(self, series: Mapping[str, np.ndarray], coordinates: AffineMap | None) -> None:
        """Take up a stored run's history, once the basis holds its psi. A moving frame retraces its steps."""
        self.times, self.outcomes = series["time"].tolist(), stored_outcomes(series)
        self._log_evidence, self._counted = 0.0, 0
        self.ledger.restore(series)
        if coordinates:
            self.frame.follow(self.times[1:], retraced(self.times, self.frame))
            self.frame.anchor(coordinates)
        self.measure()

    def destroy(self) -> None:
        """It may be called again."""
        if self._steadiness:
            self._steadiness.destroy()
        self.basis.destroy()

    def _evidence(self) -> float | None:
        for outcome in self.outcomes[self._counted :]:
            self._log_evidence += outcome.log_evidence
        self._counted = len(self.outcomes)
        return self._log_evidence if self.problem.readings else None
