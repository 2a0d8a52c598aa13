"""What a case has settled for itself, and what the job may use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkvn.case.schema import Case
from pkvn.case.settings import open_keys
from pkvn.ensemble.frame import Frame
from pkvn.ensemble.moving_frame import frame_named
from pkvn.errors import BeyondReach
from pkvn.models.field import Field, uniform_parameters
from pkvn.models.initial import bounds_of, per_axis
from pkvn.models.readings import readings_of
from pkvn.models.starts import Mixture, Start
from pkvn.models.symbols import symbols
from pkvn.problem import placing
from pkvn.problem.box import Box
from pkvn.problem.building import questions_of
from pkvn.problem.clock import Clock
from pkvn.problem.definition import Problem

_PROVISIONAL_POINTS = 40  # the default grid's, for fitting a margin before the points are known


@dataclass(frozen=True)
class Resources:
    ranks: int
    bytes_per_rank: int
    largest_index: int
    """That PETSc can hold."""
    seconds_left: Callable[[], float | None] = lambda: None
    """Of ``--walltime``. It is the only clock that the choice reads."""


class Constraints:
    """Each setting is None where it is open."""

    def __init__(self, case: Case, field: Field, start: Start) -> None:
        self.case, self.end, self.accuracy = case, case.time.span, case.solver.accuracy or 0.0
        self._open = open_keys(case)
        self.field, self.start = field, start
        names = self.field.names
        self.regions, self._observables = questions_of(case, symbols(names, case.model, case.time), [])
        self.modes, self.readings = len(names), readings_of(case, names)
        if self.modes > placing.MAX_FITTED_MODES:
            raise BeyondReach(f"no grid of {self.modes} modes can be run; use fewer, or remove the keys of [grid].")
        self.periodic = placing.declared_angles(case, names)
        self.flat = uniform_parameters(self.field, self.start)
        self.is_driven = self.field.varies_in_time(self.start.mean + self.start.widths, self.end)
        self.start_jumps = isinstance(self.start, Mixture) and len(self.start.parts[0].flat) > len(self.flat)
        self.order, self.step, self.engine = map(self._given, ("grid.order", "time.step", "solver.engine"))
        self.layers = None
        if self._given("grid.layer") is not None:
            self.layers = placing.layers_of(case, self.field, self.start, self.periodic)
        self.shape = self._given("grid.points") and tuple(per_axis(case.grid.points, self.modes, "grid.points"))

    def frames(self) -> list[Frame]:
        """Bounds, a margin and angles are all in the model's own variables, unless the case says otherwise."""
        is_placed = self._given("grid.bounds") or "margin" in self.case.grid.model_fields_set or self.periodic.any()
        is_given = self._given("grid.frame") or is_placed or self.case.time.until_steady
        # A fixed box usually holds noise, or one variable, to the end.
        both = ["fixed", "moving"] if self.field.noise or self.modes == 1 else ["moving", "fixed"]
        names = [self.case.grid.frame] if is_given else both
        return [frame_named(name, self.field, self.start, self.readings) for name in names]

    def bounds(self, frame: Frame) -> np.ndarray | None:
        case, given = self.case, self._given("grid.bounds")
        if isinstance(given, list):
            is_the_starts = frame.moves and case.initial.density is not None and not case.initial.bounds
            return None if is_the_starts else bounds_of(given, "grid.bounds", self.field.names)
        if frame.moves or not (given or "margin" in case.grid.model_fields_set):
            return None
        if not given and isinstance(self.start, Mixture):
            case = case.model_copy(update={"grid": case.grid.model_copy(update={"bounds": "fit"})})
        shape = self.shape or (_PROVISIONAL_POINTS,) * self.modes
        layers = np.minimum(3, np.array(shape) // 8) if self.layers is None else self.layers
        return placing.chosen_bounds(case, self.field, self.start, frame, shape, layers, self.periodic)

    def loss_is_error(self, frame: Frame) -> bool:
        """A box that the user placed may be meant to absorb."""
        given = self.case.solver.loss_is_error
        return (frame.moves or not self._given("grid.bounds")) if given is None else given

    def problem(self, frame: Frame, box: Box, step: float) -> Problem:
        """Enough of one for the models of cost and memory."""
        clock, questions = Clock(step, self.end), (self.regions, self._observables)
        return Problem(
            self.case, "hand", self.field, self.start, box, clock, *questions, [], frame, self.periodic, self.readings
        )

    def _given(self, key: str) -> Any:
        section, name = key.split(".")
        return None if key in self._open else getattr(getattr(self.case, section), name)
