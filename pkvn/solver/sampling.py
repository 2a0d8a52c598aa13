"""psi at a sample of nodes, to be set beside its exact values. Collective.

Each node joins the sample with a known probability, by a hash of its place in the whole grid, so the
estimate of a squared distance is unbiased and the same on any number of ranks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkvn.kernels.lottery import compile_lottery
from pkvn.models.expression import Node
from pkvn.solver.evolution import Evolution
from pkvn.space.nodes import node_numbers
from pkvn.space.windows import Window

_MOST_UNKNOWN = 0.01


@dataclass(frozen=True)
class Sample:
    """This rank's part of one."""

    step: int
    p_ret: float
    points: np.ndarray
    psi: np.ndarray
    weights: np.ndarray

    def distance(self, comm: Any, first: np.ndarray, second: np.ndarray) -> float:
        """Between two functions, relative to psi's norm; NaN if they are not known where psi is."""
        with np.errstate(all="ignore"):
            known = ~np.isnan(squares := (first - second) ** 2)
            sums = np.array([self.weights[known] @ squares[known], self.weights @ (self.psi * ~known) ** 2])
        squared, unknown = comm.allreduce(sums) / self.p_ret
        return math.sqrt(squared) if unknown <= _MOST_UNKNOWN else math.nan


def take_sample(run: Evolution, count: int) -> Sample:
    """Of about ``count`` nodes over all ranks."""
    box = run.grid.box
    total = run.comm.allreduce(math.fsum(np.abs(psi).sum() for _, psi in run.grid.pieces(run.psi.array_r)))
    # The error lies further out than the density does, and may be where the computed psi is not.
    shares = np.array([0.3 * box.cell_volume / run.record.p_ret, 0.6 / total, 0.1 / box.points])
    return _draw(run, lambda window, psi: psi, count * shares)


def sample_inside(run: Evolution, region: Node, count: int) -> Sample:
    grid, pose, time = run.grid, run.frames.now, run.times[-1]

    def inside(window: Window) -> np.ndarray:
        nodes = grid.box.mesh(window)
        return region(pose.mesh(nodes, region.axes) if pose else nodes, time)

    sums = np.zeros(2)
    for window, psi in grid.pieces(run.psi.array_r):
        if (mask := np.broadcast_to(inside(window), psi.shape)).any():
            sums += (mask * np.abs(psi)).sum(), mask.sum()
    total, nodes = run.comm.allreduce(sums)
    linear, flat = 0.8 / total if total else 0.0, 0.2 / max(nodes, 1)
    return _draw(run, lambda window, psi: inside(window) * (linear * np.abs(psi) + flat), np.array([0.0, count, 0.0]))


def _draw(run: Evolution, size: Callable[[Window, np.ndarray], np.ndarray], shares: np.ndarray) -> Sample:
    """A node's chance is a quadratic in the magnitude of ``size``, with these coefficients."""
    box, points, values, chances = run.grid.box, [], [], []
    for window, psi in run.grid.pieces(run.psi.array_r):
        sizes, chosen = np.ascontiguousarray(size(window, psi)), np.empty(psi.size, dtype=np.int64)
        cut = next(axis for axis in range(psi.ndim + 1) if math.prod(psi.shape[:axis]) ** 2 >= psi.size)
        origin = (slice(0, 1),) * psi.ndim
        outer, inner = node_numbers(box, window[:cut] + origin[cut:]), node_numbers(box, origin[:cut] + window[cut:])
        addresses = (array.ctypes.data for array in (sizes, outer, inner))
        count = int(compile_lottery()(*addresses, outer.size, inner.size, *shares, chosen.ctypes.data))
        drawn = np.unravel_index(chosen[:count], psi.shape)
        points.append([box.nodes(j, piece.start + index) for j, (piece, index) in enumerate(zip(window, drawn))])
        values.append(psi[drawn])
        chances.append(np.abs(sizes[drawn]))
    weights = box.cell_volume / np.minimum(np.polyval(shares, np.concatenate(chances)), 1)
    return Sample(run.steps, run.record.p_ret, np.hstack(points), np.concatenate(values), weights)
