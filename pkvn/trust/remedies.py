"""One change to a case, with its number. Each ends a sentence, as "set KEY = VALUE" in TOML."""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pkvn.models.pilot import tail_edge
from pkvn.problem import placing
from pkvn.problem.definition import Problem
from pkvn.space.fit import rounded_outwards
from pkvn.space.forecast import Forecast
from pkvn.space.frame_fit import absorbing_depth
from pkvn.trust.fates import Fates

_AIM = 0.025  # the L2 error that advice aims at
_MOST_GROWTH, _ALWAYS_AFFORDED = 64, 2e7
_LOOKS = 24
_WIDEST = 30.0  # times the present box


def setting(key: str, value: Any) -> str:
    return f"set {key} = {json.dumps(np.asarray(value).tolist(), ensure_ascii=False)}"


def points_setting(shape: np.ndarray) -> str:
    counts = [math.ceil(points) for points in shape]
    return setting("grid.points", counts[0] if len(set(counts)) == 1 else counts)


def seeming_angles(problem: Problem) -> np.ndarray:
    """The undeclared axes over which the field repeats, and either depends on them or has a full turn's width."""
    box, field = problem.box, problem.field
    turns = np.ptp(box.bounds, axis=1)[:, None] / [math.tau, 360]
    is_felt = np.isin(np.arange(box.modes), [j for f in field.components for j in f.axes if not field.function])
    likely = (is_felt | (np.abs(turns - 1) < 1e-2).any(axis=1)) & ~problem.periodic & (problem.first_pose is None)
    return np.asarray(likely & placing.repeats(field, box.bounds, problem.clock.end) if likely.any() else likely)


def absorbed_angles(problem: Problem, fates: Fates) -> np.ndarray:
    by_axis = (fates.exits & (problem.box.layers > 0)[:, None]) @ fates.weights
    return np.asarray(seeming_angles(problem) & (by_axis > by_axis.max() / 2))


def declare(problem: Problem, angles: np.ndarray) -> str:
    return setting("grid.periodic", np.array(problem.field.names)[angles | problem.periodic])


def widen(problem: Problem, fates: Fates, tail: float) -> str | None:
    """So that no more than ``tail`` passes each bound; None if no box would do."""
    spans = np.array([[tail_edge(along, fates.weights, tail) for along in side] for side in fates.extremes]).T * [-1, 1]
    lines = ~(problem.periodic | seeming_angles(problem))
    if not (np.ptp(spans, axis=1) < _WIDEST * np.ptp(problem.box.bounds, axis=1))[lines].all():
        return None
    if problem.fit_in_place_of_cube is not None:
        return setting("grid.bounds", "fit")
    return hold(problem, np.where(lines[:, None], spans, np.nan))


def keep(problem: Problem, fates: Fates, tail: float) -> str:
    """The rest of a sentence about what the layer absorbs."""
    if (angles := absorbed_angles(problem, fates)).any():
        names = ", ".join(np.array(problem.field.names)[angles])
        return f"; if {names} is an angle, which needs layer = 0, {declare(problem, angles)}"
    change = widen(problem, fates, tail)
    return f"; unless you mean to absorb it, {change}" if change else ", and the rest runs too far for a box to hold it"


def absorb(problem: Problem, axes: np.ndarray) -> str:
    return setting("grid.layer", np.where(axes, np.maximum(1, np.array(problem.box.shape) // 8), problem.box.layers))


def hold(problem: Problem, spans: np.ndarray) -> str | None:
    """Move out those bounds whose layer these spans reach."""
    box, outwards = problem.box, np.array([-1, 1])
    bounds, shares = box.bounds, (box.layers + 1) / np.array(box.shape, dtype=float)
    for _ in range(8):  # the layer grows with the box
        bounds = outwards * np.fmax(
            outwards * box.bounds, outwards * spans + (shares * np.ptp(bounds, axis=1))[:, None]
        )
    if np.array_equal(bounds, box.bounds):
        return None
    return setting(
        "grid.bounds", np.where(bounds == box.bounds, box.bounds, rounded_outwards(bounds, 30 * np.ptp(bounds, axis=1)))
    )


def stop_leak(problem: Problem, fates: Fates) -> str:
    """A crossing must take several steps, and a slow one must meet a gentle slope, or it is reflected."""
    box, left = problem.box, ~np.isnan(fates.crossing)
    cells, weights = np.fmin(fates.crossing[left], 1e3 * max(box.shape)), fates.weights[left]
    fast, usual = (tail_edge(cells, weights, share * weights.sum()) for share in (0.1, 0.5))
    leaks = (by_axis := fates.exits @ fates.weights * (box.layers > 0)) >= 0.1 * by_axis.max()
    thickest, now = min(np.array(box.shape)[leaks]) // 4, int(box.layers[leaks].min())
    if 3 * fast > max(thickest, now):
        return setting("time.step", float(f"{problem.clock.step * min(0.5, now / (3.5 * fast)):.1g}"))
    wanted = min(max(3 * fast, math.sqrt(24 / usual), 2 * now), max(thickest, now + 1))
    layers = np.where(leaks, np.maximum(math.ceil(wanted), box.layers), box.layers)
    return setting("grid.layer", layers[0] if len(set(layers)) == 1 else layers)


def resolve_start(problem: Problem, factors: np.ndarray) -> str:
    """Make the cells narrower by these factors."""
    box, shape = problem.box, np.array(problem.box.shape) * np.maximum(factors, 1) ** (2 if problem.first_pose else 1)
    fitted = problem.fit_in_place_of_cube
    if fitted is not None and (np.ptp(box.bounds, axis=1) / np.ptp(fitted, axis=1)).prod() > 4:
        return setting("grid.bounds", "fit")
    return points_setting(shape)


def refine(problem: Problem, error: float, aim: float, trusted_until: float, tick: Callable[[], object]) -> str:
    """Lower an L2 error that the cells cause, to ``aim`` or to what advice aims at."""
    box, moving, aim = problem.box, problem.first_pose is not None, min(aim, _AIM)
    shape, most = np.array(box.shape, dtype=float), max(_MOST_GROWTH * box.points, _ALWAYS_AFFORDED)
    within = None if moving else np.where(box.layers[:, None] > 0, box.bounds, [-np.inf, np.inf])

    def is_hopeless(found: Forecast) -> bool:
        return moving and math.prod(frame_needs(found, j, found.last, aim**2, 1) for j in range(box.modes)) > most

    forecast = Forecast(problem.field, problem.start, problem.clock.end, moving, is_hopeless, tick, within, _LOOKS)
    last = forecast.last
    foreseen = forecast.errors(last, box.spacing, box.order)
    share = (aim / np.clip(error / (foreseen or 1), 1, 1 if moving else 3)) ** 2 / box.modes
    if moving:
        wanted = [frame_needs(forecast, j, last, share, n, box.order) for j, n in enumerate(box.layers)]
    else:
        fitted = problem.fit_in_place_of_cube
        if (
            fitted is not None
            and forecast.errors(last, np.ptp(fitted, axis=1) / shape, box.order) ** 2 < share * box.modes
        ):
            return "spend the points where the density is: " + setting("grid.bounds", "fit")
        wanted = [
            forecast.points_needed(j, last, width, box.order, share) for j, width in enumerate(box.spacing * shape)
        ]
    if not (np.array(wanted) > 1.1 * shape).any():  # the forecast is blind to kinks and jumps
        wanted = list(shape * min(2.0, _MOST_GROWTH ** (1 / box.modes)))
    finer = np.maximum(wanted, shape)
    is_possible = forecast.times[-1] == problem.clock.end and finer.prod() <= most
    if is_possible and not (box.is_spectral and finer.max() > placing.MAX_SPECTRAL_POINTS):
        worst = int(np.argmax(finer / shape))
        return f"raise grid.points along {problem.field.names[worst]} (now {box.shape[worst]}): {points_setting(finer)}"
    if trusted_until:
        return "no grid near this size holds it to the end: " + setting("time.end", float(f"{trusted_until:.6g}"))
    return "a finer grid will hold it for a while: " + points_setting(shape * min(2.0, _MOST_GROWTH ** (1 / box.modes)))


def frame_needs(
    forecast: Forecast, axis: int, upto: int, squared_error: float, layer: int, order: int | str = "spectral"
) -> float:
    """The points along an axis that share this error between the tails and the cells."""
    span = forecast.span(axis, upto, squared_error / 4)
    if not math.isfinite(width := float(span[1] - span[0])):
        return math.inf
    points, depth = forecast.points_needed(axis, upto, width, order, squared_error / 2), absorbing_depth(layer)
    return points + 2 * depth
