"""Periodic summation-by-parts first derivatives: the central differences of any even order, and their limit."""

import math
from fractions import Fraction
from functools import cache
from math import factorial

import numpy as np


def weights(order: int) -> list[Fraction]:
    """w_1 .. w_s for unit spacing, s = order / 2; w_-k = -w_k."""
    s = order // 2
    return [
        Fraction((-1) ** (k + 1) * factorial(s) ** 2, k * factorial(s - k) * factorial(s + k)) for k in range(1, s + 1)
    ]


def spectral_weights(points: int) -> list[float]:
    """The same for the derivative of the band-limited interpolant, which reaches every other node of the axis."""
    shape = math.sin if points % 2 else math.tan
    return [(-1) ** (k + 1) * math.pi / points / shape(math.pi * k / points) for k in range(1, (points + 1) // 2)]


@cache
def spectral_radius(order: int | str) -> float:
    """An upper bound on the norm of the derivative, for unit spacing and any number of points."""
    if isinstance(order, str):
        return math.pi
    return float(symbol(order, np.linspace(0, np.pi, 1025)).max()) * 1.0001  # the peak may fall between two samples


def symbol(order: int, wavenumbers: np.ndarray) -> np.ndarray:
    """The wavenumbers that the derivative takes these for, at unit spacing."""
    return np.sum([2 * float(w) * np.sin(k * wavenumbers) for k, w in enumerate(weights(order), start=1)], axis=0)
