"""The warnings about an answer from trajectories, and the time up to which it can be trusted."""

import math
from collections.abc import Iterator

import numpy as np

from pkvn.accuracy.diagnosis.advice import setting
from pkvn.accuracy.paths import FEWEST_EFFECTIVE
from pkvn.errors import RunWarning
from pkvn.models.initial import bounds_of
from pkvn.models.starts import Mixture
from pkvn.problem.quantiles import LEVELS
from pkvn.problem.record import LARGE_LOSS
from pkvn.sampling.answer import Answer

_SHIFTED = 0.01  # of a variable's scale, by the error of the steps
_LOOSE = 0.03  # of a deviation or of an observable's size: a standard error that only a few far paths can cause
_GAUSSIAN_MARGIN = 5.0  # times the error that a Gaussian's deviation would have
_RARE_PATHS = 10  # in a region, which give its probability to a third


def trusted_rows(answer: Answer) -> int:
    """How many of the first times."""
    is_bad = (
        _has_few(answer) | (answer.pilot.shares > _SHIFTED) | (answer.times > answer.pilot.schedule.too_coarse_from)
    )
    is_bad |= answer.tallies.lost[:, 1] > LARGE_LOSS * answer.tallies.samples
    return int(np.argmax(is_bad)) if is_bad.any() else len(is_bad)


def warnings_about(answer: Answer) -> Iterator[RunWarning]:
    checks = _about_lost_paths, _about_weights, _about_steps, _about_tails, _about_questions, _about_the_box
    for check in checks:
        yield from check(answer)
    if (rows := trusted_rows(answer)) < len(answer.times):
        until = answer.problem.time.shown(answer.times[rows - 1], 4)
        yield RunWarning(
            f"trust these results only up to {until}." if rows > 1 else "trust none of these results.", code="untrusted"
        )


def _has_few(answer: Answer) -> np.ndarray:
    return np.asarray(answer.effective < min(FEWEST_EFFECTIVE, answer.tallies.samples / 4))


def _first_time(answer: Answer, where: np.ndarray) -> str:
    return answer.problem.time.shown(answer.times[np.argmax(where)], 4)


def _about_lost_paths(answer: Answer) -> Iterator[RunWarning]:
    fates = "blow up, or leave the region where the model is defined", "need more steps than can be taken"
    counted = "They count as P_lost" + " until a reading rules them out" * bool(answer.problem.readings)
    for counts, fate in zip(answer.tallies.lost.T, fates):
        if counts[-1]:
            yield RunWarning(
                f"{counts[-1]:,} of the {answer.tallies.samples:,} paths {fate}, the first by "
                f"{_first_time(answer, counts > 0)}. {counted}, and the moments describe only the others.",
                code="paths-lost",
            )


def _about_weights(answer: Answer) -> Iterator[RunWarning]:
    if not (few := _has_few(answer)).any():
        return
    samples, fewest, since = answer.tallies.samples, answer.effective.min(), _first_time(answer, few)
    is_start = few[0] and not answer.problem.readings.count(0.0)
    cause, instead = (
        ("initial.density leaves", "tighten initial.bounds")
        if is_start
        else ("the readings leave", "check them, use a grid")
    )
    wanted = 2 ** math.ceil(math.log2(4 * FEWEST_EFFECTIVE * samples / max(fewest, 0.1)))
    left = f"the weight on as few as {fewest:.0f} of the {samples:,} paths" if fewest else "no path with any weight"
    yield RunWarning(
        f"from {since}, {cause} {left}, so the numbers and their errors mean little; {instead}, "
        f"or try --samples {wanted}.",
        code="few-paths",
    )


def _about_steps(answer: Answer) -> Iterator[RunWarning]:
    schedule = answer.pilot.schedule
    if (shifted := answer.pilot.shares > _SHIFTED).any():
        yield RunWarning(
            f"from {_first_time(answer, shifted)}, even the finest steps move the paths by more than they differ, as "
            "chaos does to a start that is known too exactly; give the start its true uncertainty, or lower time.end.",
            code="inexact-steps",
        )
    if answer.problem.field.is_ito:
        yield RunWarning(
            "paths reach the zero of a root in the noise, so they take steps of first order, whose bias is not in the "
            "errors. They overshoot that zero a little, so trust no quantile or region's edge close to it.",
            code="inexact-steps",
        )
    if (coarse := answer.times > schedule.too_coarse_from).any():
        shorter = float(f"{np.diff(answer.times).max() / 10:.1g}")
        yield RunWarning(
            f"from {_first_time(answer, coarse)}, the model is too stiff for the substeps that its noise gets, which "
            f"biases the spread; {setting('time.step', shorter)}.",
            code="step-too-long",
        )


def _about_tails(answer: Answer) -> Iterator[RunWarning]:
    problem, names = answer.problem, answer.problem.field.names
    others = problem.start.parts[0].others if isinstance(problem.start, Mixture) else {}
    heavy = [names[mode] for mode, other in others.items() if not other.has_variance]
    least = max(_LOOSE, _GAUSSIAN_MARGIN / max(1.0, 2 * answer.effective[-1]) ** 0.5)
    for label, each in answer.estimates.items():
        kind, _, name = label.partition(" ")
        is_angle = kind == "std" and problem.periodic[names.index(name)]
        if kind in ("std", "observable") and not is_angle and each.error[-1] > least * each.scale[-1] > 0:
            heavy.append(name if kind == "std" else f"<{name}>")
    if heavy:
        yield RunWarning(
            f"a few far paths carry the moments of {', '.join(list(dict.fromkeys(heavy))[:5])}, "
            "so their errors are too small; use the quantiles and the regions.",
            code="heavy-tails",
        )


def _about_questions(answer: Answer) -> Iterator[RunWarning]:
    problem, series, effective = answer.problem, answer.series, answer.effective[-1]
    for name, chance in zip(problem.regions, series["regions"][-1]):
        if not chance:
            message = f"no path ends in regions.{name}, so its probability is unknown rather than 0; "
            yield RunWarning(
                f"{message}it is below {answer.upper_bound[-1]:.2g}, with 95% confidence.", code="region-empty"
            )
        elif chance * effective < _RARE_PATHS < effective / 10:
            message = f"under {_RARE_PATHS} paths end in regions.{name}, so its probability is only rough; "
            yield RunWarning(f"{message}try --samples {16 * answer.tallies.samples}.", code="region-off")
    undefined = [
        name for name, value in zip(problem.observables, series["observables"][-1]) if not math.isfinite(value)
    ]
    if undefined and series["p_ret"][-1] > 0:
        yield RunWarning(
            f"observables.{', '.join(undefined[:5])} has no value, as it is undefined or unbounded on some paths; "
            "limit it there, as in sqrt(max(x, 0)).",
            code="observable-undefined",
        )


def _about_the_box(answer: Answer) -> Iterator[RunWarning]:
    """Bounds that were given by hand may be meant to absorb, which trajectories do not."""
    problem, grid = answer.problem, answer.problem.case.grid
    if grid.frame == "fixed" and not isinstance(grid.bounds, str):
        low, high = bounds_of(grid.bounds, "grid.bounds", problem.field.names).T
        quantiles = answer.quantiles[..., np.searchsorted(LEVELS, [LARGE_LOSS, 1 - LARGE_LOSS])]
        if (
            outside := (((quantiles[..., 0] < low) | (quantiles[..., 1] > high)) & ~problem.periodic).any(axis=1)
        ).any():
            yield RunWarning(
                f"from {_first_time(answer, outside)}, over {LARGE_LOSS:.0%} of the paths are beyond grid.bounds. A "
                "grid would absorb them there, but here they go on and count.",
                code="box-ignored",
            )
