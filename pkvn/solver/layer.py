"""The absorbing layer, K1 = sqrt(W) and K2 = sqrt(1 - W), fused with the sums that give the moments.

One pass scales psi by K1, sums |K2 psi|^2, and takes six sums over each plane of the two fastest axes.
What is left is smaller than psi by the size of a plane, and NumPy finishes it.
"""

import math
from collections.abc import Callable

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.kernels.builder import Chunk, Kernel

_LOST, _ONE, _Y, _X, _YY, _XY, _XX = _SUMS = range(7)


class KrausLayer:
    def __init__(self, grid: Grid) -> None:
        box = grid.box
        self.centre = box.bounds.mean(axis=1)
        """Moments are taken about this point, so that a box far from the origin loses no digits."""
        self._volume = box.cell_volume
        roots = [np.sqrt(box.node_weights(mode))[grid.indices(mode)] for mode in grid.layout]
        offsets = [box.nodes(mode, grid.indices(mode)) - self.centre[mode] for mode in grid.layout]
        slots = 1 + np.argsort(grid.layout)
        if box.modes < 3:  # one row to a plane keeps the running sums short, and so accurate
            roots.insert(-1, np.ones(1))
            offsets.insert(-1, np.zeros(1))
            slots[slots == box.modes] += 1
        self._slots = np.ix_([0, *slots], [0, *slots])
        self._roots = [np.ravel(math.prod(np.ix_(*roots[:-2]), start=1.0)), *roots[-2:]]
        self._offsets = offsets[-2:]
        outer = np.meshgrid(*offsets[:-2], indexing="ij")
        self._features = np.array([np.ones(len(self._roots[0])), *(axis.ravel() for axis in outer)])
        self._sums = np.empty((len(_SUMS), len(self._roots[0])))
        self._kernel = _compile(*map(len, self._roots))

    def apply(self, psi: np.ndarray) -> tuple[float, np.ndarray]:
        """Scale flat psi in place. Returns this rank's part of the loss, and of the moments that remain.

        The moments are the integral of ``u u^T psi^2``, with ``u = (1, a - centre)``.
        """
        return self._pass(psi, self._roots)

    def measure(self, psi: np.ndarray) -> np.ndarray:
        """The same moments, with no layer."""
        return self._pass(psi, [np.ones_like(root) for root in self._roots])[1]

    def _pass(self, psi: np.ndarray, roots: list[np.ndarray]) -> tuple[float, np.ndarray]:
        sums, features = self._sums, self._features
        self._kernel(*(array.ctypes.data for array in (psi, sums, *roots, *self._offsets)))
        totals = sums.sum(axis=1)
        moments = np.empty((len(features) + 2,) * 2)
        moments[:-2, :-2] = (features * sums[_ONE]) @ features.T
        moments[-2:, :-2] = sums[_Y : _X + 1] @ features.T
        moments[:-2, -2:] = moments[-2:, :-2].T
        moments[-2:, -2:] = [[totals[_YY], totals[_XY]], [totals[_XY], totals[_XX]]]
        moments[0, 0] = totals[_ONE]  # summed pairwise: the residual rests on this one
        return float(totals[_LOST]) * self._volume, moments[self._slots] * self._volume


def _compile(planes: int, rows: int, length: int) -> Callable[..., float]:
    k = Kernel(*["ptr"] * 7)
    psi, out, plane_roots, row_roots, column_roots, ys, xs = k.parameters

    def scale_and_sum(chunks: list[Chunk]) -> None:
        lost, ones, firsts, seconds = [], [], [], []
        for chunk in chunks:
            before, x = k.load(row, chunk), k.load(xs, chunk)
            root = k.mul(row_root, k.load(column_roots, chunk))
            after = k.mul(root, before)
            k.store(row, chunk, after)
            lost.append(k.mul(k.sub(1.0, k.mul(root, root)), k.mul(before, before)))
            ones.append(k.mul(after, after))
            firsts.append(k.mul(ones[-1], x))
            seconds.append(k.mul(firsts[-1], x))
        one, first = k.total(ones), k.total(firsts)
        parts = [k.total(lost), one, k.mul(one, y), first, k.mul(one, k.mul(y, y)), k.mul(first, y)]
        for slot, part in zip(slots, [*parts, k.total(seconds)]):
            k.accumulate(slot, part)

    with k.loop(0, planes) as plane:
        slots = [k.accumulator() for _ in _SUMS]
        with k.loop(0, rows) as i:
            row = k.at(psi, k.mul(k.add(k.mul(plane, rows), i), length))
            row_root = k.mul(k.read(k.at(plane_roots, plane)), k.read(k.at(row_roots, i)))
            y = k.read(k.at(ys, i))
            k.row(length, 0, 6, scale_and_sum)
        for index, slot in enumerate(slots):
            k.write(k.at(out, k.add(plane, index * planes)), k.reduce(slot))
    return k.compile()
