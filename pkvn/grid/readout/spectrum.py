"""Which axes are too coarse for psi. Collective."""

import numpy as np

from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.regrouping import Regrouping
from pkvn.problem.uniform_axis import STENCIL, along_axis

_SHORT = 0.35  # turns a cell; the most is 0.5


def shortest_waves(grid: Grid, psi: np.ndarray) -> np.ndarray:
    """By axis, the probability in the shortest waves that it can hold."""
    found = np.zeros(grid.box.modes)
    if grid.box.modes == 1:  # a line would be the whole grid, and there is no other axis to tell it from
        return found
    for axis, points in enumerate(grid.box.shape):
        is_short = np.abs(np.fft.fftfreq(points)) >= min(_SHORT, points // 2 / points)
        for _, values in filter(None, Regrouping(grid, psi, whole=[axis]).gather()):
            if uniform := grid.box.uniform_axes.get(axis):  # a high difference passes short waves, and sees no jump
                order, inside = (
                    min(STENCIL, len(uniform.used)) - 2,
                    uniform.weights(uniform.midpoints(len(uniform.used))),
                )
                found[axis] += (np.diff(along_axis(inside, values, axis), order, axis) ** 2).sum() / 4**order
            else:
                found[axis] += (np.abs(np.fft.fft(values, axis=axis).compress(is_short, axis)) ** 2).sum() / points
    return np.asarray(grid.comm.allreduce(found) * grid.box.cell_volume)
