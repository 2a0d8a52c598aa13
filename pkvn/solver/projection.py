"""Marginals and regions in the model's own variables, when the grid lies in a moving frame. Collective."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.distribution.regrouping import Regrouping
from pkvn.kernels.deposit import compile_deposit
from pkvn.models.expression import COMPARISONS, Node, to_polynomial
from pkvn.space.frame import Pose
from pkvn.space.interpolation import refined
from pkvn.space.regions import comparisons, smoothed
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
        shadow, centre = _cast(grid, psi, directions, 1 / len(modes)), pose.centre[list(modes), None]
        if grid.comm.rank:
            continue
        if len(modes) == 1:
            ends = centre + scales * shadow.span(_SHOWN_TAIL)
            axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
        nodes = [axes[mode] for mode in modes]
        cell = nodes[-1][1] - nodes[-1][0]
        if len(modes) == 2 and abs(scales[1, 1]) < _THINNEST * cell:
            place, shares = shadow.lattice()
            points, weights = np.reshape(np.broadcast_arrays(*place), (2, -1)), shares.ravel()
            edges = [np.append(n, 2 * n[-1] - n[-2]) - (n[1] - n[0]) / 2 for n in nodes]
            density = np.histogramdd((centre + scales @ points).T, edges, weights=weights)[0].clip(0)
            yield modes, nodes, density / (cell * (nodes[0][1] - nodes[0][0]))
        else:
            points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(modes), -1))
            density = shadow.density(np.linalg.solve(scales, points - centre)) / abs(np.linalg.det(scales))
            yield modes, nodes, density.reshape([MARGINAL_POINTS] * len(modes))


def expectations(grid: Grid, psi: np.ndarray, pose: Pose, formula: Node, widths: Sequence[float]) -> list[float]:
    """The integral of a formula that has edges, with each of these widths for its steps, on every rank."""
    directions, totals = _directions(formula, pose), np.zeros(len(widths))

    def add(frame: Pose, nodes: Sequence[np.ndarray], steps: np.ndarray, shares: np.ndarray) -> None:
        for index, width in enumerate(widths):
            values = smoothed(formula, frame.mesh(nodes, formula.axes), (frame.matrix * steps).T, width)
            totals[index] += np.where(np.isfinite(values), values * shares, 0).sum()

    if len(directions) > MOST_DIRECTIONS:
        modes = axes_to_refine(grid.box, (directions**2).sum(axis=0))
        steps = grid.box.spacing / [1 + (mode in modes) for mode in range(grid.box.modes)]
        for nodes, values, volume in refined_pieces(grid, psi, modes):
            add(pose, np.ix_(*nodes), steps, values**2 * volume)
    else:
        shadow = _cast(grid, psi, directions)
        if not grid.comm.rank:
            place, shares = shadow.lattice()
            add(pose._replace(matrix=pose.matrix @ directions.T), place, shadow.step, shares)
    return list(grid.comm.allreduce(totals))


def _directions(region: Node, pose: Pose) -> np.ndarray:
    """An orthonormal basis for the directions of the frame along which the condition can change."""
    modes = len(pose.centre)
    normals = list(np.eye(modes)[sorted(_axes_outside_conditions(region))])
    for comparison in comparisons(region):
        left, right = map(to_polynomial, comparison.args)
        if left is not None and right is not None and all(len(monomial) < 2 for monomial in (*left, *right)):
            normals.append(np.array([left.get((j,), 0.0) - right.get((j,), 0.0) for j in range(modes)]))
        else:
            normals.extend(np.eye(modes)[sorted(comparison.axes)])
    rows = np.array([normal for normal in normals if any(normal)] or [np.eye(modes)[0]]) @ pose.matrix
    _, sizes, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    return basis[: np.count_nonzero(sizes > 1e-13)]


def _axes_outside_conditions(node: Node) -> frozenset[int]:
    if node.op in COMPARISONS:
        return frozenset()
    return frozenset().union(*map(_axes_outside_conditions, node.args)) if node.args else node.axes


def _cast(grid: Grid, psi: np.ndarray, directions: np.ndarray, fineness: float = 1.0) -> Shadow:
    """Its histogram is whole on rank 0."""
    shadow, deposit = Shadow(grid.box, directions, fineness), compile_deposit(len(directions))
    mine = np.zeros_like(shadow.histogram)
    for nodes, values, _ in refined_pieces(grid, psi, shadow.refined):
        places = [np.outer(u, along / shadow.step) for u, along in zip(nodes, directions.T)]
        cut = next(axis for axis in range(len(nodes) + 1) if math.prod(values.shape[:axis]) ** 2 >= values.size)
        outer, inner = (
            _sums(places[:cut], -shadow.low / shadow.step - 0.5),
            _sums(places[cut:], np.zeros(len(directions))),
        )
        arrays = np.ascontiguousarray(values), outer, inner
        addresses = (array.ctypes.data for array in arrays)
        deposit(*addresses, len(outer), len(inner), mine.ctypes.data, shadow.bins, shadow.bins - 2.5)
    grid.comm.Reduce(mine, shadow.histogram)
    shadow.histogram *= grid.box.cell_volume / 2 ** len(shadow.refined)
    return shadow


def _sums(places: list[np.ndarray], origin: np.ndarray) -> np.ndarray:
    """Of one row from each array, for every choice of rows in C order."""
    total = origin[None]
    for place in places:
        total = (total[:, None] + place).reshape(-1, len(origin))
    return total


def refined_pieces(
    grid: Grid, psi: np.ndarray, modes: Sequence[int]
) -> Iterator[tuple[list[np.ndarray], np.ndarray, float]]:
    """This rank's pieces of psi with twice the nodes along some modes: their nodes, values and cell volume."""
    box = grid.box
    for window, values in filter(None, Regrouping(grid, psi, whole=modes).gather()):
        nodes = [box.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window)]
        for mode in reversed(modes):
            values = refined(values, mode)
            nodes[mode] = box.bounds[mode, 0] + np.arange(2 * box.shape[mode]) * box.spacing[mode] / 2
        yield nodes, values, box.cell_volume / 2 ** len(modes)
