"""Projecting the density on the model's own variables, when the grid lies in a moving frame. Collective."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.regrouping import Regrouping
from pkvn.grid.kernels.deposit import compile_deposit
from pkvn.grid.readout.edge_weights import comparisons
from pkvn.grid.readout.interpolation import refined
from pkvn.grid.readout.projected_density import ProjectedDensity
from pkvn.models.expression import COMPARISONS, Node, to_polynomial
from pkvn.solver.basis import MARGINAL_POINTS, MarginalPiece

_SHOWN_TAIL = 1e-6  # of the probability, on each side of a marginal's axis
_THINNEST = 0.7  # cells: a pair that is thinner than this falls between the points of its axes
Modes = tuple[int, ...]


def marginals(grid: Grid, psi: np.ndarray, coordinates: AffineMap, wanted: Sequence[Modes]) -> Iterator[MarginalPiece]:
    """On rank 0, each density in one piece. A variable alone must come before the pairs that it is in."""
    axes: dict[int, np.ndarray] = {}
    for modes in wanted:
        directions, scales = (part.T for part in np.linalg.qr(coordinates.matrix[list(modes)].T))
        projected, centre = project(grid, psi, directions, 1 / len(modes)), coordinates.centre[list(modes), None]
        if grid.comm.rank:
            continue
        if len(modes) == 1:
            ends = centre + scales * projected.span(_SHOWN_TAIL)
            axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
        nodes = [axes[mode] for mode in modes]
        cell = nodes[-1][1] - nodes[-1][0]
        if len(modes) == 2 and abs(scales[1, 1]) < _THINNEST * cell:
            place, density = projected.lattice()
            points, weights = np.reshape(np.broadcast_arrays(*place), (2, -1)), density.ravel() * projected.step.prod()
            edges = [np.append(n, 2 * n[-1] - n[-2]) - (n[1] - n[0]) / 2 for n in nodes]
            density = np.histogramdd((centre + scales @ points).T, edges, weights=weights)[0].clip(0)
            density /= cell * (nodes[0][1] - nodes[0][0])
        else:
            points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(modes), -1))
            density = projected.density(np.linalg.solve(scales, points - centre)) / abs(np.linalg.det(scales))
        yield MarginalPiece(modes, nodes[0], density.ravel())


def directions_of(region: Node, coordinates: AffineMap) -> np.ndarray:
    """An orthonormal basis for the directions of the frame along which the condition can change."""
    modes = len(coordinates.centre)
    normals = list(np.eye(modes)[sorted(_axes_outside_conditions(region))])
    for comparison in comparisons(region):
        left, right = map(to_polynomial, comparison.args)
        if left is not None and right is not None and all(len(monomial) < 2 for monomial in (*left, *right)):
            normals.append(np.array([left.get((j,), 0.0) - right.get((j,), 0.0) for j in range(modes)]))
        else:
            normals.extend(np.eye(modes)[sorted(comparison.axes)])
    rows = np.array([normal for normal in normals if any(normal)] or [np.eye(modes)[0]]) @ coordinates.matrix
    _, sizes, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return basis[: np.count_nonzero(sizes > 1e-13)]


def _axes_outside_conditions(node: Node) -> frozenset[int]:
    if node.op in COMPARISONS:
        return frozenset()
    return frozenset().union(*map(_axes_outside_conditions, node.args)) if node.args else node.axes


def project(grid: Grid, psi: np.ndarray, directions: np.ndarray, fineness: float = 1.0) -> ProjectedDensity:
    """Its histogram is whole on rank 0."""
    projected, deposit = ProjectedDensity(grid.box, directions, fineness), compile_deposit(len(directions))
    mine = np.zeros_like(projected.histogram)
    for nodes, values in refined_pieces(grid, psi, projected.refined):
        places = [np.outer(u, along / projected.step) for u, along in zip(nodes, directions.T)]
        cut = next(axis for axis in range(len(nodes) + 1) if math.prod(values.shape[:axis]) ** 2 >= values.size)
        outer, inner = (
            _sums(places[:cut], -projected.low / projected.step - 0.5),
            _sums(places[cut:], np.zeros(len(directions))),
        )
        arrays = np.ascontiguousarray(values), outer, inner
        addresses = (array.ctypes.data for array in arrays)
        deposit(*addresses, len(outer), len(inner), mine.ctypes.data, projected.bins, projected.bins - 2.5)
    grid.comm.Reduce(mine, projected.histogram)
    projected.histogram *= grid.box.cell_volume / 2 ** len(projected.refined)
    return projected


def _sums(places: list[np.ndarray], origin: np.ndarray) -> np.ndarray:
    """Of one row from each array, for every choice of rows in C order."""
    total = origin[None]
    for place in places:
        total = (total[:, None] + place).reshape(-1, len(origin))
    return total


def refined_pieces(grid: Grid, psi: np.ndarray, modes: Sequence[int]) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """This rank's pieces of psi with twice the nodes along some modes: their nodes and values."""
    box = grid.box
    for window, values in filter(None, Regrouping(grid, psi, whole=modes).gather()):
        nodes = [box.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window)]
        for mode in reversed(modes):
            values = refined(values, mode)
            nodes[mode] = box.bounds[mode, 0] + np.arange(2 * box.shape[mode]) * box.spacing[mode] / 2
        yield nodes, values
