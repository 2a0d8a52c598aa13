"""The operators of a step. A new one is a file here, and an entry in ``OPERATORS``."""

from pkvn.problem.definition import Problem
from pkvn.solver.operators.base import Operator
from pkvn.solver.operators.diffusion import Diffusion
from pkvn.solver.operators.layer import Layer
from pkvn.solver.operators.measurement import Measurement
from pkvn.solver.operators.transport import Transport

OPERATORS: list[type[Operator]] = [Transport, Diffusion, Measurement, Layer]
"""In the order in which they act. The layer is best last, as its pass over psi also sums the moments."""


def operators_of(problem: Problem) -> list[Operator]:
    return [kind(problem) for kind in OPERATORS if kind.applies_to(problem)]
