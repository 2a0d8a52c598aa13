"""Bayes's rule, as the diagonal Kraus operator sqrt(likelihood), with psi rescaled to the P_ret that it had."""

import math

import numpy as np

from pkvn.models.readings import Reading
from pkvn.problem.outcome import Outcome
from pkvn.solver.basis import Basis
from pkvn.solver.operators.base import Operator
from pkvn.solver.step import Step

_LARGEST_LOGARITHM = 300.0  # a weight's square must still be a number


class Measurement(Operator):
    """It applies to every problem, as a run that is stepped by hand may be given a reading at any time."""

    name, timer, reweighs = "measurement", "layer", True

    def apply(self, basis: Basis, step: Step) -> float:
        return sum(self._read(basis, step, each) for each in self.problem.readings.due(len(step.outcomes), step.stop))

    def survival(self, points: np.ndarray, step: Step) -> np.ndarray | float:
        """The likelihood over the run's evidence."""
        readings, logs = self.problem.readings, 0.0
        first = readings.count(step.start) if step.stop else 0
        for reading, outcome in zip(readings.due(first, step.stop), step.outcomes[first : readings.count(step.stop)]):
            if math.isfinite(outcome.log_evidence):
                logs = logs + np.fmax(reading.log_likelihood(points), -np.inf) - outcome.log_evidence
        return np.exp(np.minimum(logs, _LARGEST_LOGARITHM))

    def _read(self, basis: Basis, step: Step, reading: Reading) -> float:
        """In powers, between which a moving frame closes in on the posterior. What that leaves behind is absorbed."""
        (now, moves), lost, weighings = step.frame.moves_for(len(step.outcomes), reading.time), 0.0, []
        for power, after in moves:
            weighings.append(basis.weigh(reading, power, now))
            if step.frame.moves and not np.array_equal(after.matrix, now.matrix):
                basis.set_stage([(1.0, now.moving_to(after, duration := self.problem.clock.step))])
                basis.propagate(duration)
                lost += basis.absorb_at_edges()
            now = after
        step.outcomes.append(Outcome.of(reading.time, weighings))
        return lost
