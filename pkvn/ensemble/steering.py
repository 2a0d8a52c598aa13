"""What steers a moving frame: an ensemble, which the frame holds at zero mean and unit covariance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.conditioning import Particles
from pkvn.ensemble.frame import FrameEnded, Move
from pkvn.models.field import Field, uniform_parameters
from pkvn.models.readings import Reading
from pkvn.models.starts import Start

_THINNEST = 1e-7  # of a width; a thinner ensemble has collapsed on a few points


class Steering(ABC):
    """Its methods raise ``FrameEnded``, with the reason. The field is never asked about a later time."""

    def __init__(self, field: Field, start: Start, first: AffineMap) -> None:
        self._start, self._first, self._fixed_rows = start, first, uniform_parameters(field, start)
        self._random = np.random.default_rng(0)

    @abstractmethod
    def advance(self, time: float) -> AffineMap: ...

    def times_for(self, times: Sequence[float], between: Sequence[float]) -> list[float]:
        """Those to advance to. The frame is interpolated at the others."""
        return sorted({*times, *between})

    def condition(self, reading: Reading, before: AffineMap) -> list[Move]:
        """On a reading at the present time. The last move ends on the frame's new map, with its rates."""
        ranges = {mode: self._start.bounds[mode] for mode in self._fixed_rows}
        particles, moves = Particles(*self._particles(), ranges, self._random), list[Move]()
        for power in particles.conditioned(reading):
            moves.append(Move(power, self._fitted(moves[-1].after if moves else before, *particles.moments())))
        if not moves:
            return [Move(1.0, before)]
        self._restart(moves[-1].after, particles.points, particles.weights)
        return [*moves[:-1], Move(1 - sum(move.power for move in moves[:-1]), self.advance(before.time))]

    @abstractmethod
    def _particles(self) -> tuple[np.ndarray, np.ndarray]:
        """Its points in the model's variables, and their weights."""

    @abstractmethod
    def _restart(self, coordinates: AffineMap, points: np.ndarray, weights: np.ndarray) -> None: ...

    def _fitted(self, near: AffineMap, mean: np.ndarray, covariance: np.ndarray) -> AffineMap:
        """The map with these moments that turns least from another.

        A uniform parameter keeps its axis, whose nodes never move, and the others are fitted given that.
        """
        fixed, modes = self._fixed_rows, len(mean)
        free = [j for j in range(modes) if j not in fixed]
        mean, covariance = near.to_frame(mean[:, None])[:, 0], near.inverse @ covariance @ near.inverse.T
        slopes = np.linalg.lstsq(covariance[np.ix_(fixed, fixed)], covariance[np.ix_(fixed, free)], rcond=None)[0].T
        values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] - slopes @ covariance[np.ix_(fixed, free)])
        if not (values > _THINNEST**2).all():
            raise FrameEnded("the trajectories that steer it have collapsed on a few points")
        shift, turn = np.zeros(modes), np.eye(modes)
        shift[free], turn[np.ix_(free, fixed)] = mean[free] - slopes @ mean[fixed], slopes
        turn[np.ix_(free, free)] = (vectors * np.sqrt(values)) @ vectors.T
        return AffineMap.at_rest(near.time, near.centre + near.matrix @ shift, near.matrix @ turn)
