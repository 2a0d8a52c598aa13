"""A run's state, and its one step: each operator in turn, and then one reduction for the ledger and the record."""

import math
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter

import numpy as np
from mpi4py import MPI

from pkvn.ensemble.affine import AffineMap
from pkvn.errors import InputError, RunError
from pkvn.problem.record import NOTHING_LEFT, Record, make_record
from pkvn.runtime.stopwatch import Stopwatch
from pkvn.solver.basis import Basis
from pkvn.solver.ledger import Ledger
from pkvn.solver.operators import operators_of
from pkvn.solver.step import Step, retraced


class Evolution:
    """Every method is collective."""

    record: Record
    """Of the present time."""

    def __init__(self, basis: Basis, watch: Stopwatch) -> None:
        self.basis, self.problem, self.comm, self.watch = basis, basis.problem, basis.comm, watch
        self.frame, self.operators = self.problem.frame.restarted(self.comm), operators_of(self.problem)
        self.times, self.ledger = [0.0], Ledger(self.operators)
        basis.build_generator()
        self.measure()

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def finished(self) -> bool:
        return self.problem.clock.after(self.times[-1]) is None

    @property
    def is_empty(self) -> bool:
        return self.record.p_ret <= NOTHING_LEFT

    @property
    def coordinates(self) -> AffineMap:
        return self.frame.at(self.times[-1])

    def step(self, flags: Callable[[], Sequence[bool]] = tuple, with_costly: bool = True) -> list[bool]:
        """Take one step. The ``flags`` ride on its reduction; returns which of them any rank raised."""
        stop = self.problem.clock.after(self.times[-1])
        if stop is None:
            raise InputError(f"the run has reached time.end = {self.problem.clock.end:g}; raise it to go on.")
        step, removed = Step(self.times[-1], stop, self.frame), []
        with self.watch("propagate"):
            self.frame.follow(step.times)
            self.basis.follow(step.times)
        for operator in self.operators:
            with self.watch(operator.timer):
                removed.append(0.0 if self.is_empty else operator.apply(self.basis, step))
        self.times.append(stop)
        with self.watch("layer"):
            return self.measure(removed, flags, with_costly)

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
            self.problem, coordinates, self.ledger.p_lost, moments, basis.centre, sums[second:third]
        )
        if not math.isfinite(self.record.residual):
            raise RunError(f"psi is no longer finite at t = {self.times[-1]:g}; check the solver's options.")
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
        self.times = series["time"].tolist()
        self.ledger.restore(series)
        if coordinates:
            self.frame.follow(retraced(self.times, self.frame))
            self.frame.anchor(coordinates)
        self.measure()
