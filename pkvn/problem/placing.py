"""Where a case's box lies, and which of its axes wrap or absorb."""

import math
from contextlib import suppress

import numpy as np

from pkvn.case.schema import Case
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.integrator import TooMuchWork, WorkLimit
from pkvn.errors import BeyondReach, InputError
from pkvn.models.field import Field, uniform_parameters
from pkvn.models.initial import per_axis
from pkvn.models.readings import readings_of
from pkvn.models.starts import Mixture, Start
from pkvn.models.tokens import mode_of
from pkvn.problem.box import Box
from pkvn.problem.clock import Clock
from pkvn.problem.derivative import derivative_of
from pkvn.problem.fitting import fit_fixed_box, fit_frame_box

MAX_FITTED_MODES = 24  # even three points an axis are then beyond any machine
_QUICK_ATTEMPTS = 4000  # of a trajectory's step: about two seconds


def declared_angles(case: Case, names: tuple[str, ...]) -> np.ndarray:
    modes = [mode_of(name, names, "grid.periodic: ") for name in case.grid.periodic or ()]
    if modes and case.grid.frame == "moving":
        raise InputError(
            "a moving frame follows an angle as a number that never wraps; "
            'remove grid.periodic, or set grid.frame = "fixed".'
        )
    return np.isin(np.arange(len(names)), modes)


def layers_of(case: Case, field: Field, start: Start, periodic: np.ndarray) -> np.ndarray:
    layer, modes = case.grid.layer, len(periodic)
    if isinstance(layer, int):
        return np.where(periodic | np.isin(np.arange(modes), uniform_parameters(field, start)), 0, layer)
    layers = np.array(per_axis(layer, modes, "grid.layer"))
    for mode in np.flatnonzero(periodic & (layers > 0)):
        raise InputError(f"{field.names[mode]} is in grid.periodic, and so has no layer; make its grid.layer 0.")
    return layers


def shape_of(case: Case, names: tuple[str, ...], layers: np.ndarray) -> tuple[int, ...]:
    shape, derivative = tuple(per_axis(case.grid.points, len(names), "grid.points")), derivative_of(case.grid.order)
    for name, points, layer in zip(names, shape, layers.tolist()):
        needs = ("order", derivative.order, derivative.fewest_points), ("layer", layer, 2 * layer + 1)
        for key, value, fewest in needs:
            if points < fewest:
                raise InputError(
                    f"grid.points is {points} along {name}, but grid.{key} = {value} needs at least {fewest}; "
                    f"raise grid.points or lower grid.{key}."
                )
        if points > derivative.most_points:
            raise InputError(
                f"grid.points is {points} along {name}, and a spectral derivative couples them all; "
                f"use at most {derivative.most_points}, or grid.order = 12."
            )
    return shape


def chosen_bounds(
    case: Case,
    field: Field,
    start: Start,
    frame: Frame,
    shape: tuple[int, ...],
    layers: np.ndarray,
    periodic: np.ndarray,
) -> np.ndarray:
    """For "cube" or "fit"."""
    grid = case.grid
    if grid.bounds == "fit" and len(shape) > MAX_FITTED_MODES:
        raise BeyondReach(
            f"a box is fitted for at most {MAX_FITTED_MODES} modes, and no grid of {len(shape)} can be run; "
            "use fewer modes, or give grid.bounds to plan or count qubits."
        )
    if frame.moves:
        bounds = fit_frame_box(field, start, readings_of(case, field.names), frame, case.time.span, shape, layers)
    elif not isinstance(start, Mixture):
        raise InputError("initial.density does not say where it lives; give grid.bounds as [low, high] pairs.")
    elif grid.bounds == "cube":
        lines = ~periodic if not periodic.all() else periodic
        half = max(np.abs(part.mean[lines]).max() + grid.margin * part.sigma[lines].max() for part in start.parts)
        bounds = np.array([[-half, half]] * len(shape))
    else:
        bounds = fit_fixed_box(field, start, Clock.of(case.time), shape, grid.margin, layers)
    for mode in uniform_parameters(field, start):
        bounds[mode] = around_flat(flat_span(start, frame, mode), shape[mode], layers[mode])
    bounds[periodic] = -np.pi, np.pi
    return bounds


def quick_fit(case: Case, field: Field, start: Start, box: Box) -> np.ndarray | None:
    """The fitted bounds for a fixed box's points and layers; None if there are none, or they take long to find."""
    clock, limit = Clock.of(case.time), WorkLimit(_QUICK_ATTEMPTS)
    if isinstance(start, Mixture) and box.modes <= MAX_FITTED_MODES:
        with suppress(InputError, TooMuchWork):
            return fit_fixed_box(field, start, clock, box.shape, case.grid.margin, box.layers, limit)
    return None


def flat_span(start: Start, frame: Frame, mode: int) -> np.ndarray:
    """The ends of a uniform variable, in the frame."""
    return (start.bounds[mode] - frame.first.centre[mode]) / frame.first.matrix[mode, mode]


def around_flat(ends: np.ndarray, points: int, layer: int) -> np.ndarray:
    """Bounds that put both ends midway between nodes, with empty nodes beyond."""
    spare = max(1, min(layer + 1, (points - 1) // 2))
    return ends + np.ptp(ends) / (points - 2 * spare) * np.array([0.5 - spare, 0.5 + spare])


def check_bounds(case: Case, field: Field, start: Start, bounds: np.ndarray, periodic: np.ndarray) -> None:
    if case.grid.frame == "moving":
        if (bounds * [-1, 1]).min() < 1:
            raise InputError(
                "in a moving frame, grid.bounds count standard deviations from the mean, as in [-7, 7], and these "
                'do not reach 1 on every side; remove them, or set grid.bounds = "fit".'
            )
        return
    for part in start.parts if isinstance(start, Mixture) else ():
        for name, mean, (low, high), wraps in zip(field.names, part.mean, bounds, periodic):
            if not (wraps or low < mean < high):
                raise InputError(
                    f"the start is outside the box: initial.mean is {mean:g} along {name}, where grid.bounds "
                    f'is [{low:g}, {high:g}]. Widen the bounds, or set grid.bounds = "fit".'
                )
    check_angles(case, field, bounds, periodic)


def check_angles(case: Case, field: Field, bounds: np.ndarray, periodic: np.ndarray) -> None:
    for mode in np.flatnonzero(periodic & ~repeats(field, bounds, case.time.span) if periodic.any() else periodic):
        raise InputError(
            f"{field.names[mode]} is in grid.periodic, but the field does not repeat over its bounds, "
            f"[{bounds[mode, 0]:g}, {bounds[mode, 1]:g}]; make its grid.bounds one whole period."
        )


def repeats(field: Field, bounds: np.ndarray, end: float) -> np.ndarray:
    """Along which axes the field, with its noise, is the same one width of the box further on."""
    low, high = bounds.T[:, :, None]
    points, time = np.random.default_rng(0).uniform(low, high, (len(low), 16)), end / math.e
    with np.errstate(all="ignore"):
        here = field(points, time)
        slack = 2e-3 * np.abs(here).max(axis=1, keepdims=True)  # bounds are often typed as 3.142
        there = (field(points + period, time) for period in np.diagflat(high - low)[:, :, None])
        found = np.array([(np.abs(velocity - here) <= slack).all() for velocity in there])
    return np.all([found, *(repeats(each, bounds, end) for each in field.noise)], axis=0)
