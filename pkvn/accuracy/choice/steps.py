"""How many steps to take, whatever holds psi."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

from pkvn.problem.clock import MAX_STEPS

SNAPSHOTS = 5
"""After the start's, which fill the picture of the evolution."""
_ROUND_COUNTS = (5, 10, 16, 20, 25, 32, 40, 50, 64, 80, 100, 125, 160, 200, 250, 320, 400, 500, 640, 800)
"""Of steps, which divide a round end into round steps."""
_SMOOTH_SERIES = 100  # steps, which look like a curve; a driven field gets at least as many
_EARLY = 0.1  # of the run; a shorter reach gets no shorter steps for that
_SPARE_SHARE = 0.05  # of a longer run, that a smooth series may cost


class _Priced(Protocol):
    @property
    def seconds(self) -> float: ...


Priced = TypeVar("Priced", bound=_Priced)


def with_steps(priced: Callable[[float], Priced], reach: float, end: float, longest: float, spare: float) -> Priced:
    """As few as it needs, or a smooth time series if ``spare`` seconds pay for that. ``priced`` takes a step."""

    def with_count(count: int) -> Priced:
        return priced(float(f"{max(span / count, 1.01 * end / MAX_STEPS):.12g}"))

    span = reach if reach >= end else float(f"{reach:.1g}")
    needed = with_count(fewest := _round_count(span / longest))
    allowed = needed.seconds + max(spare, _SPARE_SHARE * needed.seconds)
    smoother = (with_count(count) for count in reversed(_ROUND_COUNTS) if fewest < count <= _SMOOTH_SERIES)
    return next((each for each in smoother if each.seconds < allowed), needed)


def longest_when_driven(reach: float, end: float) -> float:
    return max(reach, _EARLY * end) / _SMOOTH_SERIES


def _round_count(least: float) -> int:
    scale = 10 ** max(0, math.ceil(math.log10(max(1.0, least) / _ROUND_COUNTS[-1])))
    return next(count * scale for count in _ROUND_COUNTS if count * scale >= least * (1 - 1e-9))
