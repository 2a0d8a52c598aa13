"""The bound |L| <= sum over axes of max|f_j| |D_j|, and the substeps that follow from it."""

import math
from collections.abc import Sequence

import numpy as np

from pkvn.ensemble.frame import FrameEnded
from pkvn.errors import InputError
from pkvn.models.expression import Node, to_polynomial
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.solver.operators.transport import MAX_COURANT
from pkvn.solver.step import COURANT_PER_VECTOR, substeps

_LARGEST_KRYLOV_SIZE = 8
_LEAST_KRYLOV_SIZES = (2**11, 6), (2**18, 2)  # up to these points, as each cycle takes 0.1 ms whatever the grid
CHANGING_KRYLOV_SIZE = 4
"""For a field that changes, whose norm is not known beforehand."""
_TIMES_SAMPLED = 33


def norm_bound(box: Box, speeds: Sequence[float] | np.ndarray) -> float:
    """``speeds[j]`` is the largest |f_j| at a node."""
    return box.derivative.spectral_radius * float(np.sum(np.asarray(speeds) / box.spacing))


def krylov_size(norm: float, dt: float, points: int) -> int:
    """Small, because MFN takes whole cycles, and orthogonalising costs its square."""
    least = next((size for most, size in _LEAST_KRYLOV_SIZES if points <= most), 1)
    return max(least, substeps(min(norm * dt, _LARGEST_KRYLOV_SIZE * COURANT_PER_VECTOR), 1.0, COURANT_PER_VECTOR))


def check_stiffness(norm: float, dt: float) -> None:
    if norm * dt > MAX_COURANT:
        raise InputError(
            f"the field crosses about {norm * dt:.1e} cells in one step somewhere in the box (the limit is "
            f"{MAX_COURANT:.0e}); narrow grid.bounds, keep poles of the field out of it, or lower time.step."
        )


def norm_without_grid(problem: Problem, samples: int = 2**20) -> tuple[float, bool]:
    """The bound for a grid of any size, over the whole run, and whether it is rigorous rather than sampled."""
    field, box = problem.field, problem.box
    if problem.is_steady:
        speeds, rigorous = zip(*(_speed(component, box, samples) for component in field.components))
        return norm_bound(box, speeds), all(rigorous)
    random, times = np.random.default_rng(0), np.linspace(0, problem.clock.end, _TIMES_SAMPLED)
    nodes = np.array([box.nodes(j, random.integers(n, size=min(samples, 2**14))) for j, n in enumerate(box.shape)])
    low, high = nodes.min(axis=1, keepdims=True), nodes.max(axis=1, keepdims=True)
    nodes[:, ::2] = np.where(random.random(nodes[:, ::2].shape) < 0.5, low, high)  # the corners are usually fastest
    try:
        velocities = (each.velocity(field, nodes) for each in problem.frame.restarted().follow(times.tolist()))
        return max(norm_bound(box, np.abs(np.where(np.isfinite(v), v, 0)).max(axis=1)) for v in velocities), False
    except FrameEnded as reason:
        raise InputError(f"the frame does not reach time.end: {reason}; lower time.end.") from None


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
