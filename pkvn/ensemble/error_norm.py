"""How large a trajectory's error may be, in units of length that a frame carries along."""

from dataclasses import dataclass, replace

import numpy as np

from pkvn.ensemble.frame import Frame
from pkvn.models.starts import Start

RELATIVE = 0.01  # of the tolerance, added for each unit of distance from the origin
FARTHEST = 1e12  # units; a point beyond has run away
NEAR = 2.0  # half-widths of the domain, beyond which a point matters little and is not worth many steps
LOOSER = 1e3  # times the tolerance, for each half-width beyond that
RUNAWAY = 1e3  # half-widths of the domain


@dataclass(frozen=True)
class ErrorNorm:
    frame: Frame
    origin: np.ndarray
    """In the frame."""
    unit: np.ndarray
    """(N, N): its columns are the units of length, in the frame."""
    tolerance: float
    domain: np.ndarray | None = None
    """(N, 2): bounds, in the model's variables, on where points are of interest."""

    @classmethod
    def in_widths(cls, frame: Frame, start: Start, tolerance: float) -> "ErrorNorm":
        return cls(
            frame, frame.first.to_frame(start.mean[:, None])[:, 0], frame.first.inverse * start.widths, tolerance
        )

    def no_finer_than(self, tolerance: float) -> "ErrorNorm":
        return replace(self, tolerance=max(self.tolerance, tolerance))

    def at(self, time: float) -> "LocalNorm":
        coordinates = self.frame.at(time)
        origin, unit = coordinates.to_model(self.origin[:, None]), coordinates.matrix @ self.unit
        inverse = np.linalg.inv(unit)
        rounding = float(np.finfo(float).eps * (np.abs(inverse) @ np.abs(origin)).max())
        return LocalNorm(origin, unit, inverse, max(self.tolerance, rounding), self.domain)


@dataclass(frozen=True)
class LocalNorm:
    """At one time, in the model's variables."""

    origin: np.ndarray
    unit: np.ndarray
    inverse: np.ndarray
    tolerance: float
    domain: np.ndarray | None
    has_waves: bool = False
    """Whether the rows after the points are wavevectors, which are measured against the units too."""

    def __call__(self, error: np.ndarray, state: np.ndarray) -> np.ndarray:
        """As an ``ErrorSize``."""
        size = self._length(error[: (modes := len(self.origin))])
        if len(state) > modes:
            of_carried, carried = error[modes:], state[modes:]
            if self.has_waves:
                of_carried, carried = self.unit.T @ of_carried, self.unit.T @ carried
            size = np.maximum(size, np.abs(of_carried).max(axis=0) / (1 + np.abs(carried).max(axis=0)))
        return self._excess(size, state[:modes])

    def _length(self, vectors: np.ndarray) -> np.ndarray:
        return np.abs(self.inverse @ vectors).max(axis=0)

    def _excess(self, errors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The errors over what is allowed at these points; inf for one that has run away."""
        distance = self._length(points - self.origin)
        excess = np.where(distance > FARTHEST, np.inf, errors / (self.tolerance * (1 + RELATIVE * distance)))
        if self.domain is None:
            return excess
        low, high = self.domain.T[:, :, None]
        outside = np.abs((2 * points - (low + high)) / (high - low)).max(axis=0)
        if outside.max() < NEAR:
            return excess
        return np.where(outside > RUNAWAY, np.inf, excess / np.maximum(1, LOOSER * (outside - NEAR)))
