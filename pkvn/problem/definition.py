"""A case made concrete: its field, start, box and questions, checked against each other. No MPI."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np

from pkvn.case.schema import Case
from pkvn.errors import InputError, suggest
from pkvn.models.expression import COMPARISONS, LOGIC, Node
from pkvn.models.field import Field, build_field, symbols
from pkvn.models.flow import Clock
from pkvn.models.parser import parse
from pkvn.models.starts import Mixture, Start, build_density, build_mixture, modes_of, per_axis
from pkvn.problem.velocity import Velocity
from pkvn.space.box import Box
from pkvn.space.fit import fit_bounds, fit_frame_bounds
from pkvn.space.frame import Pose, first_pose

MAX_STEPS = 10**7
MAX_COMPARISONS = 24
MAX_SPECTRAL_POINTS = 1024
_CHEAP_PAIRS = 2**26  # points times pairs, in a moving frame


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
    marginals: list[tuple[int, ...]]
    """The modes of each one to be stored; those of one mode come first."""
    first_pose: Pose | None
    """Of a moving frame, in whose coordinates the box then lies."""

    def velocity(self) -> Velocity:
        return Velocity(self.field, self.box.shape, moving=self.first_pose is not None)

    def to_first_box(self, points: np.ndarray) -> np.ndarray:
        return self.first_pose.to_frame(points) if self.first_pose else points

    def first_density(self, nodes: Any) -> np.ndarray:
        """The start, up to a constant factor, at broadcastable coordinates of the box."""
        place = self.first_pose.mesh(nodes) if self.first_pose else nodes
        if not self.case.initial.bounds or isinstance(self.start, Mixture):
            return self.start.density(place)
        inside = reduce(np.logical_and, [(x >= low) & (x < high) for x, (low, high) in zip(place, self.start.bounds)])
        return np.where(inside, self.start.density([np.clip(x, *pair) for x, pair in zip(place, self.start.bounds)]), 0)

    @property
    def start_in_cells(self) -> np.ndarray:
        """The start's narrowest standard deviation along each axis of the box."""
        if not self.first_pose:
            return self.start.widths / self.box.spacing
        parts = self.start.parts if isinstance(self.start, Mixture) else ()
        cuts = [1 / np.linalg.norm(np.linalg.solve(part.root, self.first_pose.matrix), axis=0) for part in parts]
        return np.min(cuts or [np.ones(self.box.modes)], axis=0) / self.box.spacing

    @cached_property
    def angles(self) -> np.ndarray:
        """Which axes really are periodic: there is no layer, and the field repeats across the box."""
        low, high = self.box.bounds.T[:, :, None]
        if self.box.layer or self.first_pose:
            return np.zeros(len(low), dtype=bool)
        points = np.random.default_rng(0).uniform(low, high, (len(low), 16))
        here, periods = self.field(points, self.clock.end / math.e), np.diagflat(high - low)[:, :, None]
        slack = 1e-4 * np.abs(here).max()  # bounds are often typed as 3.14159
        there = (self.field(points + period, self.clock.end / math.e) for period in periods)
        return np.array([np.abs(velocity - here).max() <= slack for velocity in there])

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
    moving = case.grid.frame == "moving"
    if moving:
        case = _for_a_moving_frame(case)
    start = _start(case, field.names, names)
    if not isinstance(case.grid.bounds, str):
        bounds = _given_bounds(case.grid.bounds, "grid.bounds", field.names)
    elif case.grid.bounds == "fit" and fitted_bounds is not None and len(fitted_bounds) == modes:
        bounds = np.array(fitted_bounds)
    elif moving:
        bounds = fit_frame_bounds(field, start, clock, shape, case.grid.layer)
    elif not isinstance(start, Mixture):
        raise InputError("initial.density does not say where it lives; give grid.bounds as [low, high] pairs.")
    elif case.grid.bounds == "cube":
        half = max(np.abs(part.mean).max() + case.grid.margin * part.sigma.max() for part in start.parts)
        bounds = np.array([[-half, half]] * modes)
    else:
        bounds = fit_bounds(field, start, clock, shape, case.grid.margin, case.grid.layer)
    if moving:
        _check_around_the_origin(bounds)
    elif isinstance(start, Mixture):
        _check_inside(start, bounds, field.names)
    grid = case.grid.model_copy(update={"points": list(shape), "bounds": bounds.tolist()})
    box = Box(shape, bounds, grid.order, grid.layer)
    resolved, marginals = case.model_copy(update={"grid": grid}), _marginals(case, field.names, box.points)
    pose = first_pose(start) if moving else None
    return Problem(resolved, case.grid.bounds == "fit", field, start, box, clock, regions, observables, marginals, pose)


def is_fitted(case: Case) -> bool:
    return (_for_a_moving_frame(case) if case.grid.frame == "moving" else case).grid.bounds == "fit"


def _for_a_moving_frame(case: Case) -> Case:
    """The paper's cube means nothing there, and the bounds of a density start can only be in its own variables."""
    fitted = case.model_copy(update={"grid": case.grid.model_copy(update={"bounds": "fit"})})
    if isinstance(case.grid.bounds, str):
        return fitted
    if case.initial.density is None or case.initial.bounds:
        return case
    return fitted.model_copy(update={"initial": case.initial.model_copy(update={"bounds": case.grid.bounds})})


def _start(case: Case, variables: tuple[str, ...], names: dict[str, Node]) -> Start:
    if case.initial.density is None:
        return build_mixture(case.initial, len(variables))
    key, bounds = ("initial.bounds", case.initial.bounds) if case.initial.bounds else ("grid.bounds", case.grid.bounds)
    if isinstance(bounds, str):
        wanted = "initial.bounds" if case.grid.frame == "moving" else "grid.bounds"
        raise InputError(f"initial.density does not say where it lives; give {wanted} as [low, high] pairs.")
    return build_density(case.initial.density, names, _given_bounds(bounds, key, variables))


def _shape(case: Case, names: tuple[str, ...]) -> tuple[int, ...]:
    shape, order = tuple(per_axis(case.grid.points, len(names), "grid.points")), case.grid.order
    for name, points in zip(names, shape):
        for key, value, fewest in (
            ("order", order, 3 if isinstance(order, str) else order + 1),
            ("layer", case.grid.layer, 2 * case.grid.layer + 1),
        ):
            if points < fewest:
                raise InputError(
                    f"grid.points is {points} along {name}, but grid.{key} = {value} needs at least {fewest}; "
                    f"raise grid.points or lower grid.{key}."
                )
        if isinstance(order, str) and points > MAX_SPECTRAL_POINTS:
            raise InputError(
                f"grid.points is {points} along {name}, and a spectral derivative couples them all; "
                f"use at most {MAX_SPECTRAL_POINTS}, or grid.order = 12."
            )
    return shape


def _marginals(case: Case, names: tuple[str, ...], points: int) -> list[tuple[int, ...]]:
    chosen, modes = case.output.marginals, range(len(names))
    pairs: list[tuple[int, ...]] = list(combinations(modes, 2))
    if isinstance(chosen, str):
        is_dear = chosen == "auto" and case.grid.frame == "moving" and points * len(pairs) > _CHEAP_PAIRS
        singles = [] if chosen == "none" else list(combinations(modes, 1))
        return [*singles, *(pairs[:1] if is_dear else pairs if chosen in ("auto", "all") else [])]
    wanted = {tuple(sorted(mode_indices(tuple(each), names, "output.marginals: "))) for each in chosen}
    return sorted(wanted | {(mode,) for each in wanted for mode in each}, key=lambda each: (len(each), each))


def mode_indices(chosen: tuple[str, ...], variables: tuple[str, ...], where: str = "") -> list[int]:
    for name in chosen:
        if name not in variables:
            raise InputError(f"{where}the model has no variable '{name}'; {suggest(str(name), variables)}")
    if len(chosen) not in (1, 2) or len(set(chosen)) != len(chosen):
        raise InputError(f"{where}a marginal is over one variable, or two different ones.")
    return [variables.index(name) for name in chosen]


def _given_bounds(pairs: list[list[float]], key: str, names: tuple[str, ...]) -> np.ndarray:
    bounds = np.array(per_axis(pairs, len(names), key))
    for name, (low, high) in zip(names, bounds.tolist()):
        if not 0 < high - low < 1e100:
            raise InputError(f"{key} along {name} is [{low:g}, {high:g}]; give [low, high], low first.")
    return bounds


def _check_around_the_origin(bounds: np.ndarray) -> None:
    if (bounds * [-1, 1]).min() < 1:
        raise InputError(
            "in a moving frame, grid.bounds count standard deviations from the mean, as in [-7, 7], and these "
            'do not reach 1 on every side; remove them, or set grid.bounds = "fit".'
        )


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
