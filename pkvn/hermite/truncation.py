"""The error of cutting psi at a degree, from its *distance*: the norm of what it has beyond the ground state.

A term of L adds up to depth + 1 quanta, so each group of that many shells is smaller than the last by a factor of about
the distance. The constants are fitted to seven models of 2 to 30 modes.
"""

from typing import Any

import numpy as np

from pkvn.case.schema import MOST_DEGREE

_FALL = 2.15  # times a small distance, from one group to the next
_FALL_IN_A_GROUP = 0.72  # from shell to shell, at best
_SHELLS_TO_A_FALL = 0.83  # of a group, where the fall is slow and so nearly even
_DISTANCES = np.geomspace(1e-9, 2, 400)


def error_at(distance: Any, degree: int, depth: int) -> Any:
    groups, shells = divmod(degree, depth + 1)
    fall = _FALL * distance / np.cbrt(1 + (_FALL * distance) ** 3)
    within = np.maximum(_FALL_IN_A_GROUP**shells, fall ** (shells / (_SHELLS_TO_A_FALL * (depth + 1))))
    return distance * fall**groups * within


def degree_for(distance: float, error: float, depth: int) -> int:
    """The least that meets this error, or else one more than is allowed. It holds the first group whole."""
    degrees = range(depth + 1, MOST_DEGREE + 1)
    return next((degree for degree in degrees if error_at(distance, degree, depth) <= error), MOST_DEGREE + 1)


def distance_of(error: float, degree: int, depth: int) -> float:
    """At which `error_at` gives this error."""
    return float(np.interp(error, error_at(_DISTANCES, degree, depth), _DISTANCES))
