"""How far psi will get from the ground state of its frame, foreseen from trajectories."""

import math

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FrameEnded
from pkvn.ensemble.integrator import Poll, TooMuchWork
from pkvn.ensemble.moving_frame import MovingFrame
from pkvn.ensemble.sampling import matched_sample
from pkvn.ensemble.trajectories import Ensemble
from pkvn.models.field import Field
from pkvn.models.readings import Readings
from pkvn.models.starts import Mixture

_TRAJECTORIES = 1024  # which give the distance to about 5%
_TIMES = 16
_TOLERANCE = 1e-5  # widths, for a step of a trajectory or of the frame
_HOPELESS = 0.95  # a distance at which no degree helps
_SHORTFALL = 0.35  # times the square of a distance, by which the trajectories read it too low
_LEAST = 1e-7  # a distance that the trajectories' own error could cause


class DistanceForecast:
    """It stops short of the end where a frame does, or where psi has nothing of a Gaussian left."""

    def __init__(self, field: Field, start: Mixture, end: float, poll: Poll) -> None:
        self.ending: str | None = None
        self.last_tried = end
        self.times, self.distances = [0.0], [_LEAST]
        """The largest so far. A mixture's is the root mean square of its components'."""
        self.maps: list[list[AffineMap]] = [[]]
        """By time, those of the components."""
        parts = [_Component(field, Mixture((part,), np.ones(1)), poll) for part in start.parts]
        try:
            for time in np.linspace(0, end, _TIMES + 1)[1:].tolist() if end else ():
                self.last_tried = time
                maps, squares = zip(*(part.advance(time) for part in parts))
                self.times.append(time)
                self.maps.append(list(maps))
                found = math.sqrt(start.weights @ squares)
                self.distances.append(max(self.distances[-1], found * (1 + _SHORTFALL * found)))
                if self.distances[-1] > _HOPELESS:
                    break
        except (FrameEnded, TooMuchWork) as reason:
            self.ending = str(reason)


class _Component:
    def __init__(self, field: Field, start: Mixture, poll: Poll) -> None:
        self._frame = MovingFrame(field, start, Readings(), poll=poll, tolerance=_TOLERANCE)
        points, weights = matched_sample(start, field.affordable(_TRAJECTORIES))
        self._first_squares = (self._frame.first.to_frame(points) ** 2).sum(axis=0)
        self._paths = Ensemble(field, points, ErrorNorm.in_widths(self._frame, start, _TOLERANCE), weights, poll)
        self._paths.carry_divergence(start.widths)

    def advance(self, time: float) -> tuple[AffineMap, float]:
        """With the squared distance.

        That is the mean of (1 - ground / psi)^2 along trajectories. They seldom go where psi is the smaller, so the
        other side is counted twice, which is right both for small distances and for the largest.
        """
        (coordinates,) = self._frame.follow([time])
        self._paths.advance(time)
        growth = self._paths.carried[0] - coordinates.log_volume + self._frame.first.log_volume
        with np.errstate(all="ignore"):
            squares = (coordinates.to_frame(self._paths.points) ** 2).sum(axis=0)
            ratios = np.nan_to_num(np.exp((self._first_squares - squares) / 4 + growth / 2), nan=0.0)
        return coordinates, float(2 * self._paths.weights @ (1 - ratios.clip(0, 1)) ** 2)
