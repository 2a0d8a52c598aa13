"""One change to a case, with its number. Each ends a sentence, as "set KEY = VALUE" in TOML."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.case.schema import MOST_DEGREE, SPECTRAL
from pkvn.ensemble.integrator import Poll
from pkvn.ensemble.sampling import upper_quantile
from pkvn.hermite import cost
from pkvn.hermite.truncation import degree_for, distance_of
from pkvn.models.expression import Node
from pkvn.problem import placing, sizing
from pkvn.problem.definition import Problem
from pkvn.problem.derivative import Derivative, derivative_of
from pkvn.problem.forecast import Forecast
from pkvn.problem.particle_forecast import forecast_of
from pkvn.problem.sizing import OUTWARDS

SMOOTH_THE_JUMP = (
    "smooth it, with tanh(s / w) for sign(s) and (1 + tanh(s / w)) / 2 for heaviside(s) or (s > 0), where w is a "
    "fraction of the density's width"
)
_TARGET = 0.025  # the L2 error that advice aims at: half of what is tolerated
_MOST_GROWTH = 64  # of the points; a user would not take advice that costs more
_ALWAYS_AFFORDED = 2e7  # points, which a laptop holds
_MOST_CORRECTION = 3.0  # of the forecast by the run's error; beyond it, the forecast has missed the cause
_TIMES = 24  # of a forecast, which need only be rough
_WIDEST = 30.0  # times the present box
_WASTEFUL_CUBE = 4.0  # times the volume of the fitted box
_STEPS_IN_LAYER = 3  # that the fastest tenth should take to cross it
_GENTLE = 24.0  # a layer reflects little once its cells, squared, times the cells crossed in a step reach this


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
    likely = (is_felt | (np.abs(turns - 1) < 1e-2).any(axis=1)) & ~problem.periodic & (not problem.frame.moves)
    return np.asarray(likely & placing.repeats(field, box.bounds, problem.clock.end) if likely.any() else likely)


def absorbed_angles(problem: Problem, exits: BoxExits) -> np.ndarray:
    by_axis = (exits.exits & (problem.box.layers > 0)[:, None]) @ exits.weights
    return np.asarray(seeming_angles(problem) & (by_axis > by_axis.max() / 2))


def declare(problem: Problem, angles: np.ndarray) -> str:
    return setting("grid.periodic", np.array(problem.field.names)[angles | problem.periodic])


def widen(problem: Problem, exits: BoxExits, tail: float) -> str | None:
    """So that no more than ``tail`` passes each bound; None if no box would do."""
    spans = (
        np.array([[upper_quantile(along, exits.weights, tail) for along in side] for side in exits.extremes]).T
        * OUTWARDS
    )
    lines = ~(problem.periodic | seeming_angles(problem))
    if not (np.ptp(spans, axis=1) < _WIDEST * np.ptp(problem.box.bounds, axis=1))[lines].all():
        return None
    if problem.fit_in_place_of_cube is not None:
        return setting("grid.bounds", "fit")
    return hold(problem, np.where(lines[:, None], spans, np.nan))


def keep(problem: Problem, exits: BoxExits, tail: float) -> str:
    """The rest of a sentence about what the layer absorbs."""
    if (angles := absorbed_angles(problem, exits)).any():
        names = ", ".join(np.array(problem.field.names)[angles])
        return f"; if {names} is an angle, which needs layer = 0, {declare(problem, angles)}"
    change = widen(problem, exits, tail)
    return f"; unless you mean to absorb it, {change}" if change else ", and the rest runs too far for a box to hold it"


def absorb(problem: Problem, axes: np.ndarray) -> str:
    return setting("grid.layer", np.where(axes, np.maximum(1, np.array(problem.box.shape) // 8), problem.box.layers))


def hold(problem: Problem, spans: np.ndarray) -> str | None:
    """Move out those bounds whose layer these spans reach."""
    box = problem.box
    bounds, shares = box.bounds, ((box.layers + 1) / np.array(box.shape, dtype=float))[:, None]
    for _ in range(8):  # the layer grows with the box
        bounds = OUTWARDS * np.fmax(OUTWARDS * box.bounds, OUTWARDS * spans + shares * np.diff(bounds))
    if np.array_equal(bounds, box.bounds):
        return None
    rounded = sizing.rounded_outwards(bounds, 30 * np.ptp(bounds, axis=1))  # to two or three digits
    return setting("grid.bounds", np.where(bounds == box.bounds, box.bounds, rounded))


def stop_leak(problem: Problem, exits: BoxExits) -> str:
    """A crossing must take several steps, and a slow one must meet a gentle slope, or it is reflected."""
    box, left = problem.box, ~np.isnan(exits.crossing)
    cells, weights = np.fmin(exits.crossing[left], 1e3 * max(box.shape)), exits.weights[left]
    fast, usual = upper_quantile(cells, weights, np.array([0.1, 0.5]) * weights.sum())
    leaks = (by_axis := exits.exits @ exits.weights * (box.layers > 0)) >= by_axis.max() / 10
    thickest, now = min(np.array(box.shape)[leaks]) // 4, int(box.layers[leaks].min())
    if _STEPS_IN_LAYER * fast > max(thickest, now):
        shorter = problem.clock.step * min(0.5, now / ((_STEPS_IN_LAYER + 0.5) * fast))  # with room for rounding
        return setting("time.step", float(f"{shorter:.1g}"))
    wanted = min(max(_STEPS_IN_LAYER * fast, math.sqrt(_GENTLE / usual), 2 * now), max(thickest, now + 1))
    layers = np.where(leaks, np.maximum(math.ceil(wanted), box.layers), box.layers)
    return setting("grid.layer", layers[0] if len(set(layers)) == 1 else layers)


def shorten_step(problem: Problem, error: float, target: float) -> str:
    return setting(
        "time.step", float(f"{problem.clock.step * min(0.5, (target / error) ** (1 / problem.order_in_time)):.1g}")
    )


def most_growth(axes: int) -> float:
    """For each of this many."""
    return float(_MOST_GROWTH ** (1 / axes))


def narrow_cells(problem: Problem, factors: np.ndarray) -> str:
    """By these factors. A frame's box grows with the square root of its points."""
    box, fitted = problem.box, problem.fit_in_place_of_cube
    if fitted is not None and (np.ptp(box.bounds, axis=1) / np.ptp(fitted, axis=1)).prod() > _WASTEFUL_CUBE:
        return setting("grid.bounds", "fit")
    return points_setting(np.array(box.shape) * np.maximum(factors, 1) ** (2 if problem.frame.moves else 1))


def resolve_edges(problem: Problem, region: Node) -> str:
    axes = np.isin(np.arange(problem.box.modes), list(region.axes))
    return narrow_cells(problem, np.where(axes | problem.frame.moves, min(2.0, most_growth(axes.sum())), 1.0))


def raise_degree(
    problem: Problem, degree: int, error: float, target: float, trusted_until: float, reached: float
) -> str:
    """Lower an L2 error that a series had at this degree to ``target``, or to what advice aims at if that is less."""
    series = problem.expansion
    assert series
    target = min(target, _TARGET)
    if series.tail and degree < series.degree:
        return setting("grid.tail", float(f"{series.tail * min(0.5, target / error):.1g}"))
    distance = distance_of(min(error, 1.0), degree, series.depth)
    higher = replace(series, degree=max(degree + 1, degree_for(distance, target, series.depth)))
    work, now = (cost.columns(series.modes, each, series.depth) for each in (higher.degree, degree))
    if higher.degree <= MOST_DEGREE and work <= max(_MOST_GROWTH * now, _ALWAYS_AFFORDED):
        return f"raise the degree (now {degree}): " + setting("grid.degree", higher.degree)
    if trusted_until:
        return "no degree near this one holds it to the end: " + setting(
            "time.end", problem.time.rounded(trusted_until)
        )
    return "end sooner, while it is still near a Gaussian: " + setting("time.end", problem.time.rounded(reached / 8, 1))


def refine(problem: Problem, error: float, target: float, trusted_until: float, poll: Poll) -> str:
    """Lower an L2 error that the cells cause to ``target``, or to what advice aims at if that is less."""
    box, moves, target = problem.box, problem.frame.moves, min(target, _TARGET)
    shape, most = np.array(box.shape, dtype=float), max(_MOST_GROWTH * box.points, _ALWAYS_AFFORDED)
    doubled = shape * min(2.0, most_growth(box.modes))

    def points_for(found: Forecast, squared_error: float, derivative: Derivative) -> np.ndarray:
        """A fixed box keeps its bounds, and a frame's is fitted anew."""
        axes, last = range(box.modes), found.last
        if not moves:
            return np.array(
                [found.cells_needed(j, last, np.ptp(box.bounds[j]), derivative, squared_error) for j in axes]
            )
        cells = [sizing.span_and_cells(found, j, last, derivative, squared_error)[1] for j in axes]
        return np.array(cells) + [2 * sizing.absorbing_depth(layer) for layer in box.layers]

    def is_hopeless(found: Forecast) -> bool:
        return moves and bool(points_for(found, target**2, derivative_of(SPECTRAL)).prod() > most)

    absorbing = None if moves else np.where(box.layers[:, None] > 0, box.bounds, [-np.inf, np.inf])
    forecast = forecast_of(
        problem.field,
        problem.start,
        problem.readings,
        problem.frame,
        problem.clock.end,
        is_hopeless,
        poll,
        absorbing,
        _TIMES,
    )
    foreseen = forecast.cell_error(forecast.last, box.spacing, box.derivative)
    target /= 1 if moves else np.clip(error / (foreseen or 1), 1, _MOST_CORRECTION)  # a frame's error is its tails' too
    fitted = problem.fit_in_place_of_cube
    if (
        fitted is not None
        and forecast.cell_error(forecast.last, np.ptp(fitted, axis=1) / shape, box.derivative) < target
    ):
        return "spend the points where the density is: " + setting("grid.bounds", "fit")
    finer = np.maximum(points_for(forecast, target**2 / box.modes, box.derivative), shape)
    finer = finer if (finer > 1.1 * shape).any() else doubled  # the forecast is blind to kinks and jumps
    if forecast.times[-1] == problem.clock.end and finer.prod() <= most and finer.max() <= box.derivative.most_points:
        worst = int(np.argmax(finer / shape))
        return f"raise grid.points along {problem.field.names[worst]} (now {box.shape[worst]}): {points_setting(finer)}"
    if trusted_until:
        return "no grid near this size holds it to the end: " + setting("time.end", problem.time.rounded(trusted_until))
    return "a finer grid will hold it for a while: " + points_setting(doubled)
