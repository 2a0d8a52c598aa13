"""The bound |L| <= sum over axes of max|f_j| |D_j|, and the substeps that follow from it."""

import math
from collections.abc import Sequence

import numpy as np

from pkvn.errors import InputError
from pkvn.models.expression import Node, to_polynomial
from pkvn.models.field import Field
from pkvn.space import derivative
from pkvn.space.box import Box

MAX_PHASE = 1e6
_LARGEST_BASIS = 8
PHASE_PER_VECTOR = 4.0
"""The |L| dt that a restarted Krylov solve takes per basis vector, however rough psi is, without losing digits."""


def norm_bound(box: Box, speeds: Sequence[float] | np.ndarray) -> float:
    """``speeds[j]`` is the largest |f_j| at a node."""
    return derivative.spectral_radius(box.order) * float(np.sum(np.asarray(speeds) / box.spacing))


def substeps(norm: float, dt: float, phase: float) -> int:
    return max(1, math.ceil(norm * dt / phase))


def basis_size(norm: float, dt: float) -> int:
    """Small, because MFN always ends with a cycle that adds nothing, and orthogonalising costs its square."""
    return substeps(min(norm * dt, _LARGEST_BASIS * PHASE_PER_VECTOR), 1.0, PHASE_PER_VECTOR)


def check_stiffness(norm: float, dt: float) -> None:
    if norm * dt > MAX_PHASE:
        raise InputError(
            f"the field crosses about {norm * dt:.1e} cells in one step somewhere in the box (the limit is "
            f"{MAX_PHASE:.0e}); narrow grid.bounds, keep poles of the field out of it, or lower time.step."
        )


def norm_without_grid(field: Field, box: Box, samples: int = 2**20) -> tuple[float, bool]:
    """The bound for a grid of any size, and whether it is rigorous rather than sampled."""
    speeds, rigorous = zip(*(_speed(component, box, samples) for component in field.components))
    return norm_bound(box, speeds), all(rigorous)


def _speed(component: Node, box: Box, samples: int) -> tuple[float, bool]:
    axes = sorted(component.axes)
    whole = math.prod(box.shape[j] for j in axes) <= samples and len(axes) <= 20
    polynomial = None if whole else to_polynomial(component)
    if polynomial is not None:
        extreme = {j: np.abs(box.nodes(j, np.array([0, box.shape[j] - 1]))).max() for j in axes}
        return sum(abs(c) * math.prod(extreme[j] for j in monomial) for monomial, c in polynomial.items()), True
    if whole:
        coordinates = np.ix_(*(box.nodes(j) for j in axes))
    else:
        random = np.random.default_rng(0)
        coordinates = tuple(box.nodes(j, random.integers(box.shape[j], size=min(samples, 2**16))) for j in axes)
    return float(np.abs(component(dict(zip(axes, coordinates)))).max()), whole
