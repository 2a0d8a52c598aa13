"""The unitary part of a step: psi <- exp(L dt) psi."""

from pkvn.ensemble.frame import FrameEnded
from pkvn.errors import RunError
from pkvn.problem.definition import Problem
from pkvn.solver.basis import Basis
from pkvn.solver.operators.base import Operator
from pkvn.solver.step import Step

MAX_COURANT = 1e6
"""The largest Courant number |L| dt that is attempted. It is about the number of sweeps that the step takes."""
_HOPELESS_COURANT = 2e4  # in a moving frame, which should leave the density nearly at rest


class Transport(Operator):
    name = "transport"

    @classmethod
    def applies_to(cls, problem: Problem) -> bool:
        """Noise acts in the middle of it, and so takes it over."""
        return not problem.field.noise

    def apply(self, basis: Basis, step: Step) -> float:
        if self.problem.is_steady:
            basis.propagate(step.dt)
        else:
            self._take_half(basis, step, 0)
            self._take_half(basis, step, 1)
        return 0.0

    def _take_half(self, basis: Basis, step: Step, half: int) -> None:
        if not self.problem.is_steady:
            basis.set_stage(step.stages[half])
            courant = basis.generator_norm * step.dt / 2
            if step.frame.moves and half == 0 and not courant < _HOPELESS_COURANT:  # while psi is still whole
                raise FrameEnded("the density is being bent faster than any step could follow")
            if not courant < MAX_COURANT:
                raise RunError(
                    f"in the step to {self.problem.time.shown(step.stop)}, the field is not finite or crosses over "
                    f"{MAX_COURANT:.0e} cells somewhere in the box; correct the model, narrow grid.bounds or lower "
                    "time.end."
                )
        basis.propagate(step.dt / 2)
