"""What a run that missed its accuracy teaches the resolution model."""

from dataclasses import dataclass

import numpy as np

from pkvn.accuracy.choice.candidate import GridCandidate

_DOMINANT = 0.7  # of an error, which is half of its square
_STEP_SHARE = 0.15  # of the accuracy, that the steps' own error should be at the end
_MOST_SHORTENING = 4.0  # of the step at once, as a large error is not yet of its order
_MOST_JUMP_GROWTH = 64.0  # of the points at once
_ROUGH_SHARE = 0.25  # of the roughest axis's unresolved probability, from which another counts as rough too
_ERROR_FACTOR = 2.0  # the forecast is usually right to this
_ROUGH_GROWTH = 1.5  # of the points, shared among the rough axes, for what the forecast cannot see
_WIDENING = 1.15  # about one more deviation on each side


@dataclass(frozen=True)
class Miss:
    """At the time of the largest error."""

    time: float
    error: float
    step_error: float
    start_error: float
    lost: float
    unresolved: np.ndarray
    """By axis, the probability in the shortest waves."""
    start_unresolved: np.ndarray
    """By axis, the start's squared error."""
    trusted_until: float
    reached: float
    frame_ending: str | None
    """Why the frame ended, if it did."""
    degree: int | None = None
    """That a series had reached."""

    @property
    def is_the_steps(self) -> bool:
        return self.step_error > _DOMINANT * self.error

    @property
    def is_the_starts(self) -> bool:
        return self.start_error > _DOMINANT * self.error


def shorter_step(miss: Miss, step: float, reach: float, accuracy: float, order: int = 4) -> float:
    """The steps' errors add up as the root of the time."""
    at_the_end = miss.step_error * max(1.0, reach / (miss.time or reach or 1)) ** 0.5
    return step / float(np.clip((at_the_end / (_STEP_SHARE * accuracy)) ** (1 / order), 1, _MOST_SHORTENING))


def correct(tried: GridCandidate, miss: Miss) -> None:
    model, given = tried.model, tried.model.constraints
    if miss.frame_ending and miss.error < given.accuracy:
        model.times, model.ending = [time for time in model.times if time <= miss.reached], miss.frame_ending
        return
    if miss.step_error:
        model.longest_step = shorter_step(
            miss, tried.problem.clock.step, tried.reach, given.accuracy, tried.problem.order_in_time
        )
        if miss.is_the_steps:
            return
    unresolved = miss.start_unresolved if miss.is_the_starts else miss.unresolved
    rough = unresolved >= _ROUGH_SHARE * unresolved.max()
    growth = _ROUGH_GROWTH ** (1 / rough.sum())
    if miss.is_the_starts:  # a jump's squared error falls only as the cells' width does
        growth = np.clip((miss.error / tried.target) ** 2, _ROUGH_GROWTH, _MOST_JUMP_GROWTH ** (1 / rough.sum()))
    model.point_factors[rough] *= growth
    model.error_factor *= _ERROR_FACTOR
    if miss.lost > max(miss.error**2 / 2, 4 * unresolved.sum()):  # and not just ripples that reach the layer
        model.width_factor *= _WIDENING
