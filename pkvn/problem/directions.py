"""The few directions of a frame along which a region or an observable can change."""

from collections.abc import Sequence

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.models.expression import COMPARISONS, Node, comparisons, to_polynomial


def directions_of(region: Node, coordinates: AffineMap, kept: Sequence[int] = ()) -> np.ndarray:
    """An orthonormal basis for the directions of the frame, but for ``kept`` axes, along which a formula can change."""
    modes = len(coordinates.centre)
    normals = list(np.eye(modes)[sorted(_axes_outside_conditions(region))])
    for comparison in comparisons(region):
        left, right = map(to_polynomial, comparison.args)
        if left is not None and right is not None and all(len(monomial) < 2 for monomial in (*left, *right)):
            normals.append(np.array([left.get((j,), 0.0) - right.get((j,), 0.0) for j in range(modes)]))
        else:
            normals.extend(np.eye(modes)[sorted(comparison.axes)])
    rows = np.array([normal for normal in normals if any(normal)] or [np.eye(modes)[0]]) @ coordinates.matrix
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[:, list(kept)] = 0
    _, sizes, basis = np.linalg.svd(rows)
    return basis[: np.count_nonzero(sizes > 1e-13)]


def _axes_outside_conditions(node: Node) -> frozenset[int]:
    if node.op in COMPARISONS:
        return frozenset()
    return frozenset().union(*map(_axes_outside_conditions, node.args)) if node.args else node.axes
