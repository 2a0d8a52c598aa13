"""How long a step with noise may be. docs/noise.md has the rules."""

import math

_MOST_WIDENING = 0.2  # a kick is then three quarters of a deviation
_WIDENING_PER_ROOT = 1.5  # the error of the three nodes falls as the square of this share


def widening_share(accuracy: float | None) -> float:
    """Of its own variance, that the noise may add to a density in one step."""
    return min(_MOST_WIDENING, _WIDENING_PER_ROOT * math.sqrt(accuracy or 1))


def longest_split_step(rate: float, accuracy: float) -> float:
    """Taking transport and noise in turn costs an error of about (rate dt)^2 / 25."""
    return math.sqrt(6 * accuracy) / rate if rate else math.inf
