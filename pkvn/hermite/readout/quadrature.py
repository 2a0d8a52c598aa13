"""The integral of a formula against the density of one or two directions, or of a polynomial against that of a few.

A line is cut where any comparison changes its sign, and each piece takes Gauss's rule, so an edge costs no accuracy.
Pieces are halved, along the lines and across them, until their halves agree with them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermeval
from numpy.polynomial.legendre import Legendre, leggauss

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.readout.edges import about_islands, crossings, level_of
from pkvn.hermite.readout.projection import ProjectedSeries
from pkvn.models.expression import Node, comparisons
from pkvn.solver.basis import UNOCCUPIED

_PIECES = (256, 32)  # of a line at first, for one direction and for two
_NODES_TO_A_PIECE = 4  # at which the edges are looked for
_MOST_HALVINGS = 24
_UNSEEN = 5.0  # tolerances, by which a piece and its halves can be off together where an edge turns
_MOST_GROWTH = 4  # times the first pieces, that are halved at once
_UNSETTLED = 0.01  # of the integral of its size: the error of one that is infinite, or too rough to be had
_Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the pieces' lines, and points (pieces, n) along those."""


class _Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    tolerance: float
    """The relative error allowed in a piece."""


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    legendre = Legendre.basis(count - 1)
    nodes = np.concatenate([[-1], legendre.deriv().roots(), [1]])
    return nodes, 2 / (count * (count - 1) * legendre(nodes) ** 2)


_GAUSS_NODES, _GAUSS_WEIGHTS = leggauss(5)
_ALONG = _Rule(_GAUSS_NODES, _GAUSS_WEIGHTS, 1e-9)  # which keeps off the edges at the ends of a piece
_ACROSS = _Rule(*_lobatto(6), 1e-6)  # which sees a corner however near the end of a piece it lies


def by_lines(formula: Node, projected: ProjectedSeries, to_model: AffineMap) -> tuple[float, float]:
    """``to_model`` takes z to the model's variables. Returns the integral, and what it may be off by."""
    coefficients, directions = projected.coefficients, projected.coefficients.ndim
    plane = replace(to_model, matrix=np.pad(to_model.matrix, ((0, 0), (2 - directions, 0))))
    ends = np.linspace(-projected.reach, projected.reach, _PIECES[directions - 1] + 1)
    nodes = np.linspace(ends[0], ends[-1], _NODES_TO_A_PIECE * (len(ends) - 1) + 1)

    def at(node: Node, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.broadcast_to(node(plane.mesh([first, second], node.axes)), np.broadcast(first, second).shape)

    def along(across: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For lines at z_0 = ``across``, each with its own row of coefficients."""

        def integrand(lines: np.ndarray, z: np.ndarray) -> np.ndarray:
            density = hermeval(z, rows.T[:, lines, None], tensor=False) * np.exp(-(z**2) / 2) / math.tau**0.5
            return weighted(at(formula, across[lines, None], z), density)

        even = np.repeat(np.arange(len(across)), len(ends)), np.tile(ends, len(across))
        edges = (crossings(at, level_of(each), across, nodes) for each in comparisons(formula))
        lines, cuts = map(np.concatenate, zip(even, *edges))
        return _adaptive(integrand, lines, cuts, _ALONG)

    def lines_at(_: np.ndarray, z: np.ndarray) -> np.ndarray:
        sums = along(z.ravel(), projected.weighted_hermite(z.ravel()) @ coefficients)
        roughness.append(float(sums[1].max() / (sums[2].max() or 1)))
        return np.asarray(sums[0].reshape(z.shape))

    roughness: list[float] = []  # of the lines, relative to the largest; the first batch spans the plane
    if directions == 1:
        value, error, size = along(np.zeros(1), coefficients[None])[:, 0]
    else:
        cuts = np.append(ends, about_islands(at, formula, nodes))
        value, error, size = _adaptive(lines_at, np.zeros(len(cuts), int), cuts, _ACROSS)[:, 0]
    error += (next(iter(roughness), 0.0) + _UNSEEN * (_ALONG, _ACROSS)[directions - 1].tolerance) * size
    return (math.nan if error > _UNSETTLED * size and not formula.is_condition else float(value)), float(error)


def by_gauss(polynomial: Node, projected: ProjectedSeries, to_model: AffineMap) -> float:
    """It is exact, if the series was cut at no less than the polynomial's degree."""
    nodes, weights = hermegauss(len(projected.coefficients))
    mesh, factors = np.ix_(*[nodes] * projected.coefficients.ndim), weights * np.exp(nodes**2 / 2)
    found = polynomial(to_model.mesh(mesh, polynomial.axes)) * projected.on_mesh(nodes)
    for _ in mesh:
        found = found @ factors
    return float(found)


def weighted(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(values) | (np.abs(shares) > UNOCCUPIED), values * shares, 0)


def _adaptive(integrand: _Integrand, lines: np.ndarray, cuts: np.ndarray, rule: _Rule) -> np.ndarray:
    """(3, lines): the integral between each line's cuts, its error, and the sum of its pieces' sizes."""

    def gauss(lines: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        halves = (high - low) / 2
        points = (low + halves)[:, None] + halves[:, None] * rule.nodes
        return np.asarray(halves * (integrand(lines, points) @ rule.weights))

    order, found = np.lexsort((cuts, lines)), np.zeros((3, lines.max() + 1))
    is_piece = np.diff(lines[order]) == 0
    lines, low, high = lines[order][1:][is_piece], cuts[order][:-1][is_piece], cuts[order][1:][is_piece]
    whole, most = gauss(lines, low, high), _MOST_GROWTH * len(lines)
    allowed = rule.tolerance * np.bincount(lines, np.abs(whole)).max()
    with np.errstate(invalid="ignore"):
        for halvings_left in reversed(range(_MOST_HALVINGS)):
            middle = (low + high) / 2
            low, high = np.array([low, middle]), np.array([middle, high])
            halves = gauss(np.tile(lines, 2), low.ravel(), high.ravel()).reshape(2, -1)
            errors = np.abs((sums := halves.sum(axis=0)) - whole)
            is_open = errors > allowed
            is_open &= bool(halvings_left) and is_open.sum() <= most
            found += [np.bincount(lines, each * ~is_open, found.shape[1]) for each in (sums, errors, np.abs(sums))]
            if not is_open.any():
                break
            lines, (low, high, whole) = np.tile(lines[is_open], 2), (x[:, is_open].ravel() for x in (low, high, halves))
    return found
