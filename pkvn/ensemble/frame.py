"""The coordinates in which psi is held: a = c(t) + A(t) u. A fixed box lies in the identity frame."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap, Identity
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.errors import RunError

TOLERANCE = 1e-8
"""Of a step of c and A, in widths of the density. Their errors move psi by as much."""


class FrameEnded(RunError):
    """The frame cannot follow the density any further. psi is as the last step left it."""


class Move(NamedTuple):
    """A power of a reading's likelihood, and where the frame goes once that has acted."""

    power: float
    after: AffineMap


class Frame(ABC):
    name: str
    """As in ``grid.frame``."""
    moves: bool
    first: AffineMap
    """At t = 0, before any reading."""

    @abstractmethod
    def at(self, time: float) -> AffineMap:
        """At t = 0, or at a time that has been followed, after any readings then. It is not collective."""

    def arriving(self, time: float) -> AffineMap:
        """As `at`, before those readings."""
        return self.at(time)

    def moves_for(self, number: int, time: float) -> tuple[AffineMap, list[Move]]:
        """Where it is before one of the readings that it has followed, and how it goes through that."""
        return self.at(time), [Move(1.0, self.at(time))]

    def follow(self, times: Sequence[float], between: Sequence[float] = ()) -> list[AffineMap]:
        """Go on to these ascending times. It is needed ``between`` them too. Raises ``FrameEnded`` if it cannot."""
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
