"""Watching psi's error through a run. Every method is collective.

A look only takes a sample of nodes. One pass back along the trajectories then settles all the samples that are
waiting, so a small grid, whose steps cost less than such a pass, gathers several first.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pkvn.parallel.vote import CalledOff
from pkvn.problem.record import FIRST_LOOK_STEPS, LARGE_LOSS, NOTHING_LEFT, TOO_LARGE
from pkvn.solver.error_estimate import exact_values, l2_error
from pkvn.solver.evolution import Evolution
from pkvn.solver.sampling import Sample, take_sample
from pkvn.solver.time_limit import Stop, TimeLimit

_IN_HAND = 0.85  # of an accuracy, as the estimates have noise of their own
_HOPELESS = 6.0  # times what is tolerated
_EVERY, _FIRST, _LATER = 1 / 16, 1 / 128, 1.25  # shares of the run; and a factor
_SOONER = 1.06  # once an error nears the accuracy
_NARROW, _NARROWER = 2.0, 0.8  # cells; and a factor
_GLANCE, _LEAST_GLANCE, _MANY_STEPS = 512, 64, 500
_SOME_WORK = 100.0  # |L| dt
_POINTS_PER_PASS = 25_000  # whose step takes ten times as long as a pass does over that step
_PASS_SECONDS, _HURRIED_SECONDS = 5e-4, 2.0


class Vigil:
    def __init__(self, run: Evolution, earlier: Sequence[tuple[float, float]] = ()) -> None:
        """``earlier`` has the errors that were found before a resume, with their times."""
        self.errors = list(earlier) or [(0.0, run.start_error.l2)]
        self._accuracy = run.problem.case.solver.accuracy
        self.tolerated = _IN_HAND * self._accuracy if self._accuracy else TOO_LARGE
        self.horizon = math.inf
        """The time beyond which the run is not worth its cost."""
        self.ending: str | None = None
        """Why the frame ended, if it did."""
        self.gave_up: str | None = None
        """Why the run was abandoned."""
        self.worst: tuple[float, Sample, np.ndarray] | None = None
        """The largest error of this leg, with its sample and the exact values there."""
        self._run, self._waiting = run, list[Sample]()
        self._looked_at, self._settled_at, self._phase = self.errors[-1][0], run.steps, 0.0
        self._narrowest, self._phase_when_trusted = min(_NARROW, self._width()), 0.0
        self._may_give_up = bool(run.problem.first_pose or self._accuracy)
        if self._accuracy and not earlier:
            self._judge()

    @property
    def seconds_to_settle(self) -> float:
        return min(_HURRIED_SECONDS, _PASS_SECONDS * self._run.steps) * bool(self._waiting)

    @property
    def trusted_until(self) -> float:
        """The last time up to which every estimate was within what is tolerated."""
        trusted = 0.0
        for time, error in self.errors:
            if self._is_excessive(time, error):
                break
            trusted = trusted if math.isnan(error) else time
        return trusted

    @property
    def held(self) -> bool:
        """Whether no estimate has been beyond what is tolerated. An accuracy needs the last one to have been made."""
        is_unknown = self._accuracy and math.isnan(self.errors[-1][1])
        return not (self.gave_up or is_unknown or any(self._is_excessive(*each) for each in self.errors))

    @property
    def largest(self) -> tuple[float, float]:
        """The time of the largest error, and that error, with the loss if that counts."""
        known = [(time, self._with_loss(time, error)) for time, error in self.errors if not math.isnan(error)]
        return max(known, key=lambda pair: pair[1])

    def lost_by(self, time: float) -> float:
        return self._run.losses[min(bisect_left(self._run.times, time), self._run.steps)]

    def frame_ended(self, reason: str) -> None:
        self.gave_up = self.ending = reason

    def look(self, limit: TimeLimit) -> None:
        """After a step."""
        run, time, end = self._run, self._run.times[-1], self._run.problem.clock.end
        if run.finished or run.record.p_ret <= NOTHING_LEFT:
            return
        if time > self.horizon:
            self.gave_up = "going on would take much longer than was planned"
            return
        # Steps get dear once a frame has lost the density; and a fixed box may hold it again after a squeeze.
        is_dearer = self._may_give_up and run.phase > (1.4 if self._accuracy else 2) * self._phase + _SOME_WORK
        first = min(_FIRST * end, FIRST_LOOK_STEPS * run.problem.clock.step) if self._accuracy else _FIRST * end
        is_near = bool(self._accuracy) and self.errors[-1][1] > self.tolerated / 4
        is_due = time >= max(
            first, min((_SOONER if is_near else _LATER) * self._looked_at, self._looked_at + _EVERY * end)
        )
        if not (is_due or is_dearer or self._width() < _NARROWER * self._narrowest):
            return
        self._looked_at, self._narrowest = time, min(self._narrowest, self._width())
        count = min(
            _GLANCE,
            max(_LEAST_GLANCE, _GLANCE * _MANY_STEPS // (run.steps if self._accuracy else run.problem.clock.count())),
        )
        self._waiting.append(take_sample(run, count))
        is_cheap = run.grid.box.points * (run.steps - self._settled_at) >= _POINTS_PER_PASS * run.steps
        if is_cheap or is_dearer or is_near or (self._may_give_up and run.steps >= 2 * self._settled_at):
            try:
                self.settle(limit)
            except CalledOff as call:
                self._waiting *= call.reason != Stop.TOO_LONG
            self._judge()

    def settle(self, limit: TimeLimit, last: Sample | None = None, more: Sequence[Sample] = ()) -> list[np.ndarray]:
        """Returns the exact values for ``last``, which joins the series, and for ``more``. Can raise ``CalledOff``."""
        run, series = self._run, [*self._waiting, *filter(None, [last])]
        self._settled_at, self._phase = run.steps, run.phase
        found = exact_values(run, [*series, *more], limit) if series else []
        for sample, exact in zip(series, found):
            error, time = l2_error(run, sample, exact), run.times[sample.step]
            if time > self.errors[-1][0]:
                self.errors.append((time, error))
            if error > (self.worst[0] if self.worst else 0):
                self.worst = error, sample, exact
        waited, self._waiting = len(self._waiting), []
        return found[waited:]

    def settle_in_haste(self) -> None:
        """Before a checkpoint, which holds no samples."""
        with suppress(CalledOff):
            self.settle(TimeLimit(_HURRIED_SECONDS))

    def forget_last_look(self) -> None:
        """If it was at the present step, of which a full sample is about to be taken."""
        self._waiting = [sample for sample in self._waiting if sample.step < self._run.steps]

    def _judge(self) -> None:
        run, (_, error) = self._run, self.errors[-1]
        if not error > self.tolerated:
            self._phase_when_trusted = run.phase
        if self._accuracy and not self.held and not math.isnan(error):
            self.gave_up = f"its error has reached {self.largest[1]:.2g}, and {self._accuracy:g} is asked for"
        if self._accuracy or not self._may_give_up:
            return
        is_dear = error > 2 * self.tolerated and run.phase > 2 * self._phase_when_trusted + _SOME_WORK
        if run.p_lost > _HOPELESS * TOO_LARGE:
            self.gave_up = f"{run.p_lost:.0%} of the probability has spread beyond the frame's box"
        elif error > _HOPELESS * self.tolerated or is_dear:
            self.gave_up = f"its L2 error has reached {error:.0%}"

    def _with_loss(self, time: float, error: float) -> float:
        """An accuracy does not hold the last traces in an emptied box to a relative error."""
        lost = self.lost_by(time)
        weight = min(1.0, max(0.0, 1 - lost) / LARGE_LOSS) if self._accuracy else 1.0
        return math.sqrt(weight * error**2 + lost * self._run.problem.loss_is_error)

    def _is_excessive(self, time: float, error: float) -> bool:
        return self._with_loss(time, error) > self.tolerated

    def _width(self) -> float:
        """The density's narrowest, in the cells of a fixed box."""
        problem, covariance = self._run.problem, self._run.record.covariance
        if problem.first_pose or not np.isfinite(covariance).all():
            return math.inf
        return math.sqrt(max(0.0, np.linalg.eigvalsh(covariance / np.outer(*[problem.box.spacing] * 2))[0]))
