"""Monitoring psi's error through a run, by three rules: when to sample, when to evaluate, and when to abandon.

Taking a sample of psi is cheap. Evaluating it takes a pass back along the trajectories through every step so far,
and one pass serves all the samples that are waiting. A reference that is not exact is asked at once. Every method is
collective.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pkvn.accuracy.diagnosis.of_readings import about_readings
from pkvn.accuracy.error_estimate import error_now, l2_error, lost_posterior_shares, take_sample
from pkvn.accuracy.reference import Reference
from pkvn.errors import RunWarning
from pkvn.problem.record import LARGE_LOSS, Record, tolerated_error
from pkvn.runtime.cancellation import Cancelled
from pkvn.runtime.time_limit import Stop, TimeLimit
from pkvn.solver.basis import Sample

_SAMPLE_SIZE = 512  # points, which give the error to about 10%
_SAMPLE_STEPS = 500  # up to which it is taken whole
_TIME_RATIO = 1.25  # between samples; an error that grows from the start is then seen early, at little cost
_LONGEST_GAP = 1 / 16  # of the run, as an error can come and go
_NEAR_SHARE = 0.25  # of what is tolerated; an error grows quickly from there
_NEAR_TIME_RATIO = 1.06  # so that trusted_until is then known to 6%
_NARROW_CELLS = 2.0  # a deviation; a narrower density is at risk
_NARROWING = 0.8  # since the narrowest that was sampled

_PASS_POINTS = 25_000  # a grid of this size steps ten times as slowly as a pass does
_LEAST_COURANT = 100.0  # less work than this is not worth saving
_PASS_SECONDS = 5e-4  # for each step; used only to keep within a time limit
_STEPS_TO_STOP = 3  # of the reference, between a look at the clock and the end: this step's, the next one's, and room
_FLUSH_SECONDS = 2.0  # that a checkpoint waits for a pass

_HOPELESS = 0.3  # an error or a loss from which a moving frame does not recover
_POOR = 0.1  # an error that is not worth doubling the work for


class ErrorMonitor:
    def __init__(self, reference: Reference, horizon: float = math.inf) -> None:
        """Beyond ``horizon``, the run is not worth its cost."""
        self.reference, run = reference, reference.run
        is_measured = run.outcomes and not run.steps
        self.errors = [(0.0, max(run.basis.start_error.l2, error_now(reference) or 0 if is_measured else 0))]
        """With their times."""
        self._accuracy = run.problem.case.solver.accuracy
        self.tolerated = tolerated_error(self._accuracy)
        self.abandoned: str | None = None
        """Why."""
        self.worst: tuple[float, Sample, np.ndarray] | None = None
        """The largest error since the monitor began, with its sample and the exact values there."""
        self._run, self.horizon, self._waiting = run, horizon, list[Sample]()
        self._sampled_time, self._narrowest = self.errors[-1][0], min(_NARROW_CELLS, self._cells())
        self._courant = self._evaluated_courant = self._trusted_courant = 0.0  # sums of |L| dt
        self._evaluated_steps = run.steps
        self.trusted_record = run.record if self.held else None
        """That of ``trusted_until``; None if not even the start is trusted."""
        if self._accuracy and not run.steps:
            self._decide()

    def resume(self, errors: Sequence[tuple[float, float]], record_at: Callable[[float], Record]) -> None:
        self.errors[:] = errors or self.errors  # the first format has none
        self._sampled_time = self.errors[-1][0]
        self.trusted_record = self.trusted_record and record_at(self.trusted_until)

    def after_step(self, limit: TimeLimit) -> None:
        run = self._run
        self._courant += run.basis.generator_norm * (run.times[-1] - run.times[-2])
        self.reference.keep_up()
        if run.finished or run.is_empty:
            return
        if run.times[-1] > self.horizon:
            self.abandoned = "going on would take much longer than was planned"
        elif self._is_sample_due():
            self._sampled_time, self._narrowest = run.times[-1], min(self._narrowest, self._cells())
            self._waiting.append(take_sample(run, _SAMPLE_SIZE, _SAMPLE_STEPS))
            if self._is_evaluation_due():
                try:
                    self.evaluate(limit)
                except Cancelled as cancelled:
                    if cancelled.reason == Stop.TOO_LONG:  # the next pass would be longer still
                        self._waiting.clear()
                self._decide()

    def evaluate(self, limit: TimeLimit, final: Sample | None = None, more: Sequence[Sample] = ()) -> list[np.ndarray]:
        """Returns the exact values for ``final``, which joins the series, and for ``more``. Can raise ``Cancelled``."""
        run = self._run
        waiting = [sample for sample in self._waiting if not final or sample.record.time < final.record.time]
        series = [*waiting, *filter(None, [final])]
        self._evaluated_steps, self._evaluated_courant = run.steps, self._courant
        found = self.reference.values([*series, *more], limit) if series else []
        self._waiting = []
        for sample, exact in zip(series, found):
            error = l2_error(self.reference, sample, exact)
            if sample.record.time > self.errors[-1][0]:
                self.errors.append((sample.record.time, error))
            if self.trusted_record and sample.record.time == self.trusted_until:
                self.trusted_record = sample.record
            if error > (self.worst[0] if self.worst else 0):
                self.worst = error, sample, exact
        return found[len(waiting) :]

    def flush(self) -> None:
        """Before a checkpoint, which holds no samples."""
        with suppress(Cancelled):
            self.evaluate(TimeLimit(_FLUSH_SECONDS))

    @property
    def seconds_to_flush(self) -> float:
        passing = min(_FLUSH_SECONDS, _PASS_SECONDS * self._run.steps) if self._waiting else 0.0
        return passing + _STEPS_TO_STOP * self.reference.seconds_to_keep_up

    @property
    def known_errors(self) -> list[tuple[float, float]]:
        return [(time, error) for time, error in self.errors if not math.isnan(error)]

    @property
    def trusted_until(self) -> float:
        """The last time up to which every estimate was within what is tolerated."""
        trusted = 0.0
        for time, error in self.known_errors:
            if self._with_loss(time, error) > self.tolerated:
                break
            trusted = time
        return trusted

    @property
    def largest(self) -> tuple[float, float]:
        """The time of the largest error, and that error, with the loss if that counts."""
        return max(
            ((time, self._with_loss(time, error)) for time, error in self.known_errors), key=lambda pair: pair[1]
        )

    @property
    def held(self) -> bool:
        """Whether no estimate has been beyond what is tolerated. An accuracy needs the last one to have been made."""
        is_unknown = self._accuracy and math.isnan(self.errors[-1][1])
        return not (self.abandoned or is_unknown or self.largest[1] > self.tolerated)

    @property
    def trusted_error(self) -> float:
        """At ``trusted_until``, with the loss if that counts."""
        return self._with_loss(self.trusted_until, dict(self.errors)[self.trusted_until])

    def lost_by(self, time: float) -> float:
        return self._run.ledger.box_losses[self._run.step_at(time)]

    def doubt_by(self, time: float) -> float:
        return max(lost_posterior_shares(self._run, time), default=0.0)

    def _is_sample_due(self) -> bool:
        """At times that grow geometrically; at a reading; when the density is squeezed; before an early evaluation."""
        if self._run.outcomes and self._run.outcomes[-1].time == self._run.times[-1]:
            return True
        ratio, gap = _NEAR_TIME_RATIO if self._is_near else _TIME_RATIO, _LONGEST_GAP * self._run.problem.clock.end
        is_time = self._run.times[-1] >= min(ratio * self._sampled_time, self._sampled_time + gap)
        return is_time or self._cells() < _NARROWING * self._narrowest or self._has_work_doubled

    def _is_evaluation_due(self) -> bool:
        """When a pass costs a tenth of the steps since the last one; and early, if the run might be abandoned."""
        run = self._run
        is_cheap = run.basis.psi.getSize() * (run.steps - self._evaluated_steps) >= _PASS_POINTS * run.steps
        return is_cheap or not self.reference.is_exact or self._is_near or self._has_work_doubled

    def _decide(self) -> None:
        """An accuracy ends a run at its first excess. Without one, only a moving frame that has lost psi does."""
        run, (_, error) = self._run, self.errors[-1]
        if not error > self.tolerated:
            self._trusted_courant = self._courant
        if self._accuracy:
            if (largest := self.largest[1]) > self.tolerated:
                doubt = ", give or take 15%" * (largest < self._accuracy)
                self.abandoned = f"its error has reached {largest:.2g}{doubt}, and {self._accuracy:g} is asked for"
        elif run.frame.moves and (lost := run.ledger.box_losses[-1]) > _HOPELESS:
            self.abandoned = f"{lost:.0%} of the probability has spread beyond the frame's box"
        elif run.frame.moves and error > (_POOR if self._has_doubled(self._trusted_courant) else _HOPELESS):
            self.abandoned = f"its L2 error has reached {error:.0%}"

    @property
    def _is_near(self) -> bool:
        return bool(self._accuracy) and self.errors[-1][1] > _NEAR_SHARE * self.tolerated

    @property
    def _has_work_doubled(self) -> bool:
        """Since the last evaluation, in a run that might be abandoned. At most half of its work is then wasted."""
        run = self._run
        has_doubled = run.steps >= 2 * self._evaluated_steps or self._has_doubled(self._evaluated_courant)
        return has_doubled and bool(self._accuracy or run.frame.moves)

    def _has_doubled(self, earlier_courant: float) -> bool:
        return self._courant > 2 * earlier_courant + _LEAST_COURANT

    def _with_loss(self, time: float, error: float) -> float:
        """An accuracy does not hold the last traces in an emptied box to a relative error."""
        lost = self.lost_by(time)
        weight = min(1.0, max(0.0, 1 - lost) / LARGE_LOSS) if self._accuracy else 1.0
        return math.sqrt(weight * error**2 + lost * self._run.problem.loss_is_error)

    def _cells(self) -> float:
        return self._run.basis.cells_across(self._run.record.covariance)


def warnings_now(reference: Reference, done: int) -> list[RunWarning]:
    """For a run that has no monitor, about the readings after the first ``done``, which have just acted."""
    run = reference.run
    if not (
        readings := list(
            zip(run.problem.readings.due(done, run.times[-1]), run.outcomes[done:], lost_posterior_shares(run)[done:])
        )
    ):
        return []
    errors = [(run.times[-1], error_now(reference, _SAMPLE_SIZE) or 0.0)]
    return list(about_readings(readings, errors, tolerated_error(run.problem.case.solver.accuracy)))
