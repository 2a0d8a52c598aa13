"""A case made concrete: its field, start, box and questions, checked against each other. No MPI."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pkvn.case.schema import Case
from pkvn.errors import InputError
from pkvn.models.expression import COMPARISONS, LOGIC, Node
from pkvn.models.field import Field, build_field, symbols
from pkvn.models.flow import Clock
from pkvn.models.parser import parse
from pkvn.models.starts import Mixture, Start, build_density, build_mixture, modes_of, per_axis
from pkvn.space.box import Box
from pkvn.space.fit import fit_bounds

MAX_STEPS = 10**7
MAX_COMPARISONS = 24


@dataclass(frozen=True)
class Problem:
    case: Case
    """As resolved: points and bounds are given for every axis."""
    fitted: bool
    field: Field
    start: Start
    box: Box
    clock: Clock
    regions: dict[str, Node]
    observables: dict[str, Node]

    @cached_property
    def angles(self) -> np.ndarray:
        """Which axes really are periodic: there is no layer, and the field repeats across the box."""
        low, high = self.box.bounds.T[:, :, None]
        if self.box.layer:
            return np.zeros(len(low), dtype=bool)
        points = np.random.default_rng(0).uniform(low, high, (len(low), 16))
        here, periods = self.field(points), np.diagflat(high - low)[:, :, None]
        slack = 1e-4 * np.abs(here).max()  # bounds are often typed as 3.14159
        return np.array([np.abs(self.field(points + period) - here).max() <= slack for period in periods])

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Points (N, n), with their angles brought back into the box."""
        if not self.angles.any():
            return points
        low, high = self.box.bounds.T[:, :, None]
        return np.where(self.angles[:, None], low + (points - low) % (high - low), points)


def build_problem(case: Case, fitted_bounds: list[list[float]] | None = None) -> Problem:
    """``fitted_bounds`` is the box of an earlier fit, to use instead of a new one."""
    field = build_field(case.model, modes_of(case.initial))
    modes = len(field.names)
    names = symbols(field.names, case.model.parameters)
    regions = {name: _region(name, text, names) for name, text in case.regions.items()}
    observables = {
        name: parse(text, names, _label("observables", name), conditions=True)
        for name, text in case.observables.items()
    }
    clock = Clock(case.time.step, case.time.end)
    if clock.end > MAX_STEPS * clock.step:
        raise InputError(f"time.end / time.step is over {MAX_STEPS:,} steps; raise time.step.")
    shape = _shape(case, field.names)
    start: Start
    if case.initial.density is not None:
        bounds = _given_bounds(case, field.names)
        start = build_density(case.initial.density, names, bounds)
    else:
        start = build_mixture(case.initial, modes)
        if case.grid.bounds == "cube":
            half = max(np.abs(part.mean).max() + case.grid.margin * part.sigma.max() for part in start.parts)
            bounds = np.array([[-half, half]] * modes)
        elif case.grid.bounds != "fit":
            bounds = _given_bounds(case, field.names)
        elif fitted_bounds is not None and len(fitted_bounds) == modes:
            bounds = np.array(fitted_bounds)
        else:
            bounds = fit_bounds(field, start, clock, shape, case.grid.margin, case.grid.layer)
        _check_inside(start, bounds, field.names)
    grid = case.grid.model_copy(update={"points": list(shape), "bounds": bounds.tolist()})
    box = Box(shape, bounds, grid.order, grid.layer)
    resolved = case.model_copy(update={"grid": grid})
    return Problem(resolved, case.grid.bounds == "fit", field, start, box, clock, regions, observables)


def _shape(case: Case, names: tuple[str, ...]) -> tuple[int, ...]:
    shape = tuple(per_axis(case.grid.points, len(names), "grid.points"))
    for name, points in zip(names, shape):
        for key, value, fewest in (
            ("order", case.grid.order, case.grid.order + 1),
            ("layer", case.grid.layer, 2 * case.grid.layer + 1),
        ):
            if points < fewest:
                raise InputError(
                    f"grid.points is {points} along {name}, but grid.{key} = {value} needs at least {fewest}; "
                    f"raise grid.points or lower grid.{key}."
                )
    return shape


def _given_bounds(case: Case, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(case.grid.bounds, str):
        raise InputError("initial.density does not say where it lives; give grid.bounds as [low, high] pairs.")
    bounds = np.array(per_axis(case.grid.bounds, len(names), "grid.bounds"))
    for name, (low, high) in zip(names, bounds.tolist()):
        if not 0 < high - low < 1e100:
            raise InputError(f"grid.bounds along {name} is [{low:g}, {high:g}]; give [low, high], low first.")
    return bounds


def _check_inside(start: Mixture, bounds: np.ndarray, names: tuple[str, ...]) -> None:
    for part in start.parts:
        for name, mean, (low, high) in zip(names, part.mean, bounds):
            if not low < mean < high:
                raise InputError(
                    f"the start is outside the box: initial.mean is {mean:g} along {name}, where grid.bounds "
                    f'is [{low:g}, {high:g}]. Widen the bounds, or set grid.bounds = "fit".'
                )


def _label(section: str, name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", name):
        raise InputError(f"{section}: rename {name[:70]!r}, using up to 64 letters, digits, spaces and _ . -")
    return f"{section}.{name}"


def _region(name: str, text: str, names: dict[str, Node]) -> Node:
    key = _label("regions", name)

    def comparisons(node: Node) -> int:
        if node.op in LOGIC:
            return sum(map(comparisons, node.args))
        if node.op not in COMPARISONS:
            raise InputError(f'{key} must be comparisons joined by and, or, not, as in "{next(iter(names))} > 1".')
        return 1

    region = parse(text, names, key, conditions=True)
    if comparisons(region) > MAX_COMPARISONS:
        raise InputError(f"{key} has more than {MAX_COMPARISONS} comparisons; split it into several regions.")
    return region
