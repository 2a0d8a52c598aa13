"""From a case to a problem, with its parts checked against each other. No MPI."""

import math
import re
from dataclasses import replace
from itertools import combinations

import numpy as np

from pkvn.case.schema import HERMITE, Case
from pkvn.case.settings import open_keys
from pkvn.ensemble.frame import FixedFrame
from pkvn.ensemble.moving_frame import frame_named
from pkvn.ensemble.root_noise import ito_form
from pkvn.errors import BeyondReach, InputError
from pkvn.models.breaks import breaks_in
from pkvn.models.equations import read_equations
from pkvn.models.expression import COMPARISONS, LOGIC, Node
from pkvn.models.field import Field, build_field, calibrated, uniform_parameters
from pkvn.models.initial import bounds_of, build_density, build_mixture, modes_of
from pkvn.models.noise import with_noise
from pkvn.models.parser import parse
from pkvn.models.pulses import longest_safe_step, noise_cells
from pkvn.models.readings import readings_of
from pkvn.models.starts import Mixture, Start
from pkvn.models.symbols import symbols
from pkvn.problem import placing
from pkvn.problem.box import Box
from pkvn.problem.clock import MAX_STEPS, Clock
from pkvn.problem.definition import Problem, mode_indices
from pkvn.problem.expansion import CHEAP_SERIES_PAIRS, expansion_of, no_gaussian, unbounded_box
from pkvn.problem.jumps import with_its_jump
from pkvn.problem.tolerance import with_tolerance

MAX_COMPARISONS = 24
_MOST_SAMPLED_PAIRS = 15  # unasked: those of six modes, as each is a histogram for every batch
_MOST_PAIRS = 66  # of a series, unasked: those of twelve modes, which still fit in one picture
_CHEAP_GRID_PAIRS = 2**26  # points times pairs, in a moving frame


def model_of(case: Case, doubts: list[str] | None = None) -> tuple[Field, Start]:
    """The parts of a case that no grid enters. Its start must have a density."""
    field, start = any_model_of(case, doubts)
    if isinstance(start, Mixture) and start.is_singular:
        known = [name for j, name in enumerate(field.names) if any(not part.sigma[j] for part in start.parts)]
        what = ", ".join(known[:12]) if known else "a combination of the variables"
        raise BeyondReach(
            f"the start knows {what} exactly, so its density is thinner than any grid; give that a positive sigma, or "
            "follow trajectories with 'pkvn sample'."
        )
    if field.jump and ito_form(field, start, case.time.span):
        raise BeyondReach(
            "the density reaches the zero of a root in the noise, where it piles up too sharply for any grid; "
            "follow trajectories with 'pkvn sample'."
        )
    return field, start


def any_model_of(case: Case, doubts: list[str] | None = None) -> tuple[Field, Start]:
    case, doubts = _for_its_frame(case), [] if doubts is None else doubts
    field = build_field(case.model, modes_of(case.initial), case.time)
    start = _start(case, field.names, symbols(field.names, case.model, case.time, doubts), doubts)
    field = with_noise(calibrated(field, start, case.time.span), case.model, start, case.time, doubts)
    formulas = [formula for each in (field, *field.noise) for formula in each.components]
    if case.model.inputs and not any(formula.has_time for formula in formulas):
        doubts.append("the model does not use model.inputs; name them in its equations, or give it an input_matrix.")
    longest = longest_safe_step(field, start, case.time.span)
    field = replace(
        field,
        longest_step=longest,
        breaks=breaks_in(formulas, case.time),
        noise_cells=noise_cells(field, start, case.time.span),
    )
    if case.time.until_steady and field.varies_in_time(start.mean + start.widths, case.time.span):
        raise InputError("a model that depends on t has no steady density; remove time.until_steady.")
    return with_its_jump(field, start, case.time.span), start


def questions_of(case: Case, names: dict[str, Node], doubts: list[str]) -> tuple[dict[str, Node], dict[str, Node]]:
    """The regions and the observables."""
    return {name: _region(name, text, names, doubts) for name, text in case.regions.items()}, {
        name: parse(text, names, _label("observables", name), conditions=True, doubts=doubts)
        for name, text in case.observables.items()
    }


def build_problem(case: Case, fitted_bounds: list[list[float]] | None = None) -> Problem:
    """``fitted_bounds`` is the box of an earlier fit, to use instead of a new one."""
    if open_keys(case):
        raise InputError(
            "solver.accuracy leaves the grid to a run; use the chosen.toml that a run of this case writes, "
            "or remove solver.accuracy."
        )
    case = _for_its_frame(case)
    doubts: list[str] = []
    field, start = model_of(case, doubts)
    regions, observables = questions_of(case, symbols(field.names, case.model, case.time), doubts)
    clock = Clock.of(case.time)
    if clock.end > MAX_STEPS * clock.step:
        raise InputError(f"time.end / time.step is over {MAX_STEPS:,} steps; raise time.step.")
    if case.time.until_steady and case.grid.frame == "moving":
        raise InputError('time.until_steady needs a grid in a fixed box; remove it, or set grid.frame = "fixed".')
    readings = readings_of(case, field.names, doubts)
    case = with_tolerance(case, clock.end / clock.step)
    frame = frame_named(case.grid.frame, field, start, readings)
    if case.grid.basis == HERMITE:
        expansion = expansion_of(case, field, start, case.grid.degree or 0)
        if not expansion.degree:
            raise InputError("the Hermite basis needs grid.degree; set it, or give --accuracy to have it chosen.")
        periodic = np.zeros(expansion.modes, bool)
        box, cheap = unbounded_box(start, frame), CHEAP_SERIES_PAIRS // (expansion.functions * expansion.components)
        questions = regions, observables, _marginals(case, field.names, min(cheap, _MOST_PAIRS))
        return Problem(
            case, "hand", field, start, box, clock, *questions, frame, periodic, readings, tuple(doubts), expansion
        )
    periodic = placing.declared_angles(case, field.names)
    layers = placing.layers_of(case, field, start, periodic)
    shape = placing.shape_of(case, field.names, layers)
    marginals = _marginals(case, field.names, _CHEAP_GRID_PAIRS // math.prod(shape) if frame.moves else math.inf)
    placed_by = case.grid.bounds if isinstance(case.grid.bounds, str) else "hand"
    if not isinstance(case.grid.bounds, str):
        bounds = bounds_of(case.grid.bounds, "grid.bounds", field.names)
    elif placed_by == "fit" and fitted_bounds is not None and len(fitted_bounds) == len(shape):
        bounds = np.array(fitted_bounds)
    else:
        bounds = placing.chosen_bounds(case, field, start, frame, shape, layers, periodic)
    placing.check_bounds(case, field, start, bounds, periodic)
    grid = case.grid.model_copy(update={"points": list(shape), "bounds": bounds.tolist()})
    ranges = {j: placing.flat_span(start, frame, j) for j in uniform_parameters(field, start)}
    resolved, box = (
        case.model_copy(update={"grid": grid}),
        Box(shape, bounds, grid.order, tuple(layers.tolist()), ranges),
    )
    return Problem(
        resolved,
        placed_by,
        field,
        start,
        box,
        clock,
        regions,
        observables,
        marginals,
        frame,
        periodic,
        readings,
        tuple(doubts),
    )


def sampled_problem(case: Case) -> Problem:
    doubts: list[str] = []
    field, start = any_model_of(case, doubts)
    field, names, grid = ito_form(field, start, case.time.span) or field, field.names, case.grid
    questions = questions_of(case, symbols(names, case.model, case.time), doubts)
    periodic, bounds = placing.declared_angles(case, names), np.tile([-np.pi, np.pi], (len(names), 1))
    if periodic.any() and not isinstance(grid.bounds, str):
        bounds = bounds_of(grid.bounds, "grid.bounds", names)
    placing.check_angles(case, field, bounds, periodic)
    parts = field, start, Box((2,) * len(names), bounds, 2, 0), Clock.of(case.time), *questions
    marginals, readings = _marginals(case, names, _MOST_SAMPLED_PAIRS), readings_of(case, names, doubts)
    return Problem(
        case, "hand", *parts, marginals, FixedFrame(len(names)), periodic, readings, tuple(doubts), None, True
    )


def is_fitted(case: Case) -> bool:
    return case.grid.basis != HERMITE and _for_its_frame(case).grid.bounds == "fit"


def _for_its_frame(case: Case) -> Case:
    """In a moving one the paper's cube means nothing, and a density start's bounds can only be in its own variables."""
    if case.grid.frame != "moving":
        return case
    fitted = case.model_copy(update={"grid": case.grid.model_copy(update={"bounds": "fit"})})
    if isinstance(case.grid.bounds, str):
        return fitted
    if case.initial.density is None or case.initial.bounds:
        return case
    return fitted.model_copy(update={"initial": case.initial.model_copy(update={"bounds": case.grid.bounds})})


def _start(case: Case, variables: tuple[str, ...], names: dict[str, Node], doubts: list[str] | None) -> Start:
    if case.initial.density is None:
        _check_named(case, variables, names)
        return build_mixture(case.initial, variables)
    if case.grid.basis == HERMITE:
        raise no_gaussian("density")
    key, bounds = ("initial.bounds", case.initial.bounds) if case.initial.bounds else ("grid.bounds", case.grid.bounds)
    if isinstance(bounds, str):
        wanted = "initial.bounds" if case.grid.frame == "moving" or case.solver.accuracy else "grid.bounds"
        raise InputError(f"initial.density does not say where it lives; give {wanted} as [low, high] pairs.")
    return build_density(case.initial.density, names, bounds_of(bounds, key, variables), doubts)


def _check_named(case: Case, variables: tuple[str, ...], names: dict[str, Node]) -> None:
    """For the slips in which something that is no variable is given a start."""
    initial = case.initial
    for name in (*(initial.distributions or ()), *(initial.uniform if isinstance(initial.uniform, dict) else ())):
        if name in names and name not in variables:
            raise InputError(
                f"to make {name} uncertain, remove its value from [model] and add the equation {name}' = 0."
            )
    has_too_many = case.model.equations and len(initial.mean or ()) > len(variables)
    if has_too_many and (terms := read_equations(case.model.equations or (), case.model.parameters)[1]):
        raise InputError(
            f"initial.mean has more values than the variables, {', '.join(variables[:12])}; a line such as "
            f"{terms[0].name} = ... names a term, so for a rate write {terms[0].name}' = ..., or shorten the list."
        )


def _marginals(case: Case, names: tuple[str, ...], cheap_pairs: float) -> list[tuple[int, ...]]:
    chosen, modes = case.output.marginals, range(len(names))
    pairs: list[tuple[int, ...]] = list(combinations(modes, 2))
    if isinstance(chosen, str):
        is_dear = chosen == "auto" and len(pairs) > cheap_pairs
        singles = [] if chosen == "none" else list(combinations(modes, 1))
        return [*singles, *(pairs[:1] if is_dear else pairs if chosen in ("auto", "all") else [])]
    wanted = {tuple(sorted(mode_indices(tuple(each), names, "output.marginals: "))) for each in chosen}
    return sorted(wanted | {(mode,) for each in wanted for mode in each}, key=lambda each: (len(each), each))


def _label(section: str, name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", name):
        raise InputError(f"{section}: rename {name[:70]!r}, using up to 64 letters, digits, spaces and _ . -")
    return f"{section}.{name}"


def _region(name: str, text: str, names: dict[str, Node], doubts: list[str]) -> Node:
    key = _label("regions", name)

    def comparisons(node: Node) -> int:
        if node.op in LOGIC:
            return sum(map(comparisons, node.args))
        if node.op not in COMPARISONS:
            raise InputError(f'{key} must be comparisons joined by and, or, not, as in "{next(iter(names))} > 1".')
        return 1

    region = parse(text, names, key, conditions=True, doubts=doubts)
    if comparisons(region) > MAX_COMPARISONS:
        raise InputError(f"{key} has more than {MAX_COMPARISONS} comparisons; split it into several regions.")
    return region
