"""How long a step with noise may be."""

import math

_MOST_WIDENING = 0.2  # a kick is then three quarters of a deviation
_WIDENING_PER_ROOT = 1.5  # the error of the three nodes falls as the square of this share
_SPLITTING_ERROR = 0.13  # times the two rates and dt^2; eight models gave from 0.03 to 0.25
_STEPS_SHARE = 0.7  # of an error, which is half of its square


def widening_share(accuracy: float | None) -> float:
    """Of its own variance, that the noise may add to a density in one step."""
    return min(_MOST_WIDENING, _WIDENING_PER_ROOT * math.sqrt(accuracy or 1))


def longest_split_step(turning_times_blunting: float, target: float) -> float:
    """For an L2 error, from the rate at which the flow turns, and that at which the noise blunts the density."""
    rate = _SPLITTING_ERROR * turning_times_blunting
    return math.sqrt(_STEPS_SHARE * target / rate) if rate else math.inf
