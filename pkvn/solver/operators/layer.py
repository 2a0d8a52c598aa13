"""The absorbing layer along the edges of the box."""

import numpy as np

from pkvn.solver.basis import Basis
from pkvn.solver.operators.base import Absorber
from pkvn.solver.step import Step


class Layer(Absorber):
    name, timer, is_sink = "layer", "layer", False

    def survival(self, points: np.ndarray, step: Step) -> np.ndarray:
        return self.problem.box.survival(step.coordinates.to_frame(points))

    def apply(self, basis: Basis, step: Step) -> float:
        return basis.absorb_at_edges()
