"""The three sets of points over which psi^2 can be summed. Going through their pieces is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.readout import projection
from pkvn.grid.readout.interpolation import refined_spacing
from pkvn.grid.readout.marginals import PartialSums, partial_sums
from pkvn.problem.windows import Window


class Piece(NamedTuple):
    """A bounded part of a lattice, on this rank."""

    coordinates: AffineMap
    """From the lattice's to the model's."""
    mesh: Sequence[np.ndarray]
    spacing: np.ndarray
    density: Callable[[frozenset[int]], np.ndarray]
    """Summed over all axes but these."""
    window: Window = ()
    """Where the points are nodes of the grid."""


@dataclass(frozen=True)
class Nodes:
    def pieces(self, grid: Grid, psi: np.ndarray, coordinates: AffineMap) -> Iterator[Piece]:
        for window, density in partial_sums(grid, psi):
            yield Piece(coordinates, grid.box.mesh(window), grid.box.spacing, density.over, window)


@dataclass(frozen=True)
class Refined:
    """More points along some axes. Twice the nodes are enough for psi^2."""

    counts: tuple[tuple[int, int], ...]
    """Each of those axes, with its points."""

    def pieces(self, grid: Grid, psi: np.ndarray, coordinates: AffineMap) -> Iterator[Piece]:
        spacing = refined_spacing(grid.box, dict(self.counts))
        for _, nodes, values in projection.refined_pieces(grid, psi, dict(self.counts)):
            yield Piece(coordinates, np.ix_(*nodes), spacing, PartialSums(values).over)


@dataclass(frozen=True)
class ProjectedBins:
    """Fine bins along some uniform axes and up to three orthonormal directions. Rank 0 has them all."""

    directions: tuple[tuple[float, ...], ...]
    kept: tuple[int, ...]
    fineness: float

    def pieces(self, grid: Grid, psi: np.ndarray, coordinates: AffineMap) -> Iterator[Piece]:
        directions = np.reshape(self.directions, (-1, grid.box.modes))
        projected = projection.project(grid, psi, directions, self.kept, self.fineness)
        if grid.comm.rank == 0:
            mesh, spacing, density = projected.lattice()
            yield Piece(projected.to_model(coordinates), mesh, spacing, lambda _: density)


Lattice = Nodes | Refined | ProjectedBins
