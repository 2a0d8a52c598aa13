"""The integral of a formula against the density of one or two directions, or of a polynomial against that of a few.

A line is cut where any comparison changes its sign, and each piece takes Gauss's rule, so an edge costs no accuracy.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermeval
from numpy.polynomial.legendre import leggauss

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.readout.projection import ProjectedSeries
from pkvn.models.expression import Node, comparisons
from pkvn.solver.basis import UNOCCUPIED

_CELLS = (1024, 96)  # along a line, for one direction and for two
_LINES = 384
_DIFFERENCES = 8  # an order at which those of a smooth density vanish
_GAUSS_POINTS = 4  # which give a cell of the coarser kind to 1e-7
_BISECTIONS = 34  # of a cell, which place an edge to 1e-11 deviations
_Plane = Callable[[Node, np.ndarray, np.ndarray], np.ndarray]


def by_lines(formula: Node, projected: ProjectedSeries, to_model: AffineMap) -> tuple[float, float]:
    """``to_model`` takes z to the model's variables. Returns the integral, and what it may be off by."""
    coefficients, reach = projected.coefficients, projected.reach
    if coefficients.ndim == 1:
        flat = replace(to_model, matrix=np.pad(to_model.matrix, ((0, 0), (1, 0))))
        fine, coarse = (
            _along(formula, flat, np.zeros(1), coefficients[None], reach, cells)[0]
            for cells in (_CELLS[0], _CELLS[0] // 3)
        )
        return float(fine), float(abs(fine - coarse))
    across, spacing = np.linspace(-reach, reach, _LINES, retstep=True)
    weights, turned = projected.weighted_hermite(across) * spacing, replace(to_model, matrix=to_model.matrix[:, ::-1])
    lines = np.array(
        [
            _along(formula, plane, across, weights @ each, reach, _CELLS[1])
            for plane, each in ((to_model, coefficients), (turned, coefficients.T))
        ]
    )
    # Only where an edge turns or runs along the lines is their sum inexact, and by less than its high differences.
    errors = np.abs(np.diff(lines, _DIFFERENCES)).sum(axis=1) / 2**_DIFFERENCES
    best = int(np.argmin(errors.round(13)))
    return float(lines[best].sum()), float(errors[best])


def by_gauss(polynomial: Node, projected: ProjectedSeries, to_model: AffineMap) -> float:
    """It is exact, if the series was cut at no less than the polynomial's degree."""
    nodes, weights = hermegauss(len(projected.coefficients))
    mesh, factors = np.ix_(*[nodes] * projected.coefficients.ndim), weights * np.exp(nodes**2 / 2)
    found = polynomial(to_model.mesh(mesh, polynomial.axes)) * projected.on_mesh(nodes)
    for _ in mesh:
        found = found @ factors
    return float(found)


def _along(
    formula: Node, to_model: AffineMap, across: np.ndarray, coefficients: np.ndarray, reach: float, cells: int
) -> np.ndarray:
    """The integral along each line, which lies at z_0 = ``across`` and has its own row of coefficients."""

    def at(node: Node, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.broadcast_to(node(to_model.mesh([first, second], node.axes)), np.broadcast(first, second).shape)

    cuts = np.tile(np.linspace(-reach, reach, cells + 1), (len(across), 1))
    cuts = np.sort(np.hstack([cuts, *(_crossings(at, each, across, cuts) for each in comparisons(formula))]), axis=1)
    (nodes, weights), halves = leggauss(_GAUSS_POINTS), np.diff(cuts)[:, :, None] / 2
    z = (cuts[:, :-1, None] + halves * (1 + nodes)).reshape(len(across), -1)
    shares = hermeval(z, coefficients.T[:, :, None], tensor=False) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    shares *= (halves * weights).reshape(z.shape)
    return weighted_sums(at(formula, across[:, None], z), shares)


def weighted_sums(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(values) | (np.abs(shares) > UNOCCUPIED), values * shares, 0).sum(axis=-1)


def _crossings(at: _Plane, comparison: Node, across: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """For each line, where it changes between two cuts. A line with fewer such places repeats its last cut."""
    holds = at(comparison, across[:, None], cuts)
    changes = holds[:, 1:] != holds[:, :-1]
    lines, cells = np.nonzero(changes)
    low, high = cuts[lines, cells], cuts[lines, cells + 1]
    for _ in range(_BISECTIONS if len(lines) else 0):
        is_beyond = at(comparison, across[lines], middle := (low + high) / 2) == holds[lines, cells]
        low, high = np.where(is_beyond, middle, low), np.where(is_beyond, high, middle)
    found = np.repeat(cuts[:, -1:], changes.sum(axis=1).max(), axis=1)
    found[lines, np.cumsum(changes, axis=1)[lines, cells] - 1] = (low + high) / 2
    return found
