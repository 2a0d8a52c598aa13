"""What a case may contain. Rules that need the number of modes are in ``pkvn.problem.definition``.

The text under each key is its entry in the manual, and in ``pkvn cases --keys``.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    TypeAdapter,
    model_validator,
)

from pkvn.case import distributions
from pkvn.case.engines import ENGINES
from pkvn.case.values import (
    PYTHON_FUNCTION,
    Count,
    Function,
    Number,
    NumberOrText,
    Pair,
    Positive,
    Vector,
    Widths,
    as_list,
    as_pairs,
    at_most,
    not_a_lost_function,
    not_boolean,
    one_of,
    stored_as_placeholder,
)
from pkvn.errors import RunWarning

GALERKIN_KINDS = ("navier-stokes", "euler", "hasegawa-mima")
_WAYS_TO_SHARE = ("auto", "halo", "transpose")
ORDERS = (2, 4, 6, 8, 10, 12)
SPECTRAL = "spectral"
TIGHT_TOLERANCE = 1e-14
"""Of a step, by default: a little above rounding."""
HERMITE = "hermite"
ITO = "ito"
MOST_DEGREE = 32  # beyond it, the sums that give a marginal lose all their digits
MOST_MODES = 500
MOST_QUESTIONS = 500  # regions, and observables
MOST_PARAMETERS = 10_000
MOST_MEASUREMENTS = 100_000
COMPRESSED_ORDERS = ("opinf", "matlab")
_LEAST_SPAN = 1e-10  # of time.start, which leaves a run six digits of time

KEYS_OF_FILES = {
    "file": "A .npz, .npy, .mat or HDF5 file, from which every part with a usual name is taken.",
    "transpose": "Whether that file's axes are reversed, as in plain HDF5 from Julia or MATLAB.",
    "compressed_order": 'That of a compressed tensor\'s columns: `"matlab"` or `"opinf"`.',
    "unused": "The arrays of the file that are meant to be left out.",
}
"""Those of [model] that the reader replaces by the arrays themselves."""
INPUT_PARTS = ("input_matrix", "bilinear")

_KEYS_OF_KIND = {
    **dict.fromkeys(GALERKIN_KINDS, ("wavevectors", "damping", "forcing", "variables")),
    "equations": ("equations",),
    "quadratic": ("constant", "linear", "quadratic", "cubic", "mass", *INPUT_PARTS, "variables", "doubts"),
    "function": ("field", "variables"),
}

_KEYS_OF_EVERY_KIND = ("kind", "parameters", "inputs", "noise", "calculus")
_KIND_OF_KEY = {
    "equations": "equations",
    "field": "function",
    **dict.fromkeys(("file", "constant", "linear", "quadratic", "cubic"), "quadratic"),
}


def kind_of(model: dict[str, Any]) -> str | None:
    """As given, or as the other keys imply it."""
    if "kind" in model:
        return str(model["kind"]).strip().lower()
    return next((kind for key, kind in _KIND_OF_KEY.items() if model.get(key) is not None), None)


def _known_order(order: Any) -> Any:
    if str(order).strip().lower() == SPECTRAL:
        return SPECTRAL
    with suppress(TypeError, ValueError):
        if float(order) in ORDERS:
            return int(float(order))
    raise ValueError(f'must be one of {", ".join(map(str, ORDERS))} or "{SPECTRAL}", not {order}')


def _marginals(value: Any) -> Any:
    if isinstance(value, str):
        word, words = value.strip().lower(), ("auto", "all", "singles", "none")
        if word not in words:
            raise ValueError(f'\'{value}\' is not known; use {", ".join(words)}, or a list such as [["x", "y"], "z"]')
        return word
    return [as_list(names) for names in as_list(value)]


def _lines(value: Any) -> Any:
    if isinstance(value, str):
        return [line for line in value.splitlines() if line.strip()]
    return value


def _bounds(value: Any) -> Any:
    if isinstance(value, str):
        if value.strip().lower() not in ("cube", "fit"):
            raise ValueError(f'\'{value}\' is not known; use "cube", "fit" or a [low, high] pair per axis')
        return value.strip().lower()
    return as_pairs(value)


_COUNTS = TypeAdapter(Annotated[list[Count], Field(min_length=1)])


def _layer(value: Any) -> Any:
    counts = _COUNTS.validate_python(as_list(value))
    return counts if isinstance(value, list) else counts[0]


_BY_NAME, _BY_MODE = (
    TypeAdapter(kind, config=ConfigDict(allow_inf_nan=False)) for kind in (dict[str, NumberOrText], list[NumberOrText])
)


def _noise(value: Any) -> Any:
    if callable(not_a_lost_function(value)):
        return value
    return _BY_NAME.validate_python(value) if isinstance(value, dict) else _BY_MODE.validate_python(as_list(value))


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Samples(Section):
    """Of an input u(t). A time that comes twice is a jump."""

    time: Annotated[list[Number], Field(min_length=2)]
    value: list[Number]
    interpolation: Annotated[str, one_of(("linear", "previous"))] = "linear"

    @model_validator(mode="after")
    def _in_order(self) -> "Samples":
        if len(self.value) != len(self.time):
            raise ValueError(f"there are {len(self.time)} times and {len(self.value)} values; give as many of each")
        if any(later < earlier for earlier, later in pairwise(self.time)):
            raise ValueError("the times must not fall; sort them")
        return self


def _input(value: Any) -> Any:
    return str(value) if isinstance(value, str | int | float) else Samples.model_validate(value)


class Model(Section):
    kind: Annotated[str, one_of(_KEYS_OF_KIND)]
    """`equations`, `quadratic`, `function`, `navier-stokes`, `euler` or `hasegawa-mima`. Needed for the last three."""
    wavevectors: Annotated[list[Pair], at_most(MOST_MODES, "modes"), Field(min_length=1)] | None = None
    """One `[kx, ky]` for each mode of those three; k and -k are one mode."""
    damping: Annotated[Number, Field(ge=0)] | None = None
    """Their viscosity; 0 if it is left out. Euler has none."""
    forcing: Annotated[list[NumberOrText], BeforeValidator(as_list), Field(min_length=1)] | None = None
    """One number, or expression in `t`, for each of their modes."""
    equations: Annotated[list[str], BeforeValidator(_lines), Field(min_length=1)] | None = None
    """A list of lines, or one string of several."""
    parameters: Annotated[dict[str, NumberOrText], at_most(MOST_PARAMETERS, "parameters")] = {}
    """Constants for every expression in the case. One may be an expression in the others, such as `"8/3"`."""
    constant: Vector | None = None
    """The constant part of a `quadratic` model. Each part may instead name an array of a `file`."""
    linear: Annotated[list[list[Number]], at_most(MOST_MODES, "modes")] | None = None
    """Its matrix."""
    quadratic: list[list[list[Number]]] | None = None
    """Its tensor of second degree."""
    cubic: list[list[list[list[Number]]]] | None = None
    """Its tensor of third degree."""
    mass: list[list[Number]] | None = None
    """A matrix that multiplies da/dt."""
    input_matrix: list[list[Number]] | None = None
    """The matrix that multiplies the `inputs`."""
    bilinear: list[list[Number]] | None = None
    """The matrix that multiplies each input times each variable."""
    inputs: Annotated[dict[str, Annotated[Samples | str, BeforeValidator(_input)]], Field(min_length=1)] | None = None
    """Functions of `t` by name: from a CSV file, a table of times and values, or an expression."""
    doubts: list[str] | None = None  # the reader's, about the files that the arrays came from
    field: Annotated[Function | None, stored_as_placeholder] = None
    """A Python function."""
    variables: Annotated[list[str], Field(min_length=1)] | None = None
    """The names of the variables, if no equations give them; `a1`, `a2`, ... otherwise."""
    noise: Annotated[Any, BeforeValidator(_noise), stored_as_placeholder] = None
    """Amplitudes, by name or in order, each of a Wiener process of its own; or a Python function."""
    calculus: Annotated[str, one_of((ITO, "stratonovich"))] = ITO
    """Or `"stratonovich"`."""

    @model_validator(mode="before")
    @classmethod
    def _implied_kind(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "kind" in given:
            return given
        if "wavevectors" in given:
            raise ValueError(f"wavevectors do not tell the equations; add kind = one of {', '.join(GALERKIN_KINDS)}")
        return {**given, "kind": kind} if (kind := kind_of(given)) else given

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> "Model":
        allowed = _KEYS_OF_KIND[self.kind]
        given = [key for key, value in self if value is not None and key not in _KEYS_OF_EVERY_KIND]
        for key in given:
            if key not in allowed:
                raise ValueError(f"kind '{self.kind}' has no use for model.{key}; remove it")
        needed = allowed[:4] if self.kind == "quadratic" else allowed[:1]
        if not set(needed) & set(given):
            raise ValueError(f"kind '{self.kind}' needs " + " or ".join(f"model.{key}" for key in needed))
        if not self.inputs and (parts := set(INPUT_PARTS) & set(given)):
            raise ValueError(f'model.{min(parts)} needs its input; add inputs = "FILE.csv", or remove it')
        if self.kind == "euler" and self.damping:
            raise ValueError("Euler has no damping; set model.damping = 0 or use kind 'navier-stokes'")
        return self


class Bump(Section):
    weight: Positive = 1.0
    mean: Vector
    sigma: Widths | None = None
    covariance: list[list[Number]] | None = None

    @model_validator(mode="after")
    def _one_width(self) -> "Bump":
        if (self.sigma is None) == (self.covariance is None):
            raise ValueError("give either sigma or covariance")
        return self


def _distribution(value: Any) -> Any:
    return distributions.checked(not_a_lost_function(value))


_only_if_a_table = PlainSerializer(lambda v: v if isinstance(v, dict) else PYTHON_FUNCTION, when_used="json")
Distribution = Annotated[Any, BeforeValidator(_distribution), _only_if_a_table]


class Initial(Section):
    mean: Vector | None = None
    """Of a Gaussian."""
    sigma: Widths | None = None
    """Its standard deviations: one value, or one for each variable. Only sampling takes 0."""
    covariance: list[list[Number]] | None = None
    """In place of `sigma`."""
    mixture: Annotated[list[Bump], Field(min_length=1)] | None = None
    """Tables of `weight`, `mean`, and `sigma` or `covariance`."""
    density: Annotated[str | Function | None, BeforeValidator(not_a_lost_function), stored_as_placeholder] = None
    """Any expression that is not negative, or a Python function. It need not be normalised."""
    bounds: Annotated[list[Pair], BeforeValidator(as_pairs)] | None = None
    """A box that holds `density`; not needed if `grid.bounds` gives numbers."""
    uniform: Annotated[list[Pair] | dict[str, Pair], BeforeValidator(as_pairs), Field(min_length=1)] | None = None
    """One `[low, high]` for each variable, or a table of those by name."""
    distributions: Annotated[dict[str, Distribution], Field(min_length=1)] | None = None
    """A table by name, such as `{ k = { kind = "lognormal", median = 0.5, sigma = 0.25 } }`."""

    @model_validator(mode="after")
    def _one_form(self) -> "Initial":
        given = {key for key, value in self if value is not None and (key != "bounds" or self.density is None)}
        bells = [{"mean", "sigma"}, {"mean", "covariance"}]
        by_name = {key for key in ("uniform", "distributions") if isinstance(getattr(self, key), dict)}
        if given - by_name not in ([set(), *bells] if by_name else [*bells, {"mixture"}, {"density"}, {"uniform"}]):
            raise ValueError(
                "give mean and sigma (0 for what is known), or mean and covariance, or mixture, or density, or "
                "uniform. distributions go with a mean, as does a uniform that names its variables, as in "
                f"{{ k = [0.5, 1.5] }}; found {', '.join(sorted(given)) or 'none of them'}"
            )
        return self


class Grid(Section):
    points: Annotated[list[Count], BeforeValidator(as_list), Field(min_length=1)] = [40]
    """One count, or one for each axis; more than a finite `order`, and more than twice the `layer`."""
    order: Annotated[int | Literal["spectral"], BeforeValidator(_known_order)] = 4
    """Of the derivative: 2, 4, 6, 8, 10, 12 or `"spectral"`."""
    margin: Positive = 6.0
    """Standard deviations that `"cube"` and `"fit"` cover, in a fixed box."""
    layer: Annotated[int | list[int], BeforeValidator(_layer)] = 3
    """Cells that absorb at each bound, for all axes or each. With 0, it wraps. In a moving frame, 1 to 3."""
    periodic: Annotated[list[str], BeforeValidator(as_list)] | None = None
    """The variables that are angles, in a fixed box."""
    bounds: Annotated[list[Pair] | Literal["cube", "fit"], BeforeValidator(_bounds)] = "cube"
    """Or `"fit"`, which is a moving frame's default; or one `[low, high]`, or one for each axis."""
    frame: Annotated[str, one_of(("fixed", "moving"))] = "fixed"
    """Or `"moving"`, for a grid that follows the density."""
    basis: Annotated[str, one_of(("grid", HERMITE))] = "grid"
    """Or `"hermite"`, which implies the moving frame and uses no points, order, bounds or layer."""
    degree: Annotated[int, BeforeValidator(not_boolean), Field(ge=1, le=MOST_DEGREE)] | None = None
    """The highest total degree of the Hermite functions, from 1 to 32. It implies that basis."""
    tail: Annotated[Positive, Field(lt=1)] | None = None
    """If set, the degree begins low, and rises to `degree` whenever more than this norm would be cut off."""

    @model_validator(mode="after")
    def _implied_by_a_series(self) -> "Grid":
        """A degree implies the basis, and that the frame. The keys still count as unset."""
        given = self.model_fields_set
        if (self.degree or self.tail) and self.basis != HERMITE and "basis" in given:
            key = "degree" if self.degree else "tail"
            raise ValueError(f'grid.{key} belongs to the Hermite basis; remove it, or set grid.basis = "{HERMITE}"')
        if self.degree or self.tail or self.basis == HERMITE:
            if self.frame == "fixed" and "frame" in given:
                raise ValueError('Hermite functions move with the density; set grid.frame = "moving"')
            vars(self).update(basis=HERMITE, frame="moving")
        return self

    @model_validator(mode="after")
    def _defaults_of_a_moving_frame(self) -> "Grid":
        """Its axes can be so short that three cells would be most of one. The keys still count as unset."""
        defaults = {"bounds": "fit", "layer": min(3, max(1, min(self.points) // 8))} if self.frame == "moving" else {}
        vars(self).update({key: value for key, value in defaults.items() if key not in self.model_fields_set})
        return self


class Time(Section):
    """The solver counts the time that has *elapsed* since the start. Formulas, files and messages have the true t."""

    step: Positive = 0.02
    """The length of a step, after each of which the layer acts."""
    start: Annotated[Number | None, AfterValidator(lambda time: time or None)] = None
    """The time of the initial density, if not 0."""
    end: Number
    """If it is no multiple of the step, the last step is shorter."""
    until_steady: Annotated[Positive, Field(lt=1)] | None = None
    """End early, once psi can no longer change by this L2 distance before the end."""

    @model_validator(mode="after")
    def _forwards(self) -> "Time":
        if self.end < self.origin:
            raise ValueError(
                f"time.end = {self.end:g} is before the start, t = {self.origin:g}; raise it, or lower time.start. "
                "To go backwards, negate t and every equation."
            )
        if self.start and 0 < self.span < _LEAST_SPAN * abs(self.start):
            raise ValueError("time.start is so large that the steps would be lost in rounding; count from nearer it.")
        return self

    @property
    def origin(self) -> float:
        return self.start or 0.0

    @property
    def span(self) -> float:
        return self.elapsed(self.end)

    def elapsed(self, time: Any) -> Any:
        """Rounded so that it comes back from `absolute` as it is (Reiser and Knuth, 1975), as a resume needs."""
        return (time - self.origin + self.origin) - self.origin

    def absolute(self, elapsed: float) -> float:
        return self.end if elapsed == self.span else self.origin + elapsed

    def rounded(self, elapsed: float, digits: int = 6) -> float:
        """The true time, for people, with this many digits of what has elapsed."""
        return float(f"{self.origin + float(f'{elapsed:.{digits}g}'):.14g}")

    def shown(self, elapsed: float, digits: int = 6) -> str:
        return f"t = {self.rounded(elapsed, digits):.14g}"


class Solver(Section):
    engine: Annotated[str, one_of(ENGINES)] = "mfn"
    """Or `"stencil"`, which stores no matrix."""
    tolerance: Annotated[Positive, Field(lt=1)] = TIGHT_TOLERANCE
    """The relative error allowed in a step. If it is left out, an accuracy sets it."""
    distribution: Annotated[str, one_of(_WAYS_TO_SHARE)] = "auto"
    """How ranks share a sweep: `"halo"` or `"transpose"`."""
    accuracy: Annotated[Number, Field(ge=1e-6, le=0.5)] | None = None
    """The L2 error of psi to stay within, from 1e-6 to 0.5. Keys that are left out are chosen for it."""
    loss_is_error: bool | None = None
    """Whether absorbed probability counts as error. By default, in a moving frame or an accuracy's box."""


class Output(Section):
    every: Count = 0
    """Keep the marginals every so many steps, besides the first and the last."""
    state: bool = False
    """Save the final psi."""
    marginals: Annotated[list[list[str]] | str, BeforeValidator(_marginals)] = "auto"
    """Or `"all"`, `"singles"`, `"none"`, or a list such as `[["x", "y"], "z"]`. `"auto"` keeps them all, but only
    the first pair where pairs are costly: on a large moving grid, or in a large series or one of over twelve modes."""


class Checkpoint(Section):
    every: Count = 0
    """Write one every so many steps."""
    seconds: Annotated[Number, Field(ge=0)] = 0.0
    """Write one every so many seconds."""


class Measurement(Section):
    time: Number
    """When the reading was taken."""
    of: str | None = None
    """An expression for what was measured."""
    value: Number | None = None
    """What was found."""
    sigma: Positive | None = None
    """The standard deviation of its Gaussian error."""
    likelihood: str | None = None
    """In place of those three, any expression that is not negative."""

    @model_validator(mode="after")
    def _one_form(self) -> "Measurement":
        given = {key for key, value in self if value is not None} - {"time"}
        if given not in ({"of", "value", "sigma"}, {"likelihood"}):
            raise ValueError(
                f"give of, value and sigma, or else likelihood; found {', '.join(sorted(given)) or 'none'}"
            )
        return self

    @property
    def formula(self) -> tuple[str, str]:
        """Its key and its text."""
        return ("likelihood", self.likelihood or "") if self.of is None else ("of", self.of)


@dataclass(frozen=True)
class Provenance:
    """How a case's file was read. Cases that say the same are equal, however they were saved."""

    warnings: tuple[RunWarning, ...] = field(default=(), compare=False)


class Case(Section):
    """A validated case, which cannot be changed. Make one with `read_case`.

    Attributes:
        name: What the run and its folder are called.
        model: The field f of da/dt = f(a), and any noise.
        initial: The density at the start.
        grid: The box, its points, the stencil's order and the layer; or the degree of the Hermite functions.
        time: The step, the start and the end.
        solver: The engine and its settings.
        output: Which marginals to keep, and whether to save psi.
        checkpoint: How often to write one.
        regions: Conditions whose probabilities are wanted, by name.
        observables: Expressions whose expectations are wanted, by name.
        measurements: Readings on which to condition the density.

    Example:
        >>> case = pkvn.read_case("ns-triad")
        >>> case.model.kind, case.grid.order
        ('navier-stokes', 4)
    """

    name: str = "case"
    """Names the run's default folder. That of a case file is its name."""
    model: Model
    initial: Initial
    grid: Grid = Grid()
    time: Time
    solver: Solver = Solver()
    output: Output = Output()
    checkpoint: Checkpoint = Checkpoint()
    regions: Annotated[dict[str, str], at_most(MOST_QUESTIONS, "regions")] = {}
    """A table of conditions by name, whose probabilities are wanted."""
    observables: Annotated[dict[str, str], at_most(MOST_QUESTIONS, "observables")] = {}
    """A table of expressions by name, whose expectations are wanted."""

    measurements: Annotated[list[Measurement], at_most(MOST_MEASUREMENTS, "measurements")] = []

    _provenance: Provenance = Provenance()

    @model_validator(mode="after")
    def _measured_within_the_run(self) -> "Case":
        for each in self.measurements:
            if not self.time.origin <= each.time <= self.time.end:
                fix = "raise time.end" if each.time > self.time.end else "lower time.start"
                raise ValueError(
                    f"measurements has a reading at t = {each.time:.12g}, outside the run's time, from "
                    f"{self.time.origin:.12g} to {self.time.end:.12g}; remove it, or {fix}."
                )
        return self

    @model_validator(mode="after")
    def _inputs_cover_the_run(self) -> "Case":
        start, end, slack = self.time.origin, self.time.end, 1e-9 * self.time.span  # as sums of steps fall short
        for name, each in (self.model.inputs or {}).items():
            if isinstance(each, Samples) and not (each.time[0] <= start + slack and end - slack <= each.time[-1]):
                raise ValueError(
                    f"model.inputs.{name} is given from t = {each.time[0]:.12g} to {each.time[-1]:.12g}, which does "
                    f"not cover the run, from {start:.12g} to {end:.12g}; add rows, or set time.start and time.end "
                    "within those."
                )
        return self

    def as_dict(self) -> dict[str, Any]:
        """The case as plain data.

        Returns:
            A dictionary that JSON can hold, and that `read_case` accepts unless the case has a Python function.

        Example:
            >>> pkvn.read_case("ns-triad").as_dict()["time"]
            {'step': 0.02, 'end': 0.5}
        """
        return self.model_dump(mode="json", exclude_none=True)
