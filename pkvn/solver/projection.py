"""Marginals and regions in the model's own variables, when the grid lies in a moving frame. Collective."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.distribution.regrouping import Regrouping
from pkvn.kernels.deposit import compile_deposit
from pkvn.models.expression import Node, to_polynomial
from pkvn.parallel.failures import on_root
from pkvn.space.frame import Pose
from pkvn.space.interpolation import refined
from pkvn.space.regions import comparisons
from pkvn.space.shadow import MOST_DIRECTIONS, Shadow, axes_to_refine
from pkvn.storage.layout import MARGINAL_POINTS

_SHOWN_TAIL = 1e-6
_THINNEST = 0.7  # cells: a pair that is thinner than this falls between the points of its axes
Modes = tuple[int, ...]


def marginals(
    grid: Grid, psi: np.ndarray, pose: Pose, wanted: Sequence[Modes]
) -> Iterator[tuple[Modes, list[np.ndarray], np.ndarray]]:
    """On rank 0, each density with its axes. A variable alone must come before the pairs that it is in."""
    axes: dict[int, np.ndarray] = {}
    for modes in wanted:
        directions, scales = (part.T for part in np.linalg.qr(pose.matrix[list(modes)].T))
        shadow, centre = _cast(grid, psi, directions), pose.centre[list(modes), None]
        if grid.comm.rank:
            continue
        if len(modes) == 1:
            ends = centre + scales * shadow.span(_SHOWN_TAIL)
            axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
        nodes = [axes[mode] for mode in modes]
        cell = nodes[-1][1] - nodes[-1][0]
        if len(modes) == 2 and abs(scales[1, 1]) < _THINNEST * cell:
            points, weights = shadow.quadrature()
            edges = [np.append(n, 2 * n[-1] - n[-2]) - (n[1] - n[0]) / 2 for n in nodes]
            density = np.histogramdd((centre + scales @ points).T, edges, weights=weights)[0]
            yield modes, nodes, density / (cell * (nodes[0][1] - nodes[0][0]))
        else:
            points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(modes), -1))
            density = shadow.density(np.linalg.solve(scales, points - centre)) / abs(np.linalg.det(scales))
            yield modes, nodes, density.reshape([MARGINAL_POINTS] * len(modes))


def probability(grid: Grid, psi: np.ndarray, pose: Pose, region: Node) -> float:
    directions = _directions(region, pose)
    if len(directions) > MOST_DIRECTIONS:
        inside = math.fsum(
            float((region(pose.mesh(np.ix_(*nodes), region.axes)) * values**2).sum()) * volume
            for nodes, values, volume in _refined(grid, psi, axes_to_refine(grid.box, (directions**2).sum(axis=0)))
        )
        return float(grid.comm.allreduce(inside))
    shadow = _cast(grid, psi, directions)

    def integrate() -> float:
        points, weights = shadow.quadrature()
        return float((region(pose.to_model(directions.T @ points)) * weights).sum())

    return on_root(grid.comm, integrate)


def _directions(region: Node, pose: Pose) -> np.ndarray:
    """An orthonormal basis for the directions of the frame along which the condition can change."""
    modes = len(pose.centre)
    normals = []
    for comparison in comparisons(region):
        left, right = map(to_polynomial, comparison.args)
        if left is not None and right is not None and all(len(monomial) < 2 for monomial in (*left, *right)):
            normals.append([left.get((j,), 0.0) - right.get((j,), 0.0) for j in range(modes)])
        else:
            normals += np.eye(modes)[sorted(comparison.axes)].tolist()
    rows = np.array([normal for normal in normals if any(normal)] or [np.eye(modes)[0]]) @ pose.matrix
    _, sizes, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return basis[: np.count_nonzero(sizes > 1e-13)]


def _cast(grid: Grid, psi: np.ndarray, directions: np.ndarray) -> Shadow:
    """Its histogram is whole on rank 0."""
    shadow, deposit = Shadow(grid.box, directions), compile_deposit(len(directions))
    mine = np.zeros_like(shadow.histogram)
    for nodes, values, _ in _refined(grid, psi, shadow.refined):
        places = [np.outer(u, along / shadow.step) for u, along in zip(nodes, directions.T)]
        cut = next(axis for axis in range(len(nodes) + 1) if math.prod(values.shape[:axis]) ** 2 >= values.size)
        outer, inner = _sums(places[:cut], -shadow.low / shadow.step), _sums(places[cut:], np.zeros(len(directions)))
        arrays = np.ascontiguousarray(values), outer, inner
        addresses = (array.ctypes.data for array in arrays)
        deposit(*addresses, len(outer), len(inner), mine.ctypes.data, shadow.bins, shadow.bins - 1.5)
    grid.comm.Reduce(mine, shadow.histogram)
    shadow.histogram *= grid.box.cell_volume / 2 ** len(shadow.refined)
    return shadow


def _sums(places: list[np.ndarray], origin: np.ndarray) -> np.ndarray:
    """Of one row from each array, for every choice of rows in C order."""
    total = origin[None]
    for place in places:
        total = (total[:, None] + place).reshape(-1, len(origin))
    return total


def _refined(grid: Grid, psi: np.ndarray, modes: list[int]) -> Iterator[tuple[list[np.ndarray], np.ndarray, float]]:
    """This rank's pieces of psi with twice the nodes along some modes: their nodes, values and cell volume."""
    box = grid.box
    for window, values in filter(None, Regrouping(grid, psi, whole=modes).gather()):
        nodes = [box.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window)]
        for mode in reversed(modes):
            values = refined(values, mode)
            nodes[mode] = box.bounds[mode, 0] + np.arange(2 * box.shape[mode]) * box.spacing[mode] / 2
        yield nodes, values, box.cell_volume / 2 ** len(modes)
