"""From the evidence about a finished run to its warnings. Each names one cause, and one change."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pkvn.problem.definition import Problem
from pkvn.problem.record import LARGE_LOSS, NOTHING_LEFT, Record
from pkvn.trust import remedies
from pkvn.trust.audit import Check, audit
from pkvn.trust.before import ROUGH_START
from pkvn.trust.fates import Fates

_NOTICED_WRAP, _LEAST_LEAK = 1e-3, 1e-9
_LOOSE_REGION = 0.05
_AIM_OF_STEP = 0.005


@dataclass(frozen=True)
class Evidence:
    record: Record
    tolerated: float
    """The L2 error beyond which a run is not trusted."""
    worst: tuple[float, float]
    """The time of the largest L2 error, and that error."""
    final_error: float
    start_error: float
    step_error: float
    trusted_until: float
    region_errors: dict[str, tuple[float, float]]
    """What the edges cause, and what psi's own error does."""


class Verdict:
    def __init__(self, problem: Problem, evidence: Evidence, fates: Fates, tick: Callable[[], object]) -> None:
        self._problem, self._evidence, self._fates, self._tick = problem, evidence, fates, tick
        record, absorbing = evidence.record, (problem.box.layers > 0) | (problem.first_pose is not None)
        self._checks = audit(problem, record, fates) if fates.weights.any() else {}
        self._loss = self._checks.pop("p_lost", Check("p_lost", record.p_lost, 0, record.p_lost, 0, 1))
        if record.p_ret <= NOTHING_LEFT:
            self._checks = {label: check for label, check in self._checks.items() if label.startswith("region")}
        if accuracy := problem.case.solver.accuracy:  # which says how little is of no interest
            self._checks = {
                key: check for key, check in self._checks.items() if max(check.shift, check.fault) > accuracy
            }
        self._negligible = (accuracy or 0.0) ** 2 / 4
        self._wrapped = (fates.exits & ~absorbing[:, None]) @ fates.weights
        self._left = fates.share((fates.exits & absorbing[:, None]).any(axis=0))
        self._shifted = max(self._checks.values(), key=lambda check: check.shift, default=None)
        self._shifted = self._shifted if self._shifted and self._shifted.shift else None
        self.region_errors = {name: self._region_error(name) for name in problem.regions}

    def warnings(self) -> list[str]:
        wraps = self._wrapping()
        found = [*wraps, None if wraps and self._wrapped.sum() > self._left else self._loss_matters()]
        # What wraps where the field does not repeat is an error of psi too, and needs no second cause.
        astray = self._wrapped[~self._problem.angles].sum()
        is_explained = wraps and astray > self._evidence.worst[1] ** 2 / 16
        if not (is_explained or (found[-1] and remedies.absorbed_angles(self._problem, self._fates).any())):
            found.append(self._inaccuracy())
        return [warning for warning in (*found, *self._empty_regions()) if warning]

    def _region_error(self, name: str) -> float:
        record, check = self._evidence.record, self._checks.get(f"region {name}")
        own = math.hypot(*self._evidence.region_errors.get(name, (0.0, 0.0)))
        if check and math.isfinite(check.free + check.boxed):
            own = max(own, check.excess if check.fault else 0.0) + abs(check.free - check.boxed)
        return own if record.regions[name] else max(own, record.p_lost)

    def _wrapping(self) -> list[str]:
        problem, names, found = self._problem, np.array(self._problem.field.names), []
        matters = self._shifted is not None and self._wrapped.sum() > self._loss.boxed
        wraps = self._wrapped > (
            0.1 * self._wrapped.max() if matters and self._wrapped.max() < _NOTICED_WRAP else _NOTICED_WRAP
        )
        if not wraps.any():
            return []
        angles = wraps & remedies.seeming_angles(problem)
        for axes in (wraps & ~angles, angles):
            if axes.any():
                share = self._fates.share(self._fates.exits[axes].any(axis=0))
                words = f"{_percent(share)} of the probability wraps round the box along {', '.join(names[axes])}"
                if axes is angles:
                    found.append(
                        f"{words}, whose moments are not an angle's; if it is one, {remedies.declare(problem, axes)}."
                    )
                else:
                    change = remedies.widen(problem, self._fates, self._tail()) or remedies.absorb(problem, axes)
                    found.append(f"{words}, which has no layer and is not in grid.periodic; {change}.")
        return found

    def _loss_matters(self) -> str | None:
        lost, shifted = self._evidence.record.p_lost, self._shifted
        ran_away = self._fates.share(np.isinf(self._fates.points[0]) & self._fates.began_inside)
        is_cut_short = self._evidence.trusted_until < self._evidence.record.time
        ends_trust = self._problem.loss_is_error and is_cut_short and lost > self._evidence.tolerated**2 / 4
        if lost > LARGE_LOSS and not self._is_loss_spurious():
            words = f"P_lost is {lost:.1%}, and the moments describe only what stayed in the box"
            if self._problem.case.solver.accuracy and not self._problem.loss_is_error:
                depth = (self._problem.box.layers / self._problem.box.shape).max()
                words += f" (the layer absorbs from {depth:.1%} of its width inside a bound, whatever the accuracy)"
        elif shifted:
            is_cut = self._loss.boxed < self._fates.share(~self._fates.began_inside) / 10
            words = "with what the bounds cut off" if is_cut else f"P_lost is only {lost:.2g}, but with what was lost"
            words += f", {shifted} would be about {shifted.free:.3g}, not {shifted.grid:.3g}"
        elif ran_away > max(1e-6, self._negligible) or ends_trust:
            words = f"P_lost is {lost:.2g}, and the moments describe only what stayed in the box"
        else:
            return None
        if self._problem.first_pose:  # its box grows with its points
            evidence = self._evidence
            return (
                None if evidence.worst[1] > evidence.tolerated else f"{words}; {self._refine(math.sqrt(self._tail()))}."
            )
        return f"{words}{remedies.keep(self._problem, self._fates, self._tail())}."

    def _is_loss_spurious(self) -> bool:
        return self._loss.grid > max(LARGE_LOSS, 2 * self._loss.boxed + 4 * self._loss.noise)

    def _tail(self) -> float:
        """How little may still be lost for every number to come right."""
        chances = [check.free for label, check in self._checks.items() if label.startswith("region") and check.shift]
        return max(1e-14, min([1e-5, *(1e-3 * chance for chance in (*chances, self._loss.boxed) if chance)]))

    def _inaccuracy(self) -> str | None:
        problem, evidence, loss = self._problem, self._evidence, self._loss
        (when, error), p_ret = evidence.worst, evidence.record.p_ret
        is_large = error > evidence.tolerated
        missing = loss.boxed - loss.grid
        wrong = max(self._checks.values(), key=lambda check: check.fault, default=None)
        wrong = wrong if wrong and wrong.fault else None
        if evidence.final_error > evidence.tolerated >= 5 * evidence.final_error * math.sqrt(p_ret):
            return f"so little is left in the box that {evidence.final_error:.0%} of psi is error; trust P_lost only."
        if not problem.first_pose and self._left > max(_LEAST_LEAK, self._negligible, loss.boxed / 4) and missing > 0:
            spoils = (is_large or wrong is not None) and missing > evidence.final_error**2 * p_ret / 4
            if spoils or loss.fault > 0.1:
                return (
                    f"the layer leaks: about {_percent(missing)} of the probability steps over it or is reflected, "
                    f"and is missing from P_lost; {remedies.stop_leak(problem, self._fates)}."
                )
        loose, aim = self._loosest_region(), math.inf
        if is_large:
            symptom, aim = f"its L2 error is about {_percent(error)}", evidence.tolerated / 2
            symptom += f" at t = {when:.4g}" * bool(
                error > 1.5 * evidence.final_error or evidence.final_error <= evidence.tolerated
            )
        elif wrong:
            symptom, aim = (
                f"{wrong} is {wrong.grid:.3g}, where trajectories give {wrong.boxed:.3g}",
                error * 0.01 / wrong.fault,
            )
        elif loose:
            name, share, by_edges = loose
            symptom, aim = f"P({name}) may be {share:.0%} off", error * 0.02 / share
            if by_edges:
                axes = np.isin(np.arange(problem.box.modes), list(problem.regions[name].axes))
                factors = 1 + (axes | (problem.first_pose is not None)) * min(1.0, 64 ** (1 / axes.sum()) - 1)
                return (
                    f"{symptom}, as the cells are too wide for its edges; {remedies.resolve_start(problem, factors)}."
                )
        elif self._is_loss_spurious():
            symptom, aim = f"its ripples make a P_lost of {loss.grid:.1%}", error / 3
        else:
            return None
        if evidence.start_error > max(min(ROUGH_START, evidence.tolerated), error / math.sqrt(2)):
            return f"psi has been wrong from the start, as said above: {symptom}."
        if evidence.step_error > error / math.sqrt(2):
            shorter = problem.clock.step * min(0.5, (min(aim, _AIM_OF_STEP) / evidence.step_error) ** 0.25)
            change = remedies.setting("time.step", float(f"{shorter:.1g}"))
            return f"the step is too long for how fast the field changes, and psi suffers: {symptom}; {change}."
        bent = ", as the density is bent into a shape that the frame cannot straighten" * bool(
            is_large and bool(problem.first_pose)
        )
        return f"psi is under-resolved: {symptom}{bent}; {self._refine(aim)}."

    def _loosest_region(self) -> tuple[str, float, bool] | None:
        """Its name, its relative error, and whether that is mostly its edges'."""
        found = [
            (name, min(1.0, math.hypot(*parts) / chance), parts[0] > parts[1])
            for name, parts in self._evidence.region_errors.items()
            if (chance := max(self._evidence.record.regions[name], math.hypot(*parts)))
        ]
        loose = max(_LOOSE_REGION, self._problem.case.solver.accuracy or 0)
        return max((each for each in found if each[1] > loose), key=lambda each: each[1], default=None)

    def _empty_regions(self) -> list[str]:
        record = self._evidence.record
        empty = [
            name
            for name, chance in record.regions.items()
            if not chance and not (self._shifted and self._shifted.label == f"region {name}")
        ]
        words = "no probability on the grid lies in {}, so that is unknown rather than 0; it is at most about {:.1g}."
        bound = max((self.region_errors[name] for name in empty), default=0.0)
        return [words.format(", ".join(f"regions.{name}" for name in empty[:5]), max(bound, 1e-15))] * bool(empty)

    def _refine(self, aim: float) -> str:
        evidence = self._evidence
        trusted = evidence.trusted_until * (evidence.trusted_until < self._problem.clock.end)
        return remedies.refine(self._problem, evidence.worst[1], max(aim, 1e-4), trusted, self._tick)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"
