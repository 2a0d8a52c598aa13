"""What is kept of each batch, and the running totals of that. Neither grows with the number of batches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkvn.accuracy import tally
from pkvn.problem.definition import Problem
from pkvn.sampling.bins import EDGES, Bins, unwrapped
from pkvn.sampling.paths import State, Weighing
from pkvn.sampling.sums import BatchSums, Totals, scaled
from pkvn.solver.basis import MARGINAL_POINTS

Part = str | tuple[int, ...]
"""A kind of sum, or the modes of a marginal."""
_SNAPSHOTS = 5  # after the start's, which fill the picture of the evolution
_MOST_DRAWS, _MOST_DRAWN_VALUES = 2**16, 2**21
_NEGLIGIBLE = 1e-12  # of the largest weight
_COPIES = 10  # of a batch's sums, while they are gathered and added


@dataclass
class Batch:
    sums: dict[Part, BatchSums]
    lows: np.ndarray
    highs: np.ndarray
    """(times, N), of the paths that have some weight."""
    lost: np.ndarray
    """(times, 2): the counts of the paths that have blown up, and that could not be followed."""
    ends: np.ndarray
    """(2 + N, n): a random priority, the logarithm of the weight, and the last point of each path that survives."""


def snapshot_rows(problem: Problem, times: np.ndarray) -> list[int]:
    """``output.every`` counts the rows of the series."""
    if every := problem.case.output.every:
        return sorted({*range(0, len(times), every), len(times) - 1})
    wanted = np.linspace(0, times[-1], _SNAPSHOTS + 1) * (1 - 1e-9)
    return np.unique(np.searchsorted(times, wanted)).tolist()


def bytes_needed(problem: Problem, times: np.ndarray) -> int:
    modes, marginals = len(problem.field.names), sum(MARGINAL_POINTS ** len(each) for each in problem.marginals)
    return 8 * _COPIES * (len(times) * modes * (modes + EDGES) + len(snapshot_rows(problem, times)) * marginals)


def tallied(problem: Problem, times: np.ndarray, bins: Bins, states: Iterable[State], *seed: int) -> Batch:
    rows: dict[Part, list[tuple[float, Any, Any]]] = {}
    snapshots, extremes, lost, began = set(snapshot_rows(problem, times)), [], [], None

    def keep(part: Part, log_scale: float, weight: Any, sums: Any) -> None:
        rows.setdefault(part, []).append((log_scale, weight, sums))

    for row, (time, centre, state) in enumerate(zip(times.tolist(), bins.centres, states, strict=True)):
        log_scale, weights = scaled(state.log_weights)
        held, points = weights * state.survival, state.points
        if not (is_whole := bool(state.survival.all())):
            points = np.where(state.survival > 0, points, centre[:, None])
        began = np.isfinite(state.points[0]) if began is None else began  # a start may give some points no weight
        lost.append([0, 0] if is_whole else [(began & test(state.points[0])).sum() for test in (np.isinf, np.isnan)])
        keep("quantities", log_scale, *tally.totals(problem, time, centre, points, weights, state.survival).T)
        straight, total = unwrapped(problem, points, centre), held.sum()
        keep("products", log_scale, total, _products(problem, straight - centre[:, None], held))
        keep("histograms", log_scale, total, bins.histograms(row, straight, held))
        keep("weights", log_scale, weights.sum(), 0.0)
        keep("squares", 2 * log_scale, weights @ weights, 0.0)
        counted = straight if held.min() > _NEGLIGIBLE else straight[:, held > _NEGLIGIBLE]
        extremes.append([counted.min(axis=1, initial=np.inf), counted.max(axis=1, initial=-np.inf)])
        for modes, masses in _marginals(problem, bins.nodes(problem, row), points, held) if row in snapshots else ():
            keep(modes, log_scale, total, masses)
        for reading, weighing in zip(problem.readings.due(len(rows.get("prior", ())), time), state.weighings):
            for part, log_weights in (("prior", weighing.before), ("posterior", weighing.after)):
                keep(part, *_moments(weighing, log_weights, reading.given.value or 0.0))
    sums, (lows, highs) = {part: _stacked(each) for part, each in rows.items()}, np.swapaxes(extremes, 0, 1)
    return Batch(sums, lows, highs, np.array(lost), _ends(state, seed))


class Tallies:
    def __init__(self, first: Batch, size: int) -> None:
        """Of batches of this size."""
        self.totals = {part: Totals(sums) for part, sums in first.sums.items()}
        self.lows, self.highs, self.lost, self.batches, self._size = first.lows, first.highs, 0 * first.lost, 0, size
        self._ends = first.ends[:, :0]
        self._most = min(_MOST_DRAWS, _MOST_DRAWN_VALUES // len(first.ends))

    @property
    def samples(self) -> int:
        return self.batches * self._size

    def add(self, batch: Batch) -> None:
        for part, sums in batch.sums.items():
            self.totals[part].add(sums)
        self.lows, self.highs = np.minimum(self.lows, batch.lows), np.maximum(self.highs, batch.highs)
        self.lost = self.lost + batch.lost
        self._ends, self.batches = np.hstack([self._ends, batch.ends]), self.batches + 1
        if self._ends.shape[1] > 2 * self._most:
            self._ends = self._first_ends()

    def draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Last points (N, n) and their weights, by Duffield, Lund and Thorup's priority sampling."""
        ends = self._first_ends()
        threshold = ends[0, self._most] if ends.shape[1] > self._most else -np.inf
        ends = ends[:, : self._most]
        return ends[2:], scaled(np.maximum(ends[1], threshold))[1] if ends.size else np.zeros(0)

    def _first_ends(self) -> np.ndarray:
        return self._ends[:, np.argsort(-self._ends[0], kind="stable")[: self._most + 1]]


def _products(problem: Problem, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, N + 1): of the offsets with each other and with 1. An angle's offset is its sine, as on a grid."""
    for mode in np.flatnonzero(problem.periodic):
        offsets[mode] = np.sin(2 * np.pi * offsets[mode] / np.ptp(problem.box.bounds[mode]))
    with np.errstate(all="ignore"):
        return np.column_stack([(offsets * weights) @ offsets.T, offsets @ weights])


def _marginals(
    problem: Problem, nodes: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> Iterable[tuple[Part, np.ndarray]]:
    """The weight in each cell."""
    places = (points - nodes[:, :1]) / (nodes[:, 1:2] - nodes[:, :1]) + 1.5
    cells, side = places.clip(0, MARGINAL_POINTS + 1).astype(int), MARGINAL_POINTS + 2  # with one for each outside
    for modes in problem.marginals:
        shape = (side,) * len(modes)
        found = np.bincount(np.ravel_multi_index(tuple(cells[list(modes)]), shape), weights, side ** len(modes))
        yield modes, found.reshape(shape)[(slice(1, -1),) * len(modes)]


def _moments(weighing: Weighing, log_weights: np.ndarray, origin: float) -> tuple[float, float, list[float]]:
    log_scale, weights = scaled(log_weights)
    offsets = np.where((weights > 0) & np.isfinite(weighing.values), weighing.values - origin, 0.0)
    return log_scale, weights.sum(), [offsets @ weights, offsets**2 @ weights]


def _stacked(rows: Sequence[tuple[float, Any, Any]]) -> BatchSums:
    log_scales, weights, sums = map(np.array, zip(*rows))
    return BatchSums(log_scales, weights.reshape(*weights.shape, *[1] * (sums.ndim - weights.ndim)), sums)


def _ends(state: State, seed: Sequence[int]) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_weights = state.log_weights + np.log(state.survival)
    priorities = log_weights + np.random.default_rng([4, *seed]).standard_exponential(len(log_weights))
    return np.vstack([priorities, log_weights, state.points])[:, log_weights > -np.inf]
