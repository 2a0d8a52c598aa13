"""One step's interval of time, and its stages.

A generator that changes is stepped by the fourth-order commutator-free Magnus rule of Blanes and Moan (2006): two
exponentials, each of a blend of the generator at the step's two Gauss points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import Frame
from pkvn.problem.outcome import Outcome

Stage = Sequence[tuple[float, AffineMap]]
"""Weights that sum to 1, with the frame at their times."""
COURANT_PER_VECTOR = 4.0
"""The |L| dt that a restarted Krylov solve takes per basis vector, however rough psi is, without losing digits."""
_GAUSS = math.sqrt(3) / 6


def substeps(norm: float, dt: float, courant: float) -> int:
    return max(1, math.ceil(norm * abs(dt) / courant))


@dataclass(frozen=True)
class Step:
    start: float
    stop: float
    frame: Frame
    outcomes: list[Outcome] = field(default_factory=list)
    """Of the run's readings so far, to which those of this step are added."""
    index: int = 0
    parts: int = 1
    """In which it takes the transport and the noise."""

    @property
    def pieces(self) -> list["Step"]:
        times = [*(self.start + self.dt * part / self.parts for part in range(self.parts)), self.stop]
        return [Step(*ends, self.frame, index=self.index * self.parts + i) for i, ends in enumerate(pairwise(times))]

    @property
    def dt(self) -> float:
        return self.stop - self.start

    @property
    def times(self) -> list[float]:
        """Those at which it needs the frame: its two Gauss points, and its end."""
        return [*(self.start + (0.5 + sign * _GAUSS) * self.dt for sign in (-1, 1)), self.stop]

    @property
    def coordinates(self) -> AffineMap:
        """At its end."""
        return self.frame.at(self.stop)

    @property
    def middle(self) -> AffineMap:
        return self.frame.at(self.start + self.dt / 2)

    @property
    def stages(self) -> list[Stage]:
        """Each lasts half the step."""
        (early, late), more, less = map(self.frame.at, self.times[:2]), 0.5 + 2 * _GAUSS, 0.5 - 2 * _GAUSS
        return [[(more, early), (less, late)], [(less, early), (more, late)]]


def retraced(times: Sequence[float], frame: Frame) -> list[float]:
    """Those at which steps between these times needed the frame."""
    return [time for ends in pairwise(times) for time in Step(*ends, frame).times]
