"""Trajectories of da/dt = f(a, t) by the classical Runge-Kutta method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pkvn.models.starts import Start

Rate = Callable[[np.ndarray, float], np.ndarray]
_MOST_SUBSTEPS = 4096


@dataclass(frozen=True)
class Clock:
    """Steps end on the multiples of ``step``, and the last one on ``end``."""

    step: float
    end: float

    def after(self, time: float) -> float | None:
        """Where the step that starts at ``time`` ends; None once the run is over."""
        slack = 1e-9 * self.step + 1e-15 * self.end
        if time >= self.end - slack:
            return None
        following = (np.floor((time + slack) / self.step) + 1) * self.step
        return self.end if following > self.end - slack else float(following)

    def count(self, time: float = 0.0) -> int:
        """The steps left at ``time``."""
        if self.after(time) is None:
            return 0
        slack = 1e-9 + 1e-15 * self.end / self.step
        return max(1, int(np.ceil(self.end / self.step - slack) - np.floor(time / self.step + slack)))

    def times(self) -> np.ndarray:
        return np.append(np.arange(self.count()) * self.step, self.end if self.count() else 0.0)


def follow(velocity: Rate, points: np.ndarray, times: np.ndarray, substeps: int) -> Iterator[np.ndarray]:
    """The points (N, n) at each of ``times[1:]``, which may run backwards. A blow-up gives inf or NaN."""
    for first, interval in zip(times, np.diff(times)):
        h = interval / substeps
        with np.errstate(all="ignore"):
            for time in first + h * np.arange(substeps):
                k1 = velocity(points, time)
                k2 = velocity(points + h / 2 * k1, time + h / 2)
                k3 = velocity(points + h / 2 * k2, time + h / 2)
                k4 = velocity(points + h * k3, time + h)
                points = points + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        yield points


def substeps_needed(velocity: Rate, start: Start, times: np.ndarray, accuracy: float, longest: float) -> int | None:
    """The fewest substeps for which halving them moves a seeded pilot by under ``accuracy`` start widths.

    The comparison is local, at up to 16 moments of the run, so that chaos alone does not fail it.
    A short event needs substeps well under ``longest``. None if no count suffices.
    """
    points, weights = start.sample(np.random.default_rng(1), 64)
    points = points[:, weights > 0]
    if not points.size:
        return None
    allowed = accuracy * start.widths[:, None] / max(1, len(times) - 1)
    far = 1e4 * (np.abs(points).max() + start.widths.max())  # no step size follows a runaway
    stride = max(1, len(times) // 16)
    substeps = max(1, math.ceil(4 * np.diff(times).max(initial=0) / longest))
    for first in range(0, len(times) - 1, stride):
        while True:
            coarse, fine = (next(follow(velocity, points, times[first:][:2], n * substeps)) for n in (1, 2))
            with np.errstate(invalid="ignore"):
                settled = (np.abs(coarse - fine) <= allowed + 1e-13 * np.abs(fine)).all(axis=0)
            if settled.mean() >= 0.9:
                break
            substeps *= 2
            if substeps > _MOST_SUBSTEPS:
                return None
        *_, points = follow(velocity, points, times[first : first + stride + 1], substeps)
        points = points[:, (np.abs(points) < far).all(axis=0)]
        if not points.size:
            break
    return substeps
