"""Projecting the density on the model's own variables, when the grid lies in a moving frame. Collective."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.regrouping import Regrouping
from pkvn.grid.kernels.deposit import compile_deposit
from pkvn.grid.readout.edge_weights import comparisons
from pkvn.grid.readout.interpolation import refined, refined_nodes, refined_spacing
from pkvn.grid.readout.projected_density import ProjectedDensity
from pkvn.models.expression import COMPARISONS, Node, to_polynomial
from pkvn.problem.windows import Window
from pkvn.solver.basis import MARGINAL_POINTS, MarginalPiece

_SHOWN_TAIL = 1e-6  # of the probability, on each side of a marginal's axis
_THINNEST = 0.7  # cells: a pair that is thinner than this falls between the points of its axes
Modes = tuple[int, ...]


def marginals(grid: Grid, psi: np.ndarray, coordinates: AffineMap, wanted: Sequence[Modes]) -> Iterator[MarginalPiece]:
    """On rank 0, each density in one piece. A variable alone must come before the pairs that it is in."""
    axes: dict[int, np.ndarray] = {}
    for modes in wanted:
        kept = [mode for mode in modes if mode in grid.box.uniform_axes]
        rows = coordinates.matrix[[mode for mode in modes if mode not in kept]]
        rows[:, kept] = 0
        directions, scales = (part.T for part in np.linalg.qr(rows.T)) if len(rows) else (rows, rows[:, :0])
        projected = project(grid, psi, directions, kept, 1 / max(1, len(rows)))
        if grid.comm.rank:
            continue
        centre = coordinates.centre[list(modes), None]
        if len(modes) == 1 and kept:  # its ends lie midway between points
            ends = centre[0] + coordinates.matrix[kept[0], kept[0]] * grid.box.ranges[kept[0]]
            axes[kept[0]] = ends[0] + (np.arange(MARGINAL_POINTS) - 0.5) * np.ptp(ends) / (MARGINAL_POINTS - 2)
        elif len(modes) == 1:
            ends = centre + scales * projected.span(_SHOWN_TAIL)
            axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
        nodes = [axes[mode] for mode in modes]
        density = _by_slices(projected, coordinates, modes, nodes) if kept else _whole(projected, centre, scales, nodes)
        yield MarginalPiece(modes, nodes[0], density.ravel())


def _whole(projected: ProjectedDensity, centre: np.ndarray, scales: np.ndarray, nodes: list[np.ndarray]) -> np.ndarray:
    """The variables are ``centre + scales @ z``."""
    cells = [axis[1] - axis[0] for axis in nodes]
    if len(nodes) == 2 and abs(scales[1, 1]) < _THINNEST * cells[1]:
        mesh, spacing, density = projected.lattice()
        points, weights = np.reshape(np.broadcast_arrays(*mesh), (2, -1)), density.ravel() * spacing.prod()
        shares = np.histogramdd((centre + scales @ points).T, list(map(_edges, nodes)), weights=weights)[0]
        return np.asarray(shares.clip(0) / math.prod(cells))
    points = np.reshape(np.meshgrid(*nodes, indexing="ij"), (len(nodes), -1))
    return projected.density(np.linalg.solve(scales, points - centre)) / abs(np.linalg.det(scales))


def _by_slices(
    projected: ProjectedDensity, coordinates: AffineMap, modes: Modes, nodes: list[np.ndarray]
) -> np.ndarray:
    """Of uniform parameters, and perhaps of one other variable, which is then averaged over each of its cells."""
    mesh, spacing, density = projected.lattice(MARGINAL_POINTS - 2)
    kept = list(projected.kept)
    density = density / coordinates.matrix.diagonal()[kept].prod()
    if len(kept) == len(modes):
        return np.pad(density, 1)
    other = int(modes[0] in kept)
    places = projected.to_model(coordinates).mesh([mesh[0], mesh[1] + spacing[1] / 2])[modes[other]]
    below, edges = np.cumsum(density, axis=1) * spacing[1], _edges(nodes[other])
    if places[0, 0] > places[0, -1]:
        places, below = places[:, ::-1], -below[:, ::-1]
    rows = [
        np.diff(np.interp(edges, *line)) / np.diff(edges) for line in zip(np.broadcast_to(places, below.shape), below)
    ]
    return np.moveaxis(np.pad(rows, ((1, 1), (0, 0))), 1, other)


def _edges(nodes: np.ndarray) -> np.ndarray:
    return np.append(nodes, 2 * nodes[-1] - nodes[-2]) - (nodes[1] - nodes[0]) / 2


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


def project(
    grid: Grid, psi: np.ndarray, directions: np.ndarray, kept: Sequence[int] = (), fineness: float = 1.0
) -> ProjectedDensity:
    """Its histogram is whole on rank 0."""
    box, projected = grid.box, ProjectedDensity(grid.box, directions, kept, fineness)
    mine, others = np.zeros_like(projected.histogram), [j for j in range(box.modes) if j not in kept]
    for window, nodes, values in refined_pieces(grid, psi, projected.refined):
        places = [np.outer(nodes[j], directions[:, j] / projected.step) for j in others]
        slices, shape = values.transpose(*kept, *others), [values.shape[j] for j in others]
        histograms = mine[tuple(window[j] for j in kept)]
        if not len(directions):
            histograms += (slices**2).sum(axis=tuple(range(len(kept), box.modes)))
            continue
        cut = next(axis for axis in range(len(shape) + 1) if math.prod(shape[:axis]) ** 2 >= math.prod(shape))
        outer = _sums(places[:cut], -projected.low / projected.step - 0.5)
        inner = _sums(places[cut:], np.zeros(len(directions)))
        for index in np.ndindex(slices.shape[: len(kept)]):
            arrays = np.ascontiguousarray(slices[index]), outer, inner
            addresses, histogram = (array.ctypes.data for array in arrays), histograms[index].ctypes.data
            compile_deposit(len(directions))(
                *addresses, len(outer), len(inner), histogram, projected.bins, projected.bins - 2.5
            )
    grid.comm.Reduce(mine, projected.histogram)
    projected.histogram *= refined_spacing(box, projected.refined)[others].prod()
    return projected


def _sums(places: list[np.ndarray], origin: np.ndarray) -> np.ndarray:
    """Of one row from each array, for every choice of rows in C order."""
    total = origin[None]
    for place in places:
        total = (total[:, None] + place).reshape(-1, len(origin))
    return total


def refined_pieces(
    grid: Grid, psi: np.ndarray, counts: Mapping[int, int]
) -> Iterator[tuple[Window, list[np.ndarray], np.ndarray]]:
    """This rank's pieces of psi with more points along some modes: their windows of the grid, nodes and values."""
    box = grid.box
    growth = math.prod(count / box.shape[mode] for mode, count in counts.items())
    for window, values in filter(None, Regrouping(grid, psi, whole=list(counts), growth=growth).gather()):
        nodes = [box.nodes(j, np.arange(piece.start, piece.stop)) for j, piece in enumerate(window)]
        for mode, count in reversed(list(counts.items())):
            values, nodes[mode] = refined(values, box, mode, count), refined_nodes(box, mode, count)
        yield window, nodes, values
