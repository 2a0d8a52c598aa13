"""Periodic summation-by-parts first derivatives: the central differences of any even order, and their limit."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cache
from math import factorial

import numpy as np

from pkvn.case.schema import SPECTRAL


class Derivative(ABC):
    """Everything is for unit spacing."""

    order: int | str
    is_spectral: bool
    fewest_points: int
    most_points: float
    spectral_radius: float
    """An upper bound on its norm, for any number of points."""

    @abstractmethod
    def reach(self, points: int) -> int:
        """How many nodes it takes on each side, on an axis of this many."""

    @abstractmethod
    def weights(self, points: int) -> list[float]:
        """w_1, w_2, ...; w_-k = -w_k."""

    @abstractmethod
    def symbol(self, wavenumbers: np.ndarray) -> np.ndarray:
        """The wavenumbers that it takes these for."""


class CentralDifference(Derivative):
    is_spectral, most_points = False, math.inf

    def __init__(self, order: int) -> None:
        self.order, self.fewest_points, s = order, order + 1, order // 2
        self._weights = [
            float(Fraction((-1) ** (k + 1) * factorial(s) ** 2, k * factorial(s - k) * factorial(s + k)))
            for k in range(1, s + 1)
        ]
        self.spectral_radius = float(self.symbol(np.linspace(0, np.pi, 1025)).max()) * 1.0001  # between the samples

    def reach(self, points: int) -> int:
        return len(self._weights)

    def weights(self, points: int) -> list[float]:
        return self._weights

    def symbol(self, wavenumbers: np.ndarray) -> np.ndarray:
        return np.sum([2 * w * np.sin(k * wavenumbers) for k, w in enumerate(self._weights, start=1)], axis=0)


class Spectral(Derivative):
    """That of the band-limited interpolant, which couples all the nodes of an axis."""

    order, is_spectral, fewest_points, spectral_radius = SPECTRAL, True, 3, math.pi
    most_points = 1024  # its cost grows with the square of an axis's length

    def reach(self, points: int) -> int:
        return (points - 1) // 2

    def weights(self, points: int) -> list[float]:
        shape = math.sin if points % 2 else math.tan
        return [(-1) ** (k + 1) * math.pi / points / shape(math.pi * k / points) for k in range(1, (points + 1) // 2)]

    def symbol(self, wavenumbers: np.ndarray) -> np.ndarray:
        return wavenumbers


@cache
def derivative_of(order: int | str) -> Derivative:
    return Spectral() if isinstance(order, str) else CentralDifference(order)
