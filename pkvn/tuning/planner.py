"""Which design to try next, from the forecasts and from how the earlier ones fared."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkvn import text
from pkvn.case.schema import SPECTRAL, Case
from pkvn.errors import InputError
from pkvn.models.starts import Mixture
from pkvn.space.frame import FrameEnded
from pkvn.tuning.design import Design, design, fits
from pkvn.tuning.outlook import Outlook
from pkvn.tuning.wishes import Means, Wishes

_AIMS = (0.5, 0.7)  # shares of the accuracy: with room for the forecast's error, and if that is out of reach
_FORECAST_SECONDS = 20.0
_PATIENCE, _MODEST, _GENEROUS = 40.0, 6.0, 1.5  # seconds: to reach the end; when that is hopeless; spent freely
_TIMES_THE_START, _LONGEST_UNASKED = 100, 3600.0
_TELLING_SECONDS = 2.0
_PLAIN_AXIS = 12  # points
_MOST_FAILURES = 5
_BEYOND_A_CLUSTER = 1e8  # core seconds


@dataclass(frozen=True)
class Outcome:
    """Of a run, at the time of its largest error."""

    held: bool
    trusted_until: float
    time: float
    error: float
    step_error: float
    lost: float
    roughness: np.ndarray
    """By axis, the share of psi^2 in its shortest waves; or at t = 0, the start's squared error."""
    sweeps: int
    seconds: float
    reached: float
    ending: str | None
    """Why the frame ended, if it did."""


class Planner:
    def __init__(self, case: Case, means: Means) -> None:
        self.wishes, self.means = Wishes(case), means
        self._outlooks: list[Outlook] = []
        self._spent, self._failures = 0.0, 0
        self._is_cut_off = False
        """Whether the case's own bounds cut off more of the start than the accuracy allows."""
        limit = means.seconds
        seconds = _FORECAST_SECONDS if limit is None else max(min(_FORECAST_SECONDS, limit / 4), limit / 50, 2.0)
        for frame in self.wishes.frames:
            try:
                self._outlooks.append(Outlook(self.wishes, frame, seconds))
            except FrameEnded as reason:
                if self.wishes.frames == [frame]:
                    raise InputError(
                        f"the frame cannot begin: {reason}; narrow the start, or correct the model."
                    ) from None
        self._floor = self._smallest()

    def best(self) -> Design:
        """The cheapest that should reach the end; or else the one that gets furthest in a modest time."""
        accuracy = self.wishes.accuracy
        for share in _AIMS:
            found = [each for each in self._to_the_end(share * accuracy) if self._is_affordable(each, self._patience)]
            if found:
                return self._generous(min(found, key=self._expected_seconds))
        seconds = min(self._patience, max(_MODEST, 4 * self._start_seconds(self._floor)))
        partial = (self._furthest(outlook, _AIMS[0] * accuracy, seconds) for outlook in self._outlooks)
        return max(filter(None, partial), key=lambda each: (each.reach, -each.seconds), default=self._floor)

    def horizon(self, found: Design) -> float:
        """How far to run a design that holds for longer than was forecast, before that costs too much."""
        is_free = found.reach >= self.wishes.end or self.wishes.shape
        return math.inf if is_free else found.reach * max(1.25, self._patience / found.seconds)

    def rehearsal(self, final: Design) -> Design | None:
        """A coarse run that tests the forecast and the step, for a small part of the cost."""
        if self.wishes.shape or final.outlook.is_tried:
            return None
        found = self._furthest(final.outlook, min(0.12, 4 * final.aim), final.seconds / 4)
        return found if found and found.reach > final.reach / 8 else None

    def learn(self, tried: Design, outcome: Outcome, is_rehearsal: bool = False) -> None:
        outlook, accuracy = tried.outlook, self.wishes.accuracy
        self._spent += tried.seconds * min(1.0, outcome.reached / (tried.reach or 1))
        self._failures += not is_rehearsal
        outlook.is_tried = True
        if outcome.reached >= 0.9 * tried.reach > 0 and tried.partition.engine == "stencil":
            work = outcome.sweeps / tried.sweeps
            outlook.work *= float(np.clip(work, 0.3, 4))
            if outcome.seconds > _TELLING_SECONDS:  # a faster machine changes no choice
                outlook.slowness *= float(np.clip(outcome.seconds / (work * tried.seconds), 1, 4))
        if outcome.ending and outcome.error < accuracy:
            outlook.times = [time for time in outlook.times if time <= outcome.reached]
            outlook.ending = outcome.ending
            return
        at_the_end = (
            outcome.step_error * max(1.0, self.wishes.end * outlook.reaches_the_end / (outcome.time or 1)) ** 0.5
        )
        factor = (0.15 * accuracy / max(at_the_end, 1e-12)) ** 0.25
        outlook.longest_step = tried.step * float(np.clip(factor, 0.25, 2.0 if is_rehearsal else 1.0))
        if outcome.step_error > 0.7 * outcome.error:
            return
        foreseen = outlook.error(tried.box, outlook.forecast.index(outcome.time))
        excess = math.sqrt(outcome.error**2 - outcome.step_error**2) / max(foreseen, 1e-9)
        if is_rehearsal and outcome.held:
            outlook.excess = float(np.clip(excess, 0.7 if outcome.reached >= self.wishes.end else 1.0, 2.0))
            return
        is_blind = excess > 3 * outlook.excess
        outlook.excess = float(np.clip(excess, 1.3 * outlook.excess, 2 * outlook.excess))
        rough = outcome.roughness >= outcome.roughness.max() / 4
        growth = min(1.6 if is_blind else 1.15, (3 if is_blind else 1.5) ** (1 / rough.sum()))
        if not outcome.time:  # a jump's squared error falls only as the cells' width does
            growth = float(np.clip((outcome.error / tried.aim) ** 2, 1.5, 64 ** (1 / rough.sum())))
        outlook.finer[rough] *= growth
        if outcome.lost > max(outcome.error**2 / 2, 4 * outcome.roughness.sum()):
            outlook.wider *= 1.15

    def another(self, failed: Design, outcome: Outcome) -> Design | None:
        """The next to try, if it promises enough."""
        is_placed = failed.outlook.is_placed and not outcome.time
        if is_placed and outcome.lost > max(outcome.roughness.sum(), self.wishes.accuracy**2 / 2):
            self._is_cut_off = True
            return None
        if outcome.reached > self.horizon(failed):
            return None
        self.learn(failed, outcome)
        found = self.best()
        if self._failures >= _MOST_FAILURES or found.choices == failed.choices:
            return None
        return found if found.reach >= self.wishes.end or found.reach > 1.5 * outcome.trusted_until else None

    def shortfall(self) -> str | None:
        """What it would take to reach the end; None if points and time are not what was lacking."""
        wishes, means = self.wishes, self.means
        if self._is_cut_off:
            return None
        goal = f"reaching t = {wishes.end:g} with an error of {wishes.accuracy:g}"
        if wishes.shape:
            return f"{goal} takes more points than the case sets; remove grid.points, and they will be chosen."
        found = min(self._to_the_end(_AIMS[0] * wishes.accuracy), key=lambda each: each.seconds, default=None)
        if found is None or found.seconds * means.ranks > _BEYOND_A_CLUSTER:
            ending = next((outlook.ending for outlook in self._outlooks if outlook.ending and not found), None)
            why = ending or "the density becomes finer than any grid that can be stored or stepped"
            return f"{goal} is beyond a grid, as {why}. For later times, sampling trajectories is the tool."
        needs = f"{goal} would take about {text.product(found.box.shape)} points, "
        needs += f"{text.size(found.bytes_per_rank * means.ranks)} and {text.duration(found.seconds)} on "
        needs += "one rank" if means.ranks == 1 else f"{means.ranks} ranks"
        if not fits(found, means):
            return f"{needs}, which is more memory than there is; use more nodes, or sample trajectories instead."
        if found.seconds < (means.seconds or _PATIENCE) / 8:
            return None
        if found.seconds > 2 * _LONGEST_UNASKED:
            return f"{needs}; use more ranks and allow the time with --walltime, or sample trajectories instead."
        return f"{needs}; to allow that, give --walltime {math.ceil(max(3 * found.seconds, 3 * _PATIENCE) / 60)}m."

    def _start_seconds(self, floor: Design) -> float:
        """Of a short run on a grid that only holds a smooth start, which grows with the number of modes."""
        return 3e-7 * min(floor.box.points, _PLAIN_AXIS**self.wishes.modes) * self.wishes.modes / self.means.ranks

    def _unasked(self, floor: Design) -> float:
        return max(_PATIENCE, min(_TIMES_THE_START * self._start_seconds(floor), _LONGEST_UNASKED))

    @property
    def _patience(self) -> float:
        if self.means.seconds is not None:
            return 0.6 * self.means.seconds - self._spent
        allowed = self._unasked(self._floor)
        return min(allowed, 1.5 * allowed - self._spent)

    def _expected_seconds(self, found: Design) -> float:
        """A frame that has not been tried has its own surprises to come."""
        return found.seconds * (1 if found.outlook.is_tried else 3)

    def _is_affordable(self, found: Design, seconds: float) -> bool:
        """Points that the case sets are run whatever they cost."""
        return bool(self.wishes.shape) or (found.seconds <= seconds and fits(found, self.means))

    def _designs(self, outlook: Outlook, upto: int, aim: float) -> Iterator[Design]:
        """A finite order is looked at only where an axis is long enough for it to pay."""
        if self.wishes.order:
            yield from filter(None, [design(outlook, upto, aim, self.wishes.order, self.means)])
            return
        if found := design(outlook, upto, aim, SPECTRAL, self.means):
            yield found
        if not found or max(found.box.shape) > 32:
            shortest = min(found.box.shape if found else self.wishes.shape or [13])
            order = 12 if shortest > 12 else 8 if shortest > 8 else 4
            yield from filter(None, [design(outlook, upto, aim, order, self.means)])

    def _to_the_end(self, aim: float) -> Iterator[Design]:
        for outlook in self._outlooks:
            if outlook.reaches_the_end:
                yield from self._designs(outlook, len(outlook.times) - 1, aim)

    def _furthest(self, outlook: Outlook, aim: float, seconds: float) -> Design | None:
        low, high, best = 1, len(outlook.times), None
        upto = high - 1
        while low < high:
            found = [each for each in self._designs(outlook, upto, aim) if self._is_affordable(each, seconds)]
            if found := [each for each in found if not self.wishes.shape or outlook.error(each.box, upto) < 2 * aim]:
                best, low = min(found, key=lambda each: each.seconds), upto + 1
            else:
                high = upto
            upto = (low + high) // 2
        return best

    def _smallest(self) -> Design:
        """The grid that holds the start for the forecast's first moment. If that is too much, so is every other."""
        wishes, aim = self.wishes, _AIMS[-1] * self.wishes.accuracy
        found = [each for o in self._outlooks for each in self._designs(o, min(1, len(o.times) - 1), aim)]
        if not found:
            raise InputError(
                f"no grid with the case's own settings holds its start on {self.means.ranks} ranks, with a field that "
                "is finite at every node; remove keys from [grid], use fewer ranks, or correct the model."
            )
        smallest = min(found, key=lambda each: (not fits(each, self.means), each.seconds))
        allowed = max(self._unasked(smallest), self.means.seconds or 0)
        if not self._is_affordable(smallest, allowed if smallest.reach >= wishes.end else max(allowed / 8, _MODEST)):
            moving_ends = isinstance(wishes.start, Mixture) and set(wishes.start.parts[0].flat) - set(wishes.flat)
            raise InputError(
                f"an error of {wishes.accuracy:g} takes {text.product(smallest.box.shape)} points for the start alone, "
                f"and {text.size(smallest.bytes_per_rank * self.means.ranks)}, which is more than this job can hold or "
                + ("step; its uniform ends are jumps, so make it smooth" if moving_ends else "step; use more nodes")
                + ", ask for less, or sample trajectories instead."
            )
        return smallest

    def _generous(self, needed: Design) -> Design:
        """A finer grid where that costs next to nothing, or where a rare region needs one."""
        outlook, aims = needed.outlook, [(needed.aim / finer, _GENEROUS) for finer in (50, 10, 3)]
        if (chance := self._rarest_region()) < 1:
            rare = max(1e-7, math.sqrt(chance * self.wishes.accuracy) / 8)
            aims += [(rare / 4, _GENEROUS), (rare, min(self._patience, max(_MODEST, 4 * needed.seconds)))]
        for aim, seconds in sorted(each for each in aims if each[0] < needed.aim):
            allowed = min(self._patience, max(seconds, 1.1 * needed.seconds))
            found = [each for each in self._designs(outlook, needed.upto, aim) if self._is_affordable(each, allowed)]
            if found:
                return min(found, key=lambda each: each.seconds)
        return needed

    def _rarest_region(self) -> float:
        """Its probability at the end, by the pilot, among those that the pilot reaches."""
        forecast = max((outlook.forecast for outlook in self._outlooks), key=lambda each: each.times[-1])
        chances = (
            forecast.weights @ np.broadcast_to(region(forecast.points, self.wishes.end), forecast.weights.shape)
            for region in self.wishes.regions.values()
        )
        return float(min((chance for chance in chances if chance > 0), default=1.0))
