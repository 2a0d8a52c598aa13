"""Projecting the density on the model's own variables, when the grid lies in a moving frame. Collective."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from mpi4py import MPI

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.regrouping import Regrouping
from pkvn.grid.kernels.deposit import compile_deposit
from pkvn.grid.readout.interpolation import refined, refined_nodes, refined_spacing
from pkvn.grid.readout.projected_density import ProjectedDensity
from pkvn.problem.windows import Window
from pkvn.solver.basis import MARGINAL_POINTS, MarginalPiece
from pkvn.solver.marginals import SHOWN_TAIL, cell_edges, on_axes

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
            ends = centre + scales * projected.span(SHOWN_TAIL)
            axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
        nodes = [axes[mode] for mode in modes]
        density = (
            _by_slices(projected, coordinates, modes, nodes) if kept else on_axes(projected, centre, scales, nodes)
        )
        yield MarginalPiece(modes, nodes[0], density.ravel())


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
    below, edges = np.cumsum(density, axis=1) * spacing[1], cell_edges(nodes[other])
    if places[0, 0] > places[0, -1]:
        places, below = places[:, ::-1], -below[:, ::-1]
    rows = [
        np.diff(np.interp(edges, *line)) / np.diff(edges) for line in zip(np.broadcast_to(places, below.shape), below)
    ]
    return np.moveaxis(np.pad(rows, ((1, 1), (0, 0))), 1, other)


def project(
    grid: Grid, psi: np.ndarray, directions: np.ndarray, kept: Sequence[int] = (), fineness: float = 1.0
) -> ProjectedDensity:
    """Its histogram is whole on rank 0."""
    box, projected = grid.box, ProjectedDensity(grid.box, directions, kept, fineness)
    mine, others = projected.histogram, [j for j in range(box.modes) if j not in kept]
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
    grid.comm.Reduce(*((mine, None) if grid.comm.rank else (MPI.IN_PLACE, mine)))
    projected.finish(refined_spacing(box, projected.refined)[others].prod())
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
