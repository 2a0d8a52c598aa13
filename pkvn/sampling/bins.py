"""Where the sums are taken: at each time, a centre for the moments and bins for the quantiles and the marginals.

They must be the same for every batch, so they come from an earlier, smaller ensemble.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pkvn.problem.definition import Problem
from pkvn.problem.quantiles import inverted
from pkvn.runtime.jit.builder import Kernel
from pkvn.solver.basis import MARGINAL_POINTS

EDGES = 127
_FARTHEST_SCORE = 3.1  # of an edge, beyond which the pilot has one path
_PADDING = 0.25  # of the range of the edges, on each side of a marginal; a Gaussian's then reaches 4.6 deviations
_BULK_EDGE = 16  # which has 1% beyond it
_FARTHEST_TAIL = 1.5  # times the range between two such, so that a heavy tail leaves the bulk some cells
_THINNEST = 1e-12  # of a variable's size: a spread that is only rounding
_ABOUT_A_VALUE = 0.01  # of its size, on each side: the range of its marginal then


def edge_levels() -> np.ndarray:
    from scipy.special import ndtr

    return np.asarray(ndtr(np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, EDGES)))


@dataclass(frozen=True)
class Bins:
    centres: np.ndarray
    """(times, N)."""
    edges: np.ndarray
    """(times, N, EDGES). A bin holds what is above one edge, up to the next. An angle is unwrapped about its centre."""

    @classmethod
    def between(cls, centres: np.ndarray, quantiles: np.ndarray) -> "Bins":
        """A value that has probability of its own gets a bin of no width."""
        edges = np.nan_to_num(quantiles, posinf=0, neginf=0)
        is_first = (np.diff(edges, append=np.inf) == 0) & (np.diff(edges, prepend=-np.inf) > 0)
        return cls(np.nan_to_num(centres, posinf=0, neginf=0), np.where(is_first, np.nextafter(edges, -np.inf), edges))

    def nodes(self, problem: Problem, row: int) -> np.ndarray:
        """(N, MARGINAL_POINTS): the middles of a marginal's cells."""
        low, inner_low, inner_high, high = self.edges[row][:, [0, _BULK_EDGE, -1 - _BULK_EDGE, -1]].T
        sizes = np.where(high, np.abs(high), 1.0)
        reach = np.where((bulk := inner_high - inner_low) > _THINNEST * sizes, _FARTHEST_TAIL * bulk, np.inf)
        low, high = np.maximum(low, inner_low - reach), np.minimum(high, inner_high + reach)
        ends = np.stack([low, high], 1) + np.outer(_PADDING * (high - low), [-1, 1])
        about_a_value = high[:, None] + np.outer(
            _ABOUT_A_VALUE * sizes, [-1 - 1 / MARGINAL_POINTS, 1 - 1 / MARGINAL_POINTS]
        )
        ends = np.where((high - low > _THINNEST * sizes)[:, None], ends, about_a_value)
        ends[problem.periodic] = problem.box.bounds[problem.periodic]
        return np.asarray(ends[:, :1] + np.diff(ends) * (np.arange(MARGINAL_POINTS) + 0.5) / MARGINAL_POINTS)

    def histograms(self, row: int, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(N, EDGES + 1)."""
        found, kernel = np.zeros((len(points), EDGES + 1)), _histogram_kernel()
        lower = np.column_stack([np.full(len(points), -np.inf), self.edges[row]])
        arrays = np.ascontiguousarray(points), np.ascontiguousarray(weights), lower, found
        kernel(*(array.ctypes.data for array in arrays), *points.shape)
        return found


def unwrapped(problem: Problem, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """With each angle within half a turn of its centre."""
    if not problem.periodic.any():
        return points
    periods = np.ptp(problem.box.bounds, axis=1)[:, None]
    return np.asarray(points - problem.periodic[:, None] * periods * np.round((points - centre[:, None]) / periods))


def quantiles_of(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, EDGES), at the `edge_levels`. The weights are positive."""
    found, levels = np.zeros((len(points), EDGES)), edge_levels()
    for row, values, order in zip(found, points, np.argsort(points, axis=1)) if len(weights) else ():
        row[:] = inverted(values[order], (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), levels)
    return found


@cache
def _histogram_kernel() -> Callable[..., float]:
    """``np.searchsorted`` would cost more than the trajectories do."""
    k = Kernel("ptr", "ptr", "ptr", "ptr", "i64", "i64")
    points, weights, lower, found, modes, count = k.parameters
    with k.loop(0, modes) as mode, k.loop(0, count) as i:
        value, row = k.read(k.at(k.at(points, k.mul(mode, count)), i)), k.mul(mode, EDGES + 1)
        k.add_to(k.at(k.at(found, row), k.last_below(k.at(lower, row), EDGES + 1, value)), k.read(k.at(weights, i)))
    return k.compile()
