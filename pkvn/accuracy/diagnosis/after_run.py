"""From the evidence about a finished run to its warnings. Each names one cause, and one change."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pkvn.accuracy.diagnosis import advice
from pkvn.accuracy.diagnosis.audit import LOOSE_REGION, Check, audit
from pkvn.accuracy.diagnosis.before_run import ROUGH_START
from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.accuracy.paths import FEWEST_EFFECTIVE
from pkvn.accuracy.tally import STANDARD_ERRORS, Estimate
from pkvn.ensemble.integrator import Poll
from pkvn.errors import RunWarning, WarningCode
from pkvn.problem.definition import Problem
from pkvn.problem.record import LARGE_LOSS, NOTHING_LEFT, Record

_FEWEST_LOST = 30  # of about 8000 trajectories, whose weights differ widely so far out
_NOTICED_WRAP = 1e-3  # of the probability; less is mentioned only if it changes a number
_NOTICED_RUNAWAY = 1e-6
_LEAST_LEAK = 1e-9  # less leaves the box in any run, by rounding
_LEAK = 0.1  # of P_lost, that may be missing from it
_NEARLY_EMPTY = 5.0  # times smaller than is tolerated: the error, against the whole start's norm
_EARLIER = 1.5  # times the final error; a larger one is given with its time
_TARGET = 0.01  # of its scale, to which advice should bring a wrong number
_STEP_TARGET = 0.005  # the L2 error to which advice should bring the steps'
_FINEST_TARGET = 1e-4  # of an L2 error in advice; the forecast sees no further
_ADVISED_TAIL = (1e-14, 1e-5)  # limits on what a box that is advised may lose
_TAIL_SHARE = 1e-3  # of the smallest probability that the loss has spoilt


@dataclass(frozen=True)
class Evidence:
    record: Record
    box_loss: float
    tolerated: float
    """The L2 error beyond which a run is not trusted."""
    worst_time: float
    worst_error: float
    final_error: float
    start_error: float
    step_error: float
    trusted_until: float
    region_errors: dict[str, tuple[float, float]]
    """What the edges cause, and what psi's own error does."""
    degree: int | None = None
    """That a series has reached."""


class _Symptom(NamedTuple):
    words: str
    code: WarningCode
    target: float
    """The L2 error that would cure it."""


class Diagnosis:
    def __init__(self, problem: Problem, evidence: Evidence, exits: BoxExits, poll: Poll) -> None:
        self._problem, self._evidence, self._exits = problem, evidence, exits
        record, lost, accuracy = evidence.record, evidence.box_loss, problem.case.solver.accuracy or 0.0
        can_tell = exits.paths.effective_count > FEWEST_EFFECTIVE if problem.readings else exits.weights.any()
        checks = audit(problem, record, lost, exits) if can_tell else {}
        self._loss = checks.pop("p_lost", Check("p_lost", lost, 0, Estimate(lost, 0, 1)))
        self._checks = {
            label: check
            for label, check in checks.items()
            if (check.is_probability or record.p_ret > NOTHING_LEFT)
            and (not accuracy or max(check.shift, check.fault) > accuracy)  # which says how little is of no interest
        }
        # Where hardly any trajectories are lost, they cannot tell from which region that was.
        is_placed = np.count_nonzero((exits.paths.survival < 0.5) & (exits.weights > 0)) >= _FEWEST_LOST
        self._unplaced_loss = 0.0 if is_placed else min(lost, self._loss.boxed.value + self._loss.boxed.error)
        self._loose_share = max(LOOSE_REGION, accuracy)
        self._negligible = accuracy**2 / 4
        absorbing = (problem.box.layers > 0) | problem.frame.moves
        self._wrapped = (exits.exits & ~absorbing[:, None]) @ exits.weights
        self._left = exits.share((exits.exits & absorbing[:, None]).any(axis=0))
        self._shifted = self._worst_of_each_kind(lambda check: check.shift)
        self._wrong = self._worst_of_each_kind(lambda check: check.fault)
        trusted = (
            evidence.trusted_until
            if evidence.trusted_until < (record.time if problem.case.time.until_steady else problem.clock.end)
            else 0.0
        )

        @cache
        def refine(target: float) -> str:
            error, target = evidence.worst_error, max(target, _FINEST_TARGET)
            if evidence.degree:
                return advice.raise_degree(problem, evidence.degree, error, target, trusted, record.time)
            return advice.refine(problem, error, target, trusted, poll)

        self._refine = refine
        self.region_errors = {name: self._region_error(name, checks.get(f"region {name}")) for name in problem.regions}

    def warnings(self) -> list[RunWarning]:
        wraps = list(self._about_wrapping())
        losses = [] if wraps and self._wrapped.sum() > self._left else list(self._about_loss())
        # What wraps where the field does not repeat is an error of psi too, as is an angle under a layer.
        astray = math.sqrt(self._wrapped[~self._problem.angles].sum())
        is_explained = bool(wraps) and astray > self._evidence.worst_error / 4
        is_explained |= bool(losses and advice.absorbed_angles(self._problem, self._exits).any())
        found = [*wraps, *losses, *(() if is_explained else self._about_psi()), *self._about_empty_regions()]
        found += () if found else self._about_unplaced_loss()
        return [*found, *self._about_undefined_observables()]

    def _about_unplaced_loss(self) -> Iterator[RunWarning]:
        name, probability = min(self._evidence.record.regions.items(), key=lambda each: each[1], default=("", 0))
        if 0 < self._loose_share * probability < self._unplaced_loss:
            message = (
                f"P({name}) is {probability:.3g}, and may lack some of the {self._unplaced_loss:.2g} that was lost; "
            )
            yield RunWarning(f"{message}widen the box, or ask for a finer accuracy.", code="region-shifted-by-loss")

    def _about_undefined_observables(self) -> Iterator[RunWarning]:
        record = self._evidence.record
        names = [f"observables.{name}" for name, value in record.observables.items() if not math.isfinite(value)]
        if names and record.p_ret > NOTHING_LEFT:
            message = (
                f"{', '.join(names[:5])} has no value, as it is undefined or unbounded where the density reaches; "
            )
            yield RunWarning(f"{message}limit it there, as in sqrt(max(x, 0)).", code="observable-undefined")

    def _worst_of_each_kind(self, size: Callable[[Check], float]) -> list[Check]:
        """A moment or an observable, and then a region."""
        kinds = ([check for check in self._checks.values() if check.is_probability == kind] for kind in (False, True))
        return [worst for checks in kinds if checks and size(worst := max(checks, key=size))]

    def _region_error(self, name: str, check: Check | None) -> float:
        """What it has lost counts even where that is too little to warn of."""
        error = math.hypot(*self._evidence.region_errors.get(name, (0, 0)))
        if check and math.isfinite(check.free + check.boxed.value):
            error = max(error, check.boxed.excess(check.grid) if check.fault else 0.0)
            error += max(check.boxed.distance(check.free), self._unplaced_loss)
        return float(error if self._evidence.record.regions[name] else max(error, self._evidence.box_loss))

    def _about_wrapping(self) -> Iterator[RunWarning]:
        problem, exits, most = self._problem, self._exits, self._wrapped.max()
        matters = self._shifted and self._wrapped.sum() > self._loss.boxed.value
        wraps = self._wrapped > (most / 10 if matters and most < _NOTICED_WRAP else _NOTICED_WRAP)
        angles = wraps & advice.seeming_angles(problem) if wraps.any() else wraps

        def words(axes: np.ndarray) -> str:
            share, names = exits.share(exits.exits[axes].any(axis=0)), np.array(problem.field.names)[axes]
            return f"{_percent(share)} of the probability wraps round the box along {', '.join(names)}"

        if (lines := wraps & ~angles).any():
            change = advice.widen(problem, exits, self._tail()) or advice.absorb(problem, lines)
            yield RunWarning(f"{words(lines)}, which has no layer and is not in grid.periodic; {change}.", code="wraps")
        if angles.any():
            message = (
                f"{words(angles)}, whose moments are not an angle's; if it is one, {advice.declare(problem, angles)}."
            )
            yield RunWarning(message, code="undeclared-angle")

    def _about_loss(self) -> Iterator[RunWarning]:
        problem, evidence = self._problem, self._evidence
        if problem.frame.moves and evidence.worst_error > evidence.tolerated:  # its box grows with its points
            return
        if evidence.degree:
            yield from self._about_runaways()
            return
        for words, code in self._effects_of_loss():
            if problem.frame.moves:
                yield RunWarning(f"{words}; {self._refine(math.sqrt(self._tail()))}.", code=code)
            else:
                yield RunWarning(f"{words}{advice.keep(problem, self._exits, self._tail())}.", code=code)

    def _about_runaways(self) -> Iterator[RunWarning]:
        """A series has no edges, and keeps what should have gone to infinity."""
        if (share := self._exits.share(np.isinf(self._exits.points[0]))) > max(_NOTICED_RUNAWAY, self._negligible):
            message = (
                f"{_percent(share)} of the probability runs away to infinity, which Hermite functions cannot show, "
            )
            change = advice.setting("grid.basis", "grid")
            yield RunWarning(
                f"{message}so the true moments are not finite; to count it, {change}.", code="probability-lost"
            )

    def _effects_of_loss(self) -> Iterator[tuple[str, WarningCode]]:
        problem, evidence, exits, lost = self._problem, self._evidence, self._exits, self._evidence.box_loss
        is_large, partial = lost > LARGE_LOSS and not self._is_loss_spurious, "the moments describe only what stayed"
        ran_away = exits.share(np.isinf(exits.points[0]) & exits.began_inside) > max(_NOTICED_RUNAWAY, self._negligible)
        name = "P_lost" if lost == evidence.record.p_lost else "the loss at the edges"
        is_cut_short = evidence.trusted_until < evidence.record.time
        ends_trust = problem.loss_is_error and is_cut_short and lost > evidence.tolerated**2 / 4
        if is_large:
            words = f"{name} is {lost:.1%}, and {partial} in the box"
            if problem.case.solver.accuracy and not problem.loss_is_error:
                depth = (problem.box.layers / problem.box.shape).max()
                words += f" (the layer absorbs from {depth:.1%} of its width inside a bound, whatever the accuracy)"
            yield words, "probability-lost"
        elif (ran_away or ends_trust) and all(check.is_probability for check in self._shifted):
            yield f"{name} is {lost:.2g}, and {partial} in the box", "probability-lost"
        cause = "with what was lost" if is_large else f"{name} is only {lost:.2g}, but with what was lost"
        if self._loss.boxed.value < exits.share(~exits.began_inside) / 10:
            cause = "with what the bounds cut off"
        for check in self._shifted:
            words = f"{cause}, {check} would be about {check.free:.3g}, not {check.grid:.3g}"
            if check.is_probability:
                yield words, "region-shifted-by-loss"
            elif not is_large:
                yield words, "moment-shifted-by-loss"

    @property
    def _is_loss_spurious(self) -> bool:
        expected = self._loss.boxed
        return bool(self._loss.grid > max(LARGE_LOSS, 2 * expected.value + STANDARD_ERRORS * expected.error))

    def _tail(self) -> float:
        """How little may still be lost for every number to come right."""
        spoilt = [check.free for check in self._checks.values() if check.is_probability and check.shift]
        least = min(filter(None, [*spoilt, self._loss.boxed.value]), default=1.0)
        return float(np.clip(_TAIL_SHARE * least, *_ADVISED_TAIL))

    def _about_psi(self) -> Iterator[RunWarning]:
        evidence, final = self._evidence, self._evidence.final_error
        if final > evidence.tolerated >= _NEARLY_EMPTY * final * math.sqrt(evidence.record.p_ret):
            message = f"so little is left in the box that {final:.0%} of psi is error; trust P_lost only."
            yield RunWarning(message, code="box-nearly-empty")
        elif missing := self._leak():
            message = f"the layer leaks: about {_percent(missing)} of the probability steps over it or is reflected, "
            message += f"and is missing from P_lost; {advice.stop_leak(self._problem, self._exits)}."
            yield RunWarning(message, code="layer-leaks")
        else:
            symptoms = list(self._symptoms())
            yield from (self._with_cause(each, min(other.target for other in symptoms)) for each in symptoms)
            if not any(each.code in ("under-resolved", "region-off") for each in symptoms):
                yield from self._about_edges()

    def _leak(self) -> float:
        """The probability that should have been absorbed and was not, if that matters."""
        evidence, loss = self._evidence, self._loss
        missing, is_wrong = loss.boxed.value - loss.grid, evidence.worst_error > evidence.tolerated or self._wrong
        if self._problem.frame.moves or not self._left > max(_LEAST_LEAK, self._negligible, loss.boxed.value / 4):
            return 0.0
        spoils = is_wrong and missing > evidence.final_error**2 * evidence.record.p_ret / 4
        return float(missing) if missing > 0 and (spoils or loss.fault > _LEAK) else 0.0

    def _symptoms(self) -> Iterator[_Symptom]:
        """A large L2 error speaks for every number. Otherwise the worst moment and the worst region are named."""
        evidence, error = self._evidence, self._evidence.worst_error
        if error > evidence.tolerated:
            is_earlier = error > _EARLIER * evidence.final_error or evidence.final_error <= evidence.tolerated
            words = (
                f"its L2 error is about {_percent(error)}"
                + f" at {self._problem.time.shown(evidence.worst_time, 4)}" * int(is_earlier)
            )
            yield _Symptom(words, "under-resolved", evidence.tolerated / 2)
            return
        for check in self._wrong:
            words = f"{check} is {check.grid:.3g}, where trajectories give {check.boxed.value:.3g}"
            yield _Symptom(words, "region-off" if check.is_probability else "moment-off", error * _TARGET / check.fault)
        name, share, by_edges = self._loosest_region()
        if share and not by_edges and not any(check.is_probability for check in self._wrong):
            yield _Symptom(f"P({name}) may be {share:.0%} off", "region-off", error * 2 * _TARGET / share)
        if self._is_loss_spurious and not (self._wrong or share):
            yield _Symptom(f"its ripples make a P_lost of {self._loss.grid:.1%}", "loss-spurious", error / 3)

    def _with_cause(self, symptom: _Symptom, target: float) -> RunWarning:
        """A part of the error is its cause if it is over half of its square."""
        problem, evidence, half = self._problem, self._evidence, self._evidence.worst_error / math.sqrt(2)
        is_whole = symptom.code == "under-resolved"
        if evidence.start_error > max(min(ROUGH_START, evidence.tolerated), half):
            message = f"psi has been wrong from the start, as said above: {symptom.words}."
            return RunWarning(message, code="wrong-from-start" if is_whole else symptom.code)
        if (jump := problem.field.jump) and jump.is_felt_by(evidence.record.time):
            return RunWarning(f"psi suffers from the jump of {jump.variable}': {symptom.words}.", code=symptom.code)
        if evidence.step_error > half:
            change = advice.shorten_step(problem, evidence.step_error, min(target, _STEP_TARGET))
            message = (
                f"the step is too long for how fast the field changes, and psi suffers: {symptom.words}; {change}."
            )
            return RunWarning(message, code="step-too-long" if is_whole else symptom.code)
        shape = "too far from a Gaussian" if evidence.degree else "into a shape that the frame cannot straighten"
        bent = f", as the density is bent {shape}" * (is_whole and problem.frame.moves)
        return RunWarning(f"psi is under-resolved: {symptom.words}{bent}; {self._refine(target)}.", code=symptom.code)

    def _loosest_region(self) -> tuple[str, float, bool]:
        """Its name; its relative error, or 0 if none is large; and whether that is mostly its edges'."""
        loose, found = self._loose_share, [("", 0.0, False)]
        for name, (of_edges, of_psi) in self._evidence.region_errors.items():
            if (error := math.hypot(of_edges, of_psi)) > loose * (probability := self._evidence.record.regions[name]):
                found.append((name, error / max(probability, error), of_edges > of_psi))
        return max(found, key=lambda each: each[1])

    def _about_edges(self) -> Iterator[RunWarning]:
        name, share, by_edges = self._loosest_region()
        if by_edges and self._evidence.degree:
            message = f"P({name}) may be {share:.0%} off, as few of the points that it is summed over lie in it; "
            yield RunWarning(f"{message}make it larger, or let it depend on fewer variables.", code="region-off")
        elif by_edges:
            change = advice.resolve_edges(self._problem, self._problem.regions[name])
            message = f"P({name}) may be {share:.0%} off, as the cells are too wide for its edges; {change}."
            yield RunWarning(message, code="region-off")

    def _about_empty_regions(self) -> Iterator[RunWarning]:
        """One that lies beyond a uniform parameter's range is known to be empty."""
        told = [check.label for check in self._shifted]
        problem, regions = self._problem, self._evidence.record.regions
        told += [
            f"region {name}"
            for name, f in problem.regions.items()
            if f.axes and f.axes <= problem.box.uniform_axes.keys()
        ]
        if empty := [name for name, chance in regions.items() if not chance and f"region {name}" not in told]:
            names = ", ".join(f"regions.{name}" for name in empty[:5])
            bound = max(1e-15, *(self.region_errors[name] for name in empty))
            message = f"none of the computed probability lies in {names}, so that is unknown rather than 0; "
            yield RunWarning(f"{message}it is at most about {bound:.1g}.", code="region-empty")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"
