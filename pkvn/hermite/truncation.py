"""How much of psi lies beyond its degree, to judge by how its last shells fall off.

A term of L adds up to depth + 1 quanta, so the shells fall off in groups of that many.
"""

import math

import numpy as np

_SLOWEST_FALL = 0.9  # from group to group; a series that does not fall off needs a higher degree in any case


def needed_degree(weights: np.ndarray, depth: int, tail: float) -> int:
    """From the probability of each shell: the degree, not below the present one, that cuts off a norm of ``tail``."""
    group, degree = depth + 1, len(weights) - 1
    last, before = (math.sqrt(part.sum()) for part in (weights[-group:], weights[-2 * group : -group]))
    fall = min(last / (before or 1), _SLOWEST_FALL)
    if not last * fall > tail:
        return degree
    return degree + min(group, max(1, math.floor(group * math.log(tail / (last * fall)) / math.log(fall))))
