"""A frame's coordinates u at one time: a = c + A u."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkvn.models.field import Field


@dataclass(frozen=True, eq=False)
class AffineMap:
    """Points have the shape (N, n)."""

    time: float
    centre: np.ndarray
    matrix: np.ndarray
    centre_rate: np.ndarray
    matrix_rate: np.ndarray

    @classmethod
    def at_rest(cls, time: float, centre: np.ndarray, matrix: np.ndarray) -> "AffineMap":
        return cls(time, centre, matrix, np.zeros_like(centre), np.zeros_like(matrix))

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)

    @property
    def log_volume(self) -> float:
        """Of the frame's unit cube, in the model's variables."""
        return float(np.linalg.slogdet(self.matrix)[1])

    @property
    def homogeneous(self) -> np.ndarray:
        """The matrix that takes (1, u) to (1, a)."""
        return np.block([[np.ones((1, 1)), np.zeros((1, len(self.centre)))], [self.centre[:, None], self.matrix]])

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return self.centre[:, None] + self.matrix @ points

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a trajectory that has run away is at infinity
            return self.inverse @ (points - self.centre[:, None])

    def moments_to_model(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.centre + self.matrix @ mean, self.matrix @ covariance @ self.matrix.T

    def mesh(self, nodes: Sequence[np.ndarray], modes: frozenset[int] | None = None) -> list[np.ndarray]:
        """The model's variables, or at least ``modes`` of them, from one broadcastable array for each axis of u."""

        def variable(j: int) -> np.ndarray:
            terms = (a * u for a, u in zip(self.matrix[j, ::-1], nodes[::-1]) if a)
            return np.asarray(sum(terms, self.centre[j]))

        return [variable(j) if modes is None or j in modes else np.asarray(c) for j, c in enumerate(self.centre)]

    def velocity(self, field: Field, points: np.ndarray) -> np.ndarray:
        """du/dt = A^-1 (f(c + A u) - c' - A' u), at points of the frame."""
        with np.errstate(all="ignore"):
            relative = field(self.to_model(points), self.time) - self.centre_rate[:, None] - self.matrix_rate @ points
            return self.inverse @ relative

    def composed(self, shift: np.ndarray, turn: np.ndarray) -> "AffineMap":
        """For new coordinates v, where u = shift + turn v at all times."""
        centre, centre_rate = self.centre + self.matrix @ shift, self.centre_rate + self.matrix_rate @ shift
        return AffineMap(self.time, centre, self.matrix @ turn, centre_rate, self.matrix_rate @ turn)


class Identity(AffineMap):
    """A fixed box's. It does no arithmetic, so a mesh stays sparse and an infinite coordinate spoils no other."""

    @property
    def inverse(self) -> np.ndarray:  # type: ignore[override]
        return self.matrix

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return points

    def to_frame(self, points: np.ndarray) -> np.ndarray:
        return points

    def moments_to_model(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean, covariance

    def mesh(self, nodes: Sequence[np.ndarray], modes: frozenset[int] | None = None) -> list[np.ndarray]:
        return list(nodes)

    def velocity(self, field: Field, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return field(points, self.time)
