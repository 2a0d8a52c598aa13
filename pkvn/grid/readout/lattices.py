"""The three sets of points over which psi^2 can be summed. Going through their pieces is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.readout import projection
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
    """Twice the nodes along some axes, which is enough for psi^2."""

    modes: tuple[int, ...]

    def pieces(self, grid: Grid, psi: np.ndarray, coordinates: AffineMap) -> Iterator[Piece]:
        spacing = grid.box.spacing / [1 + (mode in self.modes) for mode in range(grid.box.modes)]
        for nodes, values in projection.refined_pieces(grid, psi, self.modes):
            yield Piece(coordinates, np.ix_(*nodes), spacing, PartialSums(values).over)


@dataclass(frozen=True)
class Projected:
    """Fine bins along up to three orthonormal directions. Rank 0 has them all."""

    directions: tuple[tuple[float, ...], ...]

    def pieces(self, grid: Grid, psi: np.ndarray, coordinates: AffineMap) -> Iterator[Piece]:
        projected = projection.project(grid, psi, directions := np.array(self.directions))
        if grid.comm.rank == 0:
            mesh, density = projected.lattice()
            along = replace(coordinates, matrix=coordinates.matrix @ directions.T)
            yield Piece(along, mesh, projected.step, lambda _: density)


Lattice = Nodes | Refined | Projected
