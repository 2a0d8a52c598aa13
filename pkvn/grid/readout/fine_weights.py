"""Weights that integrate a formula with edges against the interpolated psi, in a fixed box.

The edges are laid on a lattice much finer than the grid. psi^2 has only twice psi's bandwidth, so the weights lose
nothing by being cut down to that, and each step then needs psi at just twice the nodes.
"""

import math
from dataclasses import replace

import numpy as np

from pkvn.grid.readout.edge_weights import STEP_WIDTH, edge_weights
from pkvn.models.expression import Node
from pkvn.problem.box import Box
from pkvn.problem.windows import along, covering, extents, slabs_of

_FINEST = 16  # points to a cell
_MOST_POINTS = 2**22  # of the lattice, which every rank holds
_MOST_IF_CHANGING = 2**18  # as it is then laid in every step
_MOST_AXES = 3  # each doubles the work of a step's sum
_SMALL_GRID = 2**23  # refined points, on which more axes are affordable


def refinement(formula: Node, box: Box) -> int:
    """How much finer the lattice is along the formula's axes; 1 where twice the nodes would cost too much."""
    count, points = len(formula.axes), math.prod(box.shape[j] for j in formula.axes)
    if not count or points << count > 2 * _MOST_POINTS or (count > _MOST_AXES and box.points << count > _SMALL_GRID):
        return 1
    most = _MOST_IF_CHANGING if formula.has_time else _MOST_POINTS
    return max(2, min(_FINEST, int((most / points) ** (1 / count) + 1e-9)))


def fine_weights(formula: Node, box: Box, factor: int, width: float = STEP_WIDTH) -> np.ndarray:
    """At twice the nodes along the formula's axes, and with length 1 along the others."""
    fine = replace(box, shape=tuple(n * (factor if j in formula.axes else 1) for j, n in enumerate(box.shape)))
    whole, values = along(covering(fine.shape), formula.axes), edge_weights(formula, fine, width)
    weights = np.empty(extents(whole))
    for window in slabs_of(whole):
        weights[window] = values(window)
    for axis in formula.axes if factor > 2 else ():
        weights = np.fft.irfft(np.fft.rfft(weights, axis=axis), 2 * box.shape[axis], axis=axis) * (2 / factor)
    return weights
