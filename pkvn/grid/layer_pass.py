"""The absorbing layer, K1 = sqrt(W) and K2 = sqrt(1 - W), fused with the sums that give the moments.

One pass scales psi by K1, sums |K2 psi|^2, and takes six sums over each plane of the two fastest axes.
What is left is smaller than psi by the size of a plane, and NumPy finishes it.
"""

import math

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.grid.kernels.layer_pass import LOST, ONE, SUMS, XX, XY, YY, X, Y, compile_layer_pass
from pkvn.problem.windows import Window


class LayerPass:
    def __init__(self, grid: Grid) -> None:
        self.centre = grid.box.bounds.mean(axis=1)
        """Moments are taken about this point, so that a box far from the origin loses no digits."""
        self._volume = grid.box.cell_volume
        self._blocks = [_BlockLayer(grid, block, self.centre) for block in grid.blocks]
        slots = 1 + np.argsort(grid.layout)
        if grid.box.modes < 3:
            slots[slots == grid.box.modes] += 1
        self._slots = np.ix_([0, *slots], [0, *slots])

    def apply(self, psi: np.ndarray, absorb: bool = True) -> tuple[float, np.ndarray]:
        """Scale flat psi in place. Returns this rank's part of the loss, and of the moments that remain.

        The moments are the integral of ``u u^T psi^2``, with ``u = (1, a - centre)``.
        """
        address, losses, moments = psi.ctypes.data, [], []
        for block in self._blocks:
            lost, sums = block.apply(address, absorb)
            losses.append(lost)
            moments.append(sums)
            address += block.points * psi.itemsize
        return math.fsum(losses) * self._volume, sum(moments[1:], moments[0])[self._slots] * self._volume


class _BlockLayer:
    """The layer on one block, with the axes in memory order."""

    def __init__(self, grid: Grid, block: Window, centre: np.ndarray) -> None:
        box = grid.box
        indices = {mode: np.arange(block[mode].start, block[mode].stop) for mode in grid.layout}
        roots = [np.sqrt(box.node_weights(mode, index)) for mode, index in indices.items()]
        offsets = [box.nodes(mode, index) - centre[mode] for mode, index in indices.items()]
        if box.modes < 3:  # one row to a plane keeps the running sums short, and so accurate
            roots.insert(-1, np.ones(1))
            offsets.insert(-1, np.zeros(1))
        self._roots = [np.ravel(math.prod(np.ix_(*roots[:-2]), start=1.0)), *roots[-2:]]
        self._offsets = offsets[-2:]
        outer = np.meshgrid(*offsets[:-2], indexing="ij")
        self._features = np.array([np.ones(len(self._roots[0])), *(axis.ravel() for axis in outer)])
        self._sums = np.empty((len(SUMS), len(self._roots[0])))
        self._kernel = compile_layer_pass(len(self._roots[-1]))
        addresses = (array.ctypes.data for array in (self._sums, *self._roots, *self._offsets))
        self._arguments = *addresses, *map(len, self._roots[:2])
        self.points = math.prod(map(len, self._roots))

    def apply(self, psi: int, absorb: bool) -> tuple[float, np.ndarray]:
        sums, features = self._sums, self._features
        if absorb:
            self._kernel(psi, *self._arguments)
        else:
            ones = np.ones(max(map(len, self._roots)))
            self._kernel(psi, self._arguments[0], *[ones.ctypes.data] * 3, *self._arguments[4:])
        totals = sums.sum(axis=1)
        moments = np.empty((len(features) + 2,) * 2)
        moments[:-2, :-2] = (features * sums[ONE]) @ features.T
        moments[-2:, :-2] = sums[Y : X + 1] @ features.T
        moments[:-2, -2:] = moments[-2:, :-2].T
        moments[-2:, -2:] = [[totals[YY], totals[XY]], [totals[XY], totals[XX]]]
        moments[0, 0] = totals[ONE]  # summed pairwise: the residual rests on this one
        return float(totals[LOST]), moments
