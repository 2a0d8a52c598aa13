"""What a case has settled for itself, and what the machine allows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pkvn.case.schema import Case
from pkvn.case.settings import open_keys
from pkvn.errors import InputError
from pkvn.models.expression import Node
from pkvn.models.field import Field
from pkvn.models.parameters import symbols
from pkvn.models.starts import Mixture, Start, bounds_of, per_axis
from pkvn.problem import placing
from pkvn.problem.definition import model_of, questions_of

_PROVISIONAL_POINTS = 40


@dataclass(frozen=True)
class Means:
    ranks: int
    bytes_per_rank: int
    most_points: int
    """That PETSc can index."""
    seconds: float | None
    """Left of the time limit."""


class Wishes:
    """Each setting is None where it is open."""

    def __init__(self, case: Case) -> None:
        self.case, self.end, self.accuracy = case, case.time.end, case.solver.accuracy or 0.0
        self._open = open_keys(case)
        self.field: Field
        self.start: Start
        self.field, self.start = model_of(case)
        names = self.field.names
        self.regions: dict[str, Node] = questions_of(case, symbols(names, case.model.parameters), [])[0]
        self.modes = len(names)
        if self.modes > placing.MAX_FITTED_MODES:
            raise InputError(f"no grid of {self.modes} modes can be run; use fewer, or sample trajectories instead.")
        self.periodic = placing.declared_angles(case, names)
        self.flat = placing.still_and_flat(self.field, self.start)
        self.order, self.step, self.engine = map(self._given, ("grid.order", "time.step", "solver.engine"))
        self.layers = None
        if self._given("grid.layer") is not None:
            self.layers = placing.layers_of(case, self.field, self.start, self.periodic)
        self.shape = self._given("grid.points") and tuple(per_axis(case.grid.points, self.modes, "grid.points"))

    @cached_property
    def frames(self) -> list[str]:
        """Bounds, a margin and angles are all in the model's own variables, unless the case says otherwise."""
        grid = self.case.grid
        if self._given("grid.frame"):
            return [grid.frame]
        is_placed = self._given("grid.bounds") or "margin" in grid.model_fields_set or self.periodic.any()
        return ["fixed"] if is_placed else ["moving", "fixed"]

    def bounds(self, frame: str) -> np.ndarray | None:
        case, given, names = self.case, self._given("grid.bounds"), self.field.names
        if isinstance(given, list):
            is_the_starts = frame == "moving" and case.initial.density is not None and not case.initial.bounds
            return None if is_the_starts else bounds_of(given, "grid.bounds", names)
        if frame == "moving" or not (given or "margin" in case.grid.model_fields_set):
            return None
        if not given and isinstance(self.start, Mixture):
            case = case.model_copy(update={"grid": case.grid.model_copy(update={"bounds": "fit"})})
        shape = self.shape or (_PROVISIONAL_POINTS,) * self.modes
        layers = np.minimum(3, np.array(shape) // 8) if self.layers is None else self.layers
        return placing.chosen_bounds(case, self.field, self.start, shape, layers, self.periodic)

    def loss_is_error(self, frame: str) -> bool:
        """A box that the user placed may be meant to absorb."""
        given = self.case.solver.loss_is_error
        return (frame == "moving" or not self._given("grid.bounds")) if given is None else given

    def _given(self, key: str) -> Any:
        section, name = key.split(".")
        return None if key in self._open else getattr(getattr(self.case, section), name)
