"""The coordinates in which psi is held: a = c(t) + A(t) u. A fixed box lies in the identity frame."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap, Identity
from pkvn.ensemble.frame_integrator import TOLERANCE, FrameIntegrator, first_map
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.models.field import Field
from pkvn.models.starts import Start
from pkvn.runtime.failures import on_root


class Frame(ABC):
    name: str
    """As in ``grid.frame``."""
    moves: bool
    first: AffineMap
    """At t = 0."""

    @abstractmethod
    def at(self, time: float) -> AffineMap:
        """At t = 0, or at a time that has been followed. It is not collective."""

    def follow(self, times: Sequence[float]) -> list[AffineMap]:
        """Go on to these ascending times. Raises ``FrameEnded`` if it cannot."""
        return list(map(self.at, times))

    def restarted(self, comm: Any = None, poll: Poll = no_poll, tolerance: float = TOLERANCE) -> "Frame":
        """One to follow from t = 0. Given ``comm``, `follow` is collective, and the same on any rank count."""
        return self

    def anchor(self, stored: AffineMap) -> None:  # noqa: B027
        """Pass through the map that was stored with a checkpoint, at a time that has been followed."""


class FixedFrame(Frame):
    name, moves = "fixed", False

    def __init__(self, modes: int) -> None:
        self.first = Identity.at_rest(0.0, np.zeros(modes), np.eye(modes))

    def at(self, time: float) -> AffineMap:
        first = self.first
        return Identity(time, first.centre, first.matrix, first.centre_rate, first.matrix_rate)


class StoredFrame(Frame):
    """A moving frame as a run has left it."""

    name, moves = "moving", True

    def __init__(self, maps: Iterable[AffineMap]) -> None:
        self._maps = {each.time: each for each in maps}
        self.first = self._maps[0.0]

    def at(self, time: float) -> AffineMap:
        return self._maps[time]


class MovingFrame(Frame):
    """It keeps the density at zero mean and unit covariance."""

    name, moves = "moving", True

    def __init__(
        self, field: Field, start: Start, comm: Any = None, poll: Poll = no_poll, tolerance: float = TOLERANCE
    ) -> None:
        self.first = first_map(start)
        self._field, self._start, self._comm = field, start, comm
        self._integrator = FrameIntegrator(field, start, self.first, poll, tolerance)
        self._maps: dict[float, AffineMap] = {}
        self._change: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, time: float) -> AffineMap:
        return self._maps[time] if time else self._maps.get(time, self.first)

    def follow(self, times: Sequence[float]) -> list[AffineMap]:
        def integrate() -> list[AffineMap]:
            return [self._integrator.advance(time) for time in times if time not in self._maps]

        for each in integrate() if self._comm is None else on_root(self._comm, integrate):
            self._maps[each.time] = each.composed(*self._change) if self._change else each
        return list(map(self.at, times))

    def restarted(self, comm: Any = None, poll: Poll = no_poll, tolerance: float = TOLERANCE) -> Frame:
        return MovingFrame(self._field, self._start, comm, poll, tolerance)

    def anchor(self, stored: AffineMap) -> None:
        """Another processor or release may steer the frame a little otherwise, and psi must stay where it was."""
        found = self.at(stored.time)
        turn = np.eye(len(found.centre)) + np.linalg.solve(found.matrix, stored.matrix - found.matrix)
        self._change = found.to_frame(stored.centre[:, None])[:, 0], turn
        self._maps = {time: each.composed(*self._change) for time, each in self._maps.items() if time}


def frame_named(name: str, field: Field, start: Start) -> Frame:
    return MovingFrame(field, start) if name == MovingFrame.name else FixedFrame(len(field.names))
