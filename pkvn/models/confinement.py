"""Whether trajectories provably stay in a ball, from dZ/dt = T(a) - sum(gamma_j a_j^2) + forcing . a."""

from dataclasses import dataclass

import numpy as np

from pkvn.models.expression import Polynomial, to_polynomial
from pkvn.models.field import Field


@dataclass(frozen=True)
class Confinement:
    conserves_z: bool
    """T = 0: the nonlinear terms leave |a| unchanged."""
    gamma_min: float
    """The slowest decay rate of |a| under the linear terms; negative if they can make it grow."""
    forcing: float

    def norm_bound(self, radius: float, time: float) -> float | None:
        """The most that |a(time)| can be if |a(0)| <= radius."""
        if not self.conserves_z or -self.gamma_min * time > 700:
            return None
        rate = self.gamma_min
        memory = -np.expm1(-rate * time) / rate if rate else time
        return float(radius * np.exp(-rate * time) + self.forcing * memory)


def analyse(field: Field) -> Confinement | None:
    """None unless the field is a polynomial."""
    modes = len(field.names)
    constant, linear = np.zeros(modes), np.zeros((modes, modes))
    contraction: Polynomial = {}
    largest = 0.0
    for j, component in enumerate(field.components):
        polynomial = to_polynomial(component)
        if polynomial is None:
            return None
        for axes, coefficient in polynomial.items():
            if not axes:
                constant[j] = coefficient
            elif len(axes) == 1:
                linear[j, axes[0]] = coefficient
            else:
                monomial = tuple(sorted((j, *axes)))
                contraction[monomial] = contraction.get(monomial, 0.0) + coefficient
                largest = max(largest, abs(coefficient))
    return Confinement(
        conserves_z=all(abs(c) <= 1e-12 * largest for c in contraction.values()),
        gamma_min=0.0 - float(np.linalg.eigvalsh((linear + linear.T) / 2).max()),
        forcing=float(np.linalg.norm(constant)),
    )
