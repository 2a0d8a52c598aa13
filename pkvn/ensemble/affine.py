"""A frame's coordinates u at one time: a = c + A u."""

from collections.abc import Iterable, Sequence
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
    is_frozen: bool = False
    """Whether the model's time stands still while the frame moves, as it does within a reading."""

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
            flow = 0.0 if self.is_frozen else field(self.to_model(points), self.time)
            relative = flow - self.centre_rate[:, None] - self.matrix_rate @ points
            return self.inverse @ relative

    def composed(self, shift: np.ndarray, turn: np.ndarray) -> "AffineMap":
        """For new coordinates v, where u = shift + turn v at all times."""
        centre, centre_rate = self.centre + self.matrix @ shift, self.centre_rate + self.matrix_rate @ shift
        return AffineMap(self.time, centre, self.matrix @ turn, centre_rate, self.matrix_rate @ turn)

    def stopped(self) -> "AffineMap":
        return self.at_rest(self.time, self.centre, self.matrix)

    def moving_to(self, other: "AffineMap", duration: float) -> "AffineMap":
        """A frozen map, whose velocity takes a point's u to the other's in this long."""
        from scipy.linalg import logm

        change = np.eye(len(self.centre) + 1)
        change[1:] = other.inverse @ np.column_stack([self.centre - other.centre, self.matrix])
        rates = -self.matrix @ np.real(logm(change))[1:] / duration
        return AffineMap(self.time, self.centre, self.matrix, rates[:, 0], rates[:, 1:], is_frozen=True)


def turning_rate(maps: Iterable[AffineMap]) -> float:
    """In radians or e-folds, of a frame. It is a mean of fourth powers, as the steps are of fourth order."""
    rates = np.abs(np.linalg.eigvals([each.inverse @ each.matrix_rate for each in maps])).max(axis=1)
    return float(np.mean(np.power(rates, 4)) ** 0.25)


def cubic_between(first: AffineMap, last: AffineMap, time: float) -> AffineMap:
    """Hermite's, which meets both with their rates."""
    span = last.time - first.time
    s = (time - first.time) / span

    def blend(a: np.ndarray, a_rate: np.ndarray, b: np.ndarray, b_rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = (b - a) / span
        second, third = 3 * slope - 2 * a_rate - b_rate, a_rate + b_rate - 2 * slope
        return a + span * s * (a_rate + s * (second + s * third)), a_rate + s * (2 * second + 3 * s * third)

    centre, centre_rate = blend(first.centre, first.centre_rate, last.centre, last.centre_rate)
    matrix, matrix_rate = blend(first.matrix, first.matrix_rate, last.matrix, last.matrix_rate)
    return AffineMap(time, centre, matrix, centre_rate, matrix_rate)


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
