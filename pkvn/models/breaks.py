"""The times at which a field jumps or has a corner. No step of high order is accurate across one."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import inf

import numpy as np

from pkvn.case.schema import Time
from pkvn.models.expression import COMPARISONS, Node, walk

_SCANNED = 2**16  # times, between which a switch is taken to flip at most once
_HALVINGS = 60  # of the gap between two, which reach the last digit
_MOST = 20_000  # of each kind; more are left to the control of the steps
_NEAREST = 1e-9  # of the run; closer ones are the same


@dataclass(frozen=True)
class Breaks:
    """Since the start, in order."""

    jumps: tuple[float, ...] = ()
    times: tuple[float, ...] = ()
    """Of the jumps and the corners."""
    margin: float = 0.0
    """Within which rounding may put a time on the wrong side of one."""

    def next_jump(self, time: float) -> float:
        return self.jumps[index] if (index := bisect_right(self.jumps, time)) < len(self.jumps) else inf

    def pieces(self, start: float, stop: float) -> Iterable[tuple[float, float]]:
        """Of an interval that may run backwards."""
        low, high = sorted((start, stop))
        inside = self.times[bisect_right(self.times, low + self.margin) : bisect_left(self.times, high - self.margin)]
        return pairwise([start, *(inside if start < stop else inside[::-1]), stop])

    def within(self, start: float, stop: float) -> tuple[float, float]:
        """Limits on the times at which to ask the field. A Python function may be a table that ends with the run."""
        low, high = sorted((start, stop))
        return low + min(self.margin, (high - low) / 2), high - min(self.margin, (high - low) / 2)


NO_BREAKS = Breaks()


def breaks_in(formulas: Iterable[Node], time: Time) -> Breaks:
    timed = [node for node in walk(each for each in formulas if each.has_time) if node.has_time and not node.axes]
    signals = {node.signal for node in timed if node.signal}
    switches = {node for node in timed if node.op in COMPARISONS or node.op == "sign"}
    if not ((signals or switches) and time.span):
        return NO_BREAKS
    jumps = _tidied([*(each.jumps for each in signals), *(_flips(each, time) for each in switches)], time)
    corners = np.array(_tidied([each.corners for each in signals], time))
    beyond = np.append(jumps, inf)[np.searchsorted(jumps, corners - _NEAREST * time.span)]
    corners = corners[beyond > corners + _NEAREST * time.span].tolist()
    return Breaks(jumps, tuple(sorted({*jumps, *corners})), 2e-14 * (abs(time.origin) + time.span))


def _flips(switch: Node, time: Time) -> np.ndarray:
    """True times, rounded so that 1.05 comes out as it was typed."""
    scanned = np.linspace(0, time.span, _SCANNED + 1)
    values = np.nan_to_num(switch((), scanned))
    changes = np.flatnonzero(np.diff(values))[: 2 * _MOST + 2]
    low, high = scanned[changes], scanned[changes + 1]
    for _ in range(_HALVINGS):
        is_same = np.nan_to_num(switch((), middle := (low + high) / 2)) == values[changes]
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    return np.array([float(f"{time.origin + each:.15g}") for each in high])


def _tidied(true_times: list[np.ndarray], time: Time) -> tuple[float, ...]:
    found, nearest = np.unique(time.elapsed(np.concatenate([[time.origin], *true_times]))), _NEAREST * time.span
    found = found[1:][np.diff(found) > nearest]
    found = found[(found > nearest) & (found < time.span - nearest)]
    return tuple(found.tolist()) if len(found) <= _MOST else ()
