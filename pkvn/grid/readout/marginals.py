"""psi^2 summed over the unwanted modes: on a window, on a rank, and over all ranks."""

from collections.abc import Iterator, Sequence

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.problem.angles import features
from pkvn.problem.windows import SLAB_POINTS, Window, along, covering, extents, overlap, slabs_of, within
from pkvn.solver.basis import MarginalPiece

_WINDOW_POINTS = 2**20
_BAND_POINTS = 2**18
Modes = tuple[int, ...]


class PartialSums:
    """psi^2 on a window, summed over the unwanted modes one at a time, with the stages shared."""

    def __init__(self, psi: np.ndarray) -> None:
        self._psi = psi
        self._shortest_first = sorted(range(psi.ndim), key=lambda mode: (psi.shape[mode], -mode))
        self._sums: dict[frozenset[int], np.ndarray] = {}

    def over(self, modes: frozenset[int]) -> np.ndarray:
        """With length 1 along the other modes."""
        if len(modes) == self._psi.ndim:
            return self._psi**2
        if modes not in self._sums:
            every = list(range(self._psi.ndim))
            # The longest axes go first, which keeps the stages small.
            dropped = next(mode for mode in self._shortest_first if mode not in modes)
            if len(modes) + 1 == len(every):
                total = np.einsum(self._psi, every, self._psi, every, sorted(modes))
                self._sums[modes] = np.expand_dims(total, dropped)
            else:
                self._sums[modes] = self.over(modes | {dropped}).sum(axis=dropped, keepdims=True)
        return self._sums[modes]


def partial_sums(grid: Grid, psi: np.ndarray) -> Iterator[tuple[Window, PartialSums]]:
    """For each bounded window of this rank's points."""
    for window, values in grid.pieces(psi, _WINDOW_POINTS if grid.box.modes > 2 else SLAB_POINTS):
        yield window, PartialSums(values)


def feature_sums(grid: Grid, psi: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """This rank's part of the integrals that ``problem.angles.moments`` needs: the features, then their products."""
    box = grid.box
    means, products = np.zeros((box.modes, 2)), np.zeros((box.modes, 2, box.modes, 2))
    for window, density in partial_sums(grid, psi):
        values = [features(x.ravel(), *axis) for x, *axis in zip(box.mesh(window), box.bounds, periodic)]
        for i, first in enumerate(values):
            weighted = first * density.over(frozenset([i])).ravel()
            means[i] += weighted.sum(axis=1)
            products[i, :, i] += weighted @ first.T
            for j, second in enumerate(values[:i]):
                products[j, :, i] += (
                    both := second @ density.over(frozenset([i, j])).reshape(second.shape[1], -1) @ first.T
                )
                products[i, :, j] += both.T
    return np.append(means, products) * box.cell_volume


def along_axes(grid: Grid, psi: np.ndarray, wanted: Sequence[Modes]) -> Iterator[MarginalPiece]:
    """On rank 0, the marginal densities over each tuple of ascending modes, at the nodes. Collective.

    With one or two modes a marginal is the whole grid, which is why it comes in pieces.
    """
    box = grid.box
    bands = [(modes, band) for modes in wanted for band in slabs_of(along(covering(box.shape), modes), _BAND_POINTS)]
    while bands:
        sizes = np.cumsum([np.prod(extents(band)) for _, band in bands])
        count = int(np.searchsorted(sizes, _BAND_POINTS, side="right"))
        batch, bands, part = bands[:count], bands[count:], np.zeros(sizes[count - 1])
        for window, density in partial_sums(grid, psi):
            for (modes, band), flat in zip(batch, np.split(part, sizes[: count - 1])):
                if shared := overlap(band, footprint := along(window, modes)):
                    mine = density.over(frozenset(modes))[within(shared, footprint)]
                    flat.reshape(extents(band))[within(shared, band)] += mine
        total = np.empty_like(part)
        grid.comm.Reduce(part, total)
        if grid.comm.rank:
            continue
        for (modes, band), flat in zip(batch, np.split(total, sizes[: count - 1])):
            axis = box.mesh(band)[modes[0]].ravel()
            yield MarginalPiece(modes, axis, flat * float(np.prod(np.delete(box.spacing, modes))))
