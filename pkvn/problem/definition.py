"""A case made concrete: its field, start, box and questions. No MPI."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from pkvn.case.schema import Case, Time
from pkvn.ensemble.frame import Frame
from pkvn.errors import InputError
from pkvn.models.expression import Node
from pkvn.models.field import Field
from pkvn.models.readings import Readings
from pkvn.models.starts import Mixture, Start
from pkvn.models.tokens import mode_of
from pkvn.problem import placing
from pkvn.problem.box import Box
from pkvn.problem.clock import Clock
from pkvn.problem.expansion import Expansion

TRAJECTORIES = "trajectories"
_SPEED_PROBES = 32
_SLOW = 0.3  # widths of the start, which is less than a cell


@dataclass(frozen=True)
class Problem:
    case: Case
    """As resolved: points and bounds are given for every axis."""
    placed_by: str
    """How the bounds were chosen: "cube", "fit" or "hand"."""
    field: Field
    start: Start
    box: Box
    clock: Clock
    regions: dict[str, Node]
    observables: dict[str, Node]
    marginals: list[tuple[int, ...]]
    """The modes of each one to be stored; those of one mode come first."""
    frame: Frame
    """In whose coordinates the box lies. Whoever follows it takes a `restarted` one."""
    periodic: np.ndarray
    """Which variables are declared to be angles."""
    readings: Readings
    doubts: tuple[str, ...] = ()
    """Warnings about how the regions, the observables and the start were read."""
    expansion: Expansion | None = None
    """If psi is a series of Hermite functions. The box then bounds nothing, and its nodes hold nothing."""
    is_sampled: bool = False
    """If trajectories answer it. The box then gives only the angles their periods."""

    @property
    def method(self) -> str:
        return TRAJECTORIES if self.is_sampled else self.case.grid.basis

    @property
    def has_fixed_axes(self) -> bool:
        """Whether its marginals lie on the box's nodes, and not on points that suit each time."""
        return not (self.frame.moves or self.is_sampled)

    @property
    def fitted(self) -> bool:
        return self.placed_by == "fit"

    @property
    def as_understood(self) -> dict[str, Any]:
        """The model as it was understood, for a person to check."""
        with np.errstate(all="ignore"):
            rates = [float(f(self.start.mean[:, None]).ravel()[0]) for f in self.field.written or self.field.components]
        return {"equations": self.field.equations, "start_mean": self.start.mean.tolist(), "field_at_mean": rates}

    @property
    def loss_is_error(self) -> bool:
        """Whether what leaves the box counts against the trust in a run. A frame's box is not the user's choice."""
        solver = self.case.solver
        return self.frame.moves if solver.loss_is_error is None else solver.loss_is_error

    @property
    def is_steady(self) -> bool:
        """Whether the generator is the same at all times."""
        return not (self.frame.moves or self.field.has_time)

    @property
    def time(self) -> Time:
        return self.case.time

    def to_first_box(self, points: np.ndarray) -> np.ndarray:
        """Points of the start."""
        return self.wrap(self.frame.first.to_frame(points), self.periodic)

    def first_density(self, nodes: Any, sharp: Any = False) -> np.ndarray:
        """The start, up to a constant factor, at broadcastable coordinates of the box.

        The ends of a uniform variable are spread over a cell, except where ``sharp``, which broadcasts to (N, n).
        """
        start, box, place = self.start, self.box, self.frame.first.mesh(nodes)
        if not (self.case.initial.bounds or isinstance(start, Mixture)):
            return start.density(place)
        cells = np.where(sharp, 1e-12, 1) * (box.spacing * self.frame.first.matrix.diagonal())[:, None]
        if not self.periodic.any():
            return start.cut_density(place, cells)
        periods = np.ptp(box.bounds, axis=1)
        turns = np.floor((start.bounds + box.spacing[:, None] * [-1, 1] - box.bounds[:, :1]) / periods[:, None])
        images = product(*(range(int(a), int(b) + 1) if wraps else [0] for (a, b), wraps in zip(turns, self.periodic)))
        return np.asarray(sum(start.cut_density([x + s for x, s in zip(place, periods * n)], cells) for n in images))

    @property
    def start_in_cells(self) -> np.ndarray:
        """The start's narrowest standard deviation along each axis of the box."""
        if not isinstance(self.start, Mixture):
            return (1 if self.frame.moves else self.start.widths) / self.box.spacing
        cuts = [
            np.linalg.norm(np.linalg.solve(part.root, self.frame.first.matrix), axis=0) for part in self.start.parts
        ]
        return 1 / np.max(cuts, axis=0) / self.box.spacing

    @cached_property
    def angles(self) -> np.ndarray:
        """The declared ones, and those axes without a layer on which the field depends periodically."""
        felt = np.isin(np.arange(self.box.modes), [j for f in self.field.components for j in f.axes])
        if self.frame.moves or not (free := felt & (self.box.layers == 0) & ~self.periodic).any():
            return self.periodic
        here = self.box.bounds.mean(axis=1, keepdims=True) + np.diff(self.box.bounds) * np.linspace(-0.4, 0.3, 8)
        moved = (self.field(here + shift, 0.0) for shift in np.diagflat(np.diff(self.box.bounds) / math.e)[:, :, None])
        varies = np.array([(velocity != self.field(here, 0.0)).any() for velocity in moved])  # a Python field may not
        return np.asarray(self.periodic | free & varies & placing.repeats(self.field, self.box.bounds, self.clock.end))

    @property
    def has_characteristics(self) -> bool:
        """Whether one trajectory gives psi's exact value at a point."""
        return not self.field.noise

    @property
    def order_in_time(self) -> int:
        return 2 if self.field.noise else 4

    @cached_property
    def slow_axes(self) -> list[int]:
        """The variables that hardly move in the whole run, to judge by their speeds about the start."""
        (points, _), end = self.start.sample(np.random.default_rng(0), _SPEED_PROBES), self.clock.end
        with np.errstate(all="ignore"):
            speeds = np.abs(np.hstack([self.field(points, time) for time in (0, end / math.e, end)])).mean(axis=1)
        return np.flatnonzero(speeds * end < _SLOW * self.start.widths).tolist()

    @cached_property
    def fit_in_place_of_cube(self) -> np.ndarray | None:
        """None if the box is no cube, or no fit is quick enough to make for the sake of advice."""
        if self.placed_by != "cube":
            return None
        fitted = placing.quick_fit(self.case, self.field, self.start, self.box)
        return None if fitted is None else np.where(self.periodic[:, None], self.box.bounds, fitted)

    def wrap(self, points: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
        """Points (N, n), with their angles, or else these axes, brought back into the box."""
        if not (axes := self.angles if axes is None else axes).any():
            return points
        low, high = self.box.bounds.T[:, :, None]
        with np.errstate(invalid="ignore"):
            return np.where(axes[:, None], low + (points - low) % (high - low), points)


def mode_indices(chosen: tuple[str, ...], variables: tuple[str, ...], where: str = "") -> list[int]:
    modes = [mode_of(name, variables, where) for name in chosen]
    if len(chosen) not in (1, 2) or len(set(chosen)) != len(chosen):
        raise InputError(f"{where}a marginal is over one variable, or two different ones.")
    return modes
