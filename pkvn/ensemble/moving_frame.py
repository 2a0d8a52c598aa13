"""The frame that keeps the density at zero mean and unit covariance."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap, cubic_between
from pkvn.ensemble.frame import TOLERANCE, FixedFrame, Frame, Move
from pkvn.ensemble.frame_integrator import FrameIntegrator, first_map
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.noisy_steering import NoisySteering
from pkvn.ensemble.steering import Steering
from pkvn.models.field import Field
from pkvn.models.readings import Reading, Readings
from pkvn.models.starts import Start
from pkvn.runtime.failures import on_root

_Stop = tuple[AffineMap, list[list[Move]]]
"""The map on arriving at a time, and the moves for each reading there."""


class MovingFrame(Frame):
    name, moves = "moving", True

    def __init__(
        self,
        field: Field,
        start: Start,
        readings: Readings,
        comm: Any = None,
        poll: Poll = no_poll,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.first = first_map(start)
        self._field, self._start, self._readings, self._comm = field, start, readings, comm
        self._steering: Steering = (
            NoisySteering(field, start, self.first, poll)
            if field.noise
            else FrameIntegrator(field, start, self.first, poll, tolerance)
        )
        self._times: list[float] = []
        self._maps: dict[float, AffineMap] = {}
        self._arrivals: dict[float, AffineMap] = {}  # where there are readings
        self._moves: list[tuple[AffineMap, list[Move]]] = []
        self._change: tuple[np.ndarray, np.ndarray] | None = None
        self._last = self.first  # as the steering has it, on the rank that steers

    def at(self, time: float) -> AffineMap:
        if time in self._maps or not time:
            return self._maps.get(time, self.first)
        index = bisect_left(self._times, time)
        return cubic_between(self._maps[self._times[index - 1]], self.arriving(self._times[index]), time)

    def arriving(self, time: float) -> AffineMap:
        return self._arrivals.get(time) or self.at(time)

    def moves_for(self, number: int, time: float) -> tuple[AffineMap, list[Move]]:
        return self._moves[number]

    def follow(self, times: Sequence[float], between: Sequence[float] = ()) -> list[AffineMap]:
        due = self._readings.due(len(self._moves), times[-1]) if len(times) else []
        wanted = [time for time in self._steering.times_for(times, between) if time not in self._maps]
        if self._field.noise and not self._maps:  # the first cubic needs the rates at the start
            wanted.append(0.0)
        at_time: dict[float, list[Reading]] = {time: [] for time in sorted({*wanted, *(each.time for each in due)})}
        for reading in due:
            at_time[reading.time].append(reading)

        def steer() -> list[_Stop]:
            return [self._steer(*each) for each in at_time.items()]

        stops = steer() if self._comm is None else on_root(self._comm, steer)
        for time, stop in zip(at_time, stops):
            self._keep(time, *stop)
        return list(map(self.at, times))

    def restarted(self, comm: Any = None, poll: Poll = no_poll, tolerance: float = TOLERANCE) -> Frame:
        return MovingFrame(self._field, self._start, self._readings, comm, poll, tolerance)

    def anchor(self, stored: AffineMap) -> None:
        """Another processor or release may steer the frame a little otherwise, and psi must stay where it was."""
        found = self.at(stored.time)
        turn = np.eye(len(found.centre)) + np.linalg.solve(found.matrix, stored.matrix - found.matrix)
        self._change = found.to_frame(stored.centre[:, None])[:, 0], turn
        self._maps = {time: self._changed(each) for time, each in self._maps.items()}
        self._arrivals = {time: self._changed(each) for time, each in self._arrivals.items()}

    def _steer(self, time: float, readings: list[Reading]) -> _Stop:
        arrival = self._last = self._last if time in self._maps else self._steering.advance(time)
        found = []
        for reading in readings:
            found.append(self._steering.condition(reading, self._last))
            self._last = found[-1][-1].after
        return arrival, found

    def _keep(self, time: float, arrival: AffineMap, found: list[list[Move]]) -> None:
        if time not in self._maps:
            self._times.append(time)
        now = self._changed(arrival)
        for moves in found:
            self._arrivals.setdefault(time, now)
            self._moves.append((now, [Move(power, self._changed(after)) for power, after in moves]))
            now = self._moves[-1][1][-1].after
        self._maps[time] = now

    def _changed(self, coordinates: AffineMap) -> AffineMap:
        return coordinates.composed(*self._change) if self._change else coordinates


def frame_named(name: str, field: Field, start: Start, readings: Readings) -> Frame:
    return MovingFrame(field, start, readings) if name == MovingFrame.name else FixedFrame(len(field.names))
