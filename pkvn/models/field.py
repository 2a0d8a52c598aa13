"""The velocity field f of da/dt = f(a, t), built from a case's [model]."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pkvn.case.schema import GALERKIN_KINDS, Model, Time
from pkvn.errors import InputError
from pkvn.models import arrays, galerkin
from pkvn.models.breaks import NO_BREAKS, Breaks
from pkvn.models.compiled import Rates, evaluator
from pkvn.models.differentials import DRIFT, coefficients
from pkvn.models.differentiation import derivative
from pkvn.models.equations import check_comments, read_equations
from pkvn.models.expression import (
    Node,
    axis,
    combine,
    degree,
    from_polynomial,
    number,
    to_polynomial,
)
from pkvn.models.parser import parse
from pkvn.models.printing import show
from pkvn.models.starts import Mixture, Start
from pkvn.models.switches import Jump, smoothed
from pkvn.models.symbols import FROM_ZERO, symbols
from pkvn.models.tokens import NAME, normal
from pkvn.models.user_functions import PROBES, UserFunction, order_doubts, time_parameter

_POINTWISE_THINNING = 8  # which keeps a run to about a minute, and its error estimate to 20%
_DIFFERENCE = 1e-4  # of a width, which balances a central difference's rounding against its truncation


@dataclass(frozen=True)
class Field:
    names: tuple[str, ...]
    components: tuple[Node, ...]
    """With noise, the drift in Stratonovich's form, unless ``is_ito``."""
    energy_weights: np.ndarray | None = None
    function: UserFunction | None = None
    doubts: tuple[str, ...] = ()
    """Warnings about how it was read."""
    longest_step: float = math.inf
    """That a trajectory may take, so as not to miss a short event."""
    breaks: Breaks = NO_BREAKS
    jump: Jump | None = None
    """With the state, if the start's trajectories meet one."""
    noise: tuple["Field", ...] = ()
    """The field b_k of each Wiener process."""
    noise_cells: tuple[float, ...] = ()
    """The ends of intervals that are short enough for how the noise changes with t, if it does."""
    calculus: str | None = None
    """In which the noise was written, if that matters."""
    written: tuple[Node, ...] | None = None
    """Itô's drift, where that is another."""
    is_ito: bool = False
    """Only for an ``EulerEnsemble``."""

    @property
    def has_time(self) -> bool:
        return any(component.has_time for component in self.components)

    @property
    def equations(self) -> list[str]:
        """As they were read, with numbers in place of the parameters."""
        found, names = [], self.names
        for j, (name, f) in enumerate(zip(names, self.written or self.components)):
            sizes = [(k, each.components[j]) for k, each in enumerate(self.noise, start=1)]
            noise = "".join(f" + ({show(b, names)}) dW{k}" for k, b in sizes if b != number(0))
            found.append(f"d{name} = ({show(f, names)}) dt{noise}" if noise else f"{name}' = {show(f, names)}")
        return found

    @property
    def is_uniform(self) -> bool:
        """The same everywhere, as additive noise is."""
        return not any(component.axes for component in self.components)

    @property
    def takes_one_time(self) -> bool:
        """A Python function cannot be given a time for each point."""
        return self.function is not None and self.has_time

    def __call__(self, points: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        """f at points of shape (N, n)."""
        return self.function(points, float(np.max(time))) if self.function else self.rates(points, time)

    def varies_in_time(self, point: np.ndarray, end: float) -> bool:
        """Or its noise does. A Python function often takes the time only because SciPy's solvers pass it."""
        if any(each.varies_in_time(point, end) for each in self.noise):
            return True
        if not self.takes_one_time:
            return self.has_time
        return bool(
            np.ptp([self(point[:, None], end * share) for share in np.linspace(0, 1, PROBES) ** 2], axis=0).any()
        )

    @property
    def is_pointwise(self) -> bool:
        return bool(self.function and self.function.pointwise) or any(each.is_pointwise for each in self.noise)

    def affordable(self, size: int) -> int:
        """Of an ensemble, which is smaller if each point costs a call to Python."""
        return size // _POINTWISE_THINNING if self.is_pointwise else size

    def smoothed(self, share: float) -> "Field":
        """With any jump spread over this share of the start's width. A Python function's stays as it is."""
        if not self.jump or self.function:
            return self
        return replace(self, components=tuple(smoothed(f, self.jump.points, share) for f in self.components), jump=None)

    def with_divergence(self, widths: np.ndarray) -> Rates:
        """f, and div f as a last row. ``widths`` are lengths over which a Python function is smooth."""
        if self.function:
            return partial(self._by_differences, widths, lambda jacobian, _: np.einsum("iin->n", jacobian))
        return evaluator((*self.components, combine("+", [derivative(f, j) for j, f in enumerate(self.components)])))

    def with_waves(self, widths: np.ndarray) -> Rates:
        """For a state of N coordinates and N wavenumbers: f, and -(Df)^T k."""
        if self.function:
            return partial(self._by_differences, widths, lambda jacobian, k: -np.einsum("ijn,in->jn", jacobian, k))
        modes, turns = len(self.names), []
        for j in range(modes):
            slopes = [(i, derivative(f, j)) for i, f in enumerate(self.components) if j in f.axes]
            turns.append(combine("+", [Node("*", (number(-1), axis(modes + i), slope)) for i, slope in slopes]))
        return evaluator((*self.components, *turns))

    def uniform_value(self, time: float) -> np.ndarray:
        """Of one that `is_uniform`."""
        return np.array([float(component((), time)) for component in self.components]) if self.has_time else self._value

    def linearised(
        self, points: np.ndarray, time: float | np.ndarray, widths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """f, and Df with the shape (N, N, n), by differences."""
        modes, shifts = len(self.names), np.diag(_DIFFERENCE * widths)
        points = points[:, None] + np.hstack([np.zeros((modes, 1)), shifts, -shifts])[:, :, None]
        values = self(points.reshape(modes, -1), time).reshape(points.shape)
        return values[:, 0], (values[:, 1 : modes + 1] - values[:, modes + 1 :]) / (2 * shifts.diagonal()[:, None])

    def turning_rates(self, points: np.ndarray, time: float, widths: np.ndarray) -> np.ndarray:
        """At each point, in radians or e-folds: of the drift, and of the noise that depends on the state."""

        def radius(field: Field) -> np.ndarray:
            jacobian = np.nan_to_num(field.linearised(points, time, widths)[1], posinf=0, neginf=0)
            return np.asarray(np.abs(np.linalg.eigvals(jacobian.transpose(2, 0, 1))).max(axis=1))

        return radius(self) + sum(radius(each) ** 2 for each in self.noise if not each.is_uniform)

    def diffusion(self, points: np.ndarray, time: float, weights: np.ndarray | None = None) -> np.ndarray:
        """The mean of the sum of b b^T, over points at which it is defined. ``weights`` sum to 1."""
        found = np.zeros((len(self.names),) * 2)
        for each in self.noise:
            b = each.uniform_value(time)[:, None] if each.is_uniform else each(points, time)
            b = np.where(np.isfinite(b), b, 0.0)
            found += (b * (1 / b.shape[1] if weights is None or each.is_uniform else weights)) @ b.T
        return found

    def ito_drift(self, points: np.ndarray, time: float, widths: np.ndarray) -> np.ndarray:
        """The mean velocity of the paths that pass through these points."""
        pairs = (each.linearised(points, time, widths) for each in self.noise if not each.is_uniform)
        return self(points, time) + sum(np.einsum("ijn,jn->in", jacobian, b) / 2 for b, jacobian in pairs)

    def is_still(self, mode: int) -> bool:
        """Whether a variable never changes, as an uncertain parameter does not."""
        if not all(each.is_still(mode) for each in self.noise):
            return False
        return degree(component := self.components[mode]) in (0, 1) and to_polynomial(component) in ({}, {(): 0.0})

    def _by_differences(
        self, widths: np.ndarray, more_rows: Callable[..., np.ndarray], state: np.ndarray, time: float | np.ndarray
    ) -> np.ndarray:
        values, jacobian = self.linearised(state[: len(self.names)], time, widths)
        return np.vstack([values, more_rows(jacobian, state[len(self.names) :])])

    @cached_property
    def _value(self) -> np.ndarray:
        return np.array([float(component((), 0.0)) for component in self.components])

    @cached_property
    def rates(self) -> Rates:
        """The same as calling it, but machine code is not hidden."""
        return self if self.function else evaluator(self.components)


def uniform_parameters(field: Field, start: Start) -> list[int]:
    """The uncertain parameters that are uniform. Nothing moves along them, so their nodes are only a quadrature."""
    return [mode for mode in start.parts[0].flat if field.is_still(mode)] if isinstance(start, Mixture) else []


def calibrated(field: Field, start: Start, end: float) -> Field:
    """With a plain 0 for each uniform parameter. A Python function is first tried on points about the start."""
    flat = start.parts[0].flat if isinstance(start, Mixture) else ()
    still = [j for j in flat if replace(field, noise=()).is_still(j)]
    if field.function:
        points, times = start.sample(np.random.default_rng(0), PROBES)[0], (end / math.e, 0.0, end)
        field.function.calibrate(points, times[0])
        still = field.function.still = [j for j in flat if not any(field(points, time)[j].any() for time in times)]
    return replace(field, components=tuple(number(0) if j in still else f for j, f in enumerate(field.components)))


def build_field(model: Model, modes_of_start: int | None, time: Time = FROM_ZERO) -> Field:
    if model.equations is not None:
        return _from_equations(model, time)
    if model.field is not None:
        modes = len(model.variables) if model.variables else modes_of_start
        if modes is None:
            raise InputError("model.variables is missing; name the modes, so that their number is known.")
        function = UserFunction(model.field, "model.field", modes, time.absolute)
        components = function.nodes(modes, has_time=time_parameter(model.field) is not None)
        return Field(
            _names(model, modes), components, function=function, doubts=order_doubts(model.field, function.key, modes)
        )
    weights = None
    if model.kind in GALERKIN_KINDS:
        polynomials, weights = galerkin.truncation(model)
    else:
        polynomials = arrays.polynomials_of(model)
    names, components = _names(model, len(polynomials)), tuple(map(from_polynomial, polynomials))
    doubts = list(model.doubts or ())
    table = symbols(names, model, time) if model.inputs or model.forcing else {}
    if model.input_matrix or model.bilinear:
        inputs = [table[normal(name)] for name in model.inputs or ()]
        components = tuple(Node("+", pair) for pair in zip(components, arrays.driving_terms(model, inputs, len(names))))
    for j, text in enumerate(model.forcing or []):
        if isinstance(text, str):
            forcing = parse(text, table, f"model.forcing[{j}]", doubts=doubts)
            if forcing.axes:
                raise InputError(f'model.forcing[{j}] may depend on t and parameters only; use kind "equations".')
            components = (*components[:j], Node("+", (components[j], forcing)), *components[j + 1 :])
    return Field(names, components, weights, doubts=tuple(doubts))


def _names(model: Model, modes: int) -> tuple[str, ...]:
    names = tuple(map(normal, model.variables or (f"a{j + 1}" for j in range(modes))))
    if len(set(names)) != modes or len(names) != modes or not all(re.fullmatch(NAME, n) for n in names):
        raise InputError(f"model.variables needs {modes} different names of letters, digits and '_'.")
    return names


def _from_equations(model: Model, time: Time) -> Field:
    equations, doubts = read_equations(model.equations or (), model.parameters)[0], list[str]()
    names = tuple(equation.name for equation in equations)
    table, rows = symbols(names, model, time), []
    for equation in equations:
        check_comments(equation, table)
        rows.append(coefficients(equation, table, doubts))
    words = dict.fromkeys(word for row in rows for word in row)
    fields = {word: Field(names, tuple(row.get(word, number(0)) for row in rows)) for word in words}
    return replace(fields.pop(DRIFT), doubts=tuple(doubts), noise=tuple(fields.values()))
