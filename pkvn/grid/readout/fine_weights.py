"""Weights that integrate a formula with edges against the interpolated psi, in a fixed box.

The edges are laid on a lattice much finer than the grid. psi^2 has only twice psi's bandwidth, so the weights lose
nothing by being cut down to that, and each step then needs psi at just twice the nodes.
"""

import math
from dataclasses import replace

import numpy as np

from pkvn.grid.readout.edge_weights import edge_weights
from pkvn.grid.readout.interpolation import refined_nodes, refined_spacing
from pkvn.models.expression import Node
from pkvn.problem.box import Box
from pkvn.problem.uniform_axis import along_axis, local_polynomials
from pkvn.problem.windows import along, covering, extents, slabs_of

_FINEST = 16  # points to a cell
_MOST_POINTS = 2**22  # of the lattice, which every rank holds
_MOST_IF_CHANGING = 2**18  # as it is then laid in every step
_MOST_AXES = 3  # each doubles the work of a step's sum
_SMALL_GRID = 2**23  # refined points, on which more axes are affordable


def refinement(formula: Node, box: Box) -> tuple[dict[int, int], int]:
    """The axes to double, with their points; and how much finer the lattice is, or 1 if that would cost too much.

    Uniform axes are doubled too where that is affordable, as a tail often comes from one end of a parameter's range.
    """
    for axes in (sorted(formula.axes | box.uniform_axes.keys()), sorted(formula.axes)):
        count, points = len(axes), math.prod(box.shape[j] for j in axes)
        if (
            formula.axes
            and points << count <= 2 * _MOST_POINTS
            and (count <= _MOST_AXES or box.points << count <= _SMALL_GRID)
        ):
            most = (_MOST_IF_CHANGING if formula.has_time else _MOST_POINTS) / math.prod(
                box.shape[j] for j in formula.axes
            )
            doubled = {j: 2 * (len(box.uniform_axes[j].used) if j in box.uniform_axes else box.shape[j]) for j in axes}
            return doubled, max(2, min(_FINEST, int(most ** (1 / len(formula.axes)) + 1e-9)))
    return {}, 1


def fine_weights(formula: Node, box: Box, doubled: dict[int, int], factor: int, width: float) -> np.ndarray:
    """At the doubled axes' points, and with length 1 along the others."""
    counts = {j: count // 2 * factor for j, count in doubled.items()}
    bounds, spacing = box.bounds.copy(), refined_spacing(box, counts)
    for j, count in counts.items():
        bounds[j] = refined_nodes(box, j, count)[0] + np.array([0, count * spacing[j]])
    fine = replace(box, shape=tuple(counts.get(j, n) for j, n in enumerate(box.shape)), bounds=bounds)
    whole, values = along(covering(fine.shape), formula.axes), edge_weights(formula, fine, width)
    weights = np.empty(extents(whole))
    for window in slabs_of(whole):
        weights[window] = values(window)
    for axis, count in doubled.items():
        if axis in box.uniform_axes:
            spread = local_polynomials(refined_nodes(box, axis, count), fine.nodes(axis)).T * (2 / factor)
            weights = along_axis(spread if axis in formula.axes else spread @ np.ones((counts[axis], 1)), weights, axis)
        elif factor > 2:
            weights = np.fft.irfft(np.fft.rfft(weights, axis=axis), count, axis=axis) * (2 / factor)
    return weights
