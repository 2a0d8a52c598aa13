"""Warnings that need no run: about the input, the start, and where a small ensemble goes."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pkvn.accuracy.diagnosis import advice
from pkvn.accuracy.diagnosis.box_exits import BoxExits
from pkvn.case.reader import file_warnings
from pkvn.ensemble.integrator import TooMuchWork, WorkLimit
from pkvn.ensemble.sampling import importance_sample
from pkvn.errors import RunWarning
from pkvn.grid.start_error import start_error
from pkvn.models.field import uniform_parameters
from pkvn.models.starts import Mixture
from pkvn.models.user_functions import UserFunction
from pkvn.problem.definition import Problem
from pkvn.problem.placing import MAX_FITTED_MODES
from pkvn.solver.basis import StartError

ROUGH_START = 0.03
"""The start's own L2 error that is worth a warning, as it leaves the run little of its 5%."""
_NOTICED = 1e-3  # of the probability
_NARROWING = 0.01  # of a deviation
_NARROWEST_CELLS = 0.995  # a deviation; just under 1, as bounds are rounded
_NARROWEST_IN_A_FRAME = 0.6  # a frame's fitted axis of five points has 0.63
_ROOM = 1.3  # times what is just enough, in advice
_START_POINTS = 4096
_PATH_POINTS = 512  # enough to tell whether half of them leave
_PATH_TIMES = 33
_PATH_ATTEMPTS = 8000  # of a trajectory's step: about two seconds


def warnings_about_input(problem: Problem) -> list[RunWarning]:
    """Those that hold whatever the method."""
    found = [RunWarning(doubt, code="ambiguous-input") for doubt in (*problem.field.doubts, *problem.doubts)]
    return [
        *found,
        *file_warnings(problem.case),
        *_about_functions(problem),
        *filter(None, [_about_coupling(problem)]),
    ]


def warnings_before(problem: Problem, error: StartError | None = None) -> list[RunWarning]:
    found, checks = warnings_about_input(problem), [_about_jumps(problem)]
    if not problem.expansion and problem.box.modes <= MAX_FITTED_MODES:
        error = error or start_error(problem)
        # A grid that was chosen for an accuracy is tight on purpose, and its error is monitored.
        if not (accuracy := problem.case.solver.accuracy):
            checks += [_about_cells(problem, error), _about_bounds(problem, error), _about_the_path(problem)]
        elif error.l2 > 0.8 * accuracy and error.cut > error.l2**2 / 2:
            checks.append(_about_bounds(problem, error, noticed=0.0))
    return [*found, *filter(None, checks)]


def _about_cells(problem: Problem, error: StartError) -> RunWarning | None:
    names, cells = np.array(problem.field.names), problem.start_in_cells
    cells[uniform_parameters(problem.field, problem.start)] *= np.sqrt(12)  # its whole width
    least = _NARROWEST_IN_A_FRAME if problem.frame.moves else _NARROWEST_CELLS
    if cells.min() < least:
        where = "in the frame" if problem.frame.moves else "along " + ", ".join(names[cells < least])
        change = advice.narrow_cells(problem, np.where(cells < least, _ROOM * least / cells, 1))
        message = f"the start is narrower than a cell {where} (sigma is {cells.min():.2f} cells); {change}."
        return RunWarning(message, code="start-narrow")
    if (size := np.sqrt(error.between_nodes.sum())) < ROUGH_START:
        return None
    rough = error.between_nodes > ROUGH_START**2 / len(names) / 2
    where = f"along {', '.join(names[rough])}, which costs an L2 error of {size:.0%}"
    if not (error.jumps & rough).any():
        change = advice.narrow_cells(problem, 1.0 + rough)
        return RunWarning(f"the start is too rough for the cells {where}; {change}.", code="start-rough")
    # A jump's squared error falls only as the cells' width does.
    factors = np.clip(
        error.between_nodes * rough.sum() * (_ROOM / ROUGH_START) ** 2, 1, advice.most_growth(rough.sum())
    )
    change = _as_uniform(problem, error) or advice.narrow_cells(problem, factors)
    return RunWarning(f"the start jumps between nodes {where}; {change}.", code="start-jumps")


def _as_uniform(problem: Problem, error: StartError) -> str | None:
    """Only a variable that never moves is the better for it."""
    still = [problem.field.is_still(int(mode)) for mode in np.flatnonzero(error.jumps)]
    if isinstance(problem.start, Mixture) or not all(still) or not error.jumps.all():
        return None
    points, weights = importance_sample(problem.start, 2**16)  # enough to find the ends to three digits
    points = points[:, weights > 0]
    ends = np.stack([points.min(axis=1), points.max(axis=1)], 1)
    probes = np.random.default_rng(0).uniform(ends[:, :1], ends[:, 1:], (len(ends), 256))
    if np.ptp(values := problem.start.density(probes)) > 1e-9 * values.max():
        return None
    digits = 2 - np.floor(np.log10(np.ptp(ends, axis=1) * 1.01)).astype(int)
    rounded = [pair.round(places) + 0.0 for pair, places in zip(ends, digits)]
    return "in place of initial.density, " + advice.setting("initial.uniform", rounded)


def _about_bounds(problem: Problem, error: StartError, noticed: float = _NOTICED) -> RunWarning | None:
    if error.cut <= noticed and error.narrowing <= _NARROWING:
        return None if problem.frame.moves else _about_the_layer(problem)  # a frame's few cells tell it otherwise
    words = f"{100 * error.cut:.3g}% of the start lies outside the box and is cut off"
    words += f", which makes it {error.narrowing:.0%} narrower" * bool(error.narrowing > _NARROWING)
    is_held = error.holding == problem.box.bounds
    if (angles := advice.seeming_angles(problem) & ~is_held.all(axis=1)).any():
        words += f", not wrapped; if that axis is an angle, {advice.declare(problem, angles)}"
    elif problem.frame.moves:
        words += f"; {advice.narrow_cells(problem, np.full(problem.box.modes, _ROOM))}"
    else:
        words += f"; {advice.hold(problem, np.where(is_held, np.nan, error.holding))}"
    return RunWarning(f"{words}.", code="start-cut-off")


def _about_the_layer(problem: Problem) -> RunWarning | None:
    box, (points, weights) = problem.box, importance_sample(problem.start, _START_POINTS)
    points = problem.to_first_box(points)
    if (exposed := float(weights @ (1 - box.survival(points)))) < _NOTICED:
        return None
    clear = np.ptp(box.bounds, axis=1) / 2 - box.layers * box.spacing
    touched = (np.abs(points - box.bounds.mean(axis=1, keepdims=True)) > clear[:, None]) @ weights
    if (angles := advice.seeming_angles(problem) & (touched > exposed / 2)).any():
        change = f"if that axis is an angle, which needs no layer, {advice.declare(problem, angles)}"
    else:
        held = points[:, weights > 1e-4 * _NOTICED]
        spans = np.where(box.layers[:, None] > 0, np.stack([held.min(axis=1), held.max(axis=1)], 1), np.nan)
        change = str(advice.hold(problem, spans))
    message = f"the start touches the layer, which absorbs {exposed:.2%} of it at once; {change}."
    return RunWarning(message, code="start-in-layer")


def _about_the_path(problem: Problem) -> RunWarning | None:
    if problem.frame.moves or problem.readings or not problem.clock.end:
        return None
    with suppress(TooMuchWork):  # the checks after the run will tell
        times = np.linspace(0, problem.clock.end, _PATH_TIMES).tolist()
        found = BoxExits(
            problem, problem.frame, times, 1, problem.field.affordable(_PATH_POINTS), WorkLimit(_PATH_ATTEMPTS)
        )
        absorbed = found.exits & (problem.box.layers > 0)[:, None] & ~np.isnan(found.points[0])
        if (leaving := found.share(absorbed.any(axis=0))) > 0.5:
            words = f"trajectories show that {leaving:.0%} of the probability will leave the box"
            return RunWarning(f"{words}{advice.keep(problem, found, 1e-5)}.", code="will-leave-box")
    return None


def _about_functions(problem: Problem) -> Iterator[RunWarning]:
    density = None if isinstance(problem.start, Mixture) else problem.start.formula.function
    for function in (problem.field.function, density):
        if isinstance(function, UserFunction) and function.pointwise:
            yield RunWarning(
                f"{function.key} {function.pointwise}, so it is called for one at a time, which is right but some "
                f"hundred times as slow. To vectorise it, let it take points of shape ({problem.box.modes}, n): use "
                "np.sin for math.sin, np.where for if, axis=0 in sums and norms, and b[:, None] for a vector b.",
                code="point-by-point",
            )


def _about_jumps(problem: Problem) -> RunWarning | None:
    if not (jump := problem.field.jump) or jump.time > problem.clock.end:
        return None
    return RunWarning(
        f"{jump.variable}' jumps with the state, and the density meets that jump from "
        f"{problem.time.shown(jump.time, 3)}. That gives psi an error which more points do not lower; "
        f"{advice.SMOOTH_THE_JUMP}.",
        code="field-jumps",
    )


def _about_coupling(problem: Problem) -> RunWarning | None:
    uncoupled = all(f.axes <= {j} for j, f in enumerate(problem.field.components))
    if problem.case.model.wavevectors and problem.box.modes >= 3 and uncoupled:
        message = "the modes do not interact, as no triad couples them; three wavevectors must sum to zero exactly."
        return RunWarning(message, code="uncoupled-modes")
    return None
