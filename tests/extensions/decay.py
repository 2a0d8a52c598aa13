"""A toy operator: probability decays at the rate ``decay * x^2``, where x is the first variable."""

import numpy as np

from pkvn.solver.operators.base import Absorber


class Decay(Absorber):
    name = "decay"

    @classmethod
    def applies_to(cls, problem):
        return "decay" in problem.case.model.parameters

    def survival(self, points, step):
        return np.exp(-self.problem.case.model.parameters["decay"] * points[0] ** 2 * step.dt)
