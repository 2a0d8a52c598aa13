"""Transport with noise: half of the unitary step, a Kraus channel for each Wiener process, and the other half.

Moving along b for a random time is a random unitary, whose generator is the Weyl generator of b. Three Gauss-Hermite
nodes make it three Kraus operators. The order of the processes alternates, which keeps the step of second order.
"""

import math

import numpy as np

from pkvn.ensemble.widening import time_to_widen
from pkvn.problem.definition import Problem
from pkvn.problem.noise_steps import widening_share
from pkvn.problem.record import Record
from pkvn.solver.basis import Basis
from pkvn.solver.operators.transport import Transport
from pkvn.solver.step import Step

_THINNEST_CELLS = 0.5  # a deviation; shorter steps do not help a density that the cells cannot hold


class Diffusion(Transport):
    name = "diffusion"

    @classmethod
    def applies_to(cls, problem: Problem) -> bool:
        return bool(problem.field.noise)

    def longest_step(self, record: Record) -> float:
        """A kick must stay below the density's width along it, or the three nodes leave bumps."""
        problem, covariance = self.problem, record.covariance
        if not np.isfinite(covariance).all():
            return math.inf
        if not problem.frame.moves:
            covariance = covariance + np.diag((_THINNEST_CELLS * problem.box.spacing) ** 2)
        probes = record.mean[:, None] + np.hstack([np.diag(record.std), -np.diag(record.std)])
        ends = record.time, min(record.time + problem.clock.step, problem.clock.end)  # noise may be switched on
        share = widening_share(problem.case.solver.accuracy)
        return time_to_widen(problem.field, probes, ends, covariance, share, problem.clock.step)

    def apply(self, basis: Basis, step: Step) -> float:
        for piece in step.pieces:
            processes = range(len(self.problem.field.noise))
            self._take_half(basis, piece, 0)
            for process in reversed(processes) if piece.index % 2 else processes:
                basis.diffuse(process, piece.middle, piece.dt)
            self._take_half(basis, piece, 1)
        return 0.0
