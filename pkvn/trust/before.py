"""Warnings that need no run: about the start, and about where a quick pilot goes."""

from contextlib import suppress
from time import perf_counter

import numpy as np

from pkvn.models.pilot import draw_pilot
from pkvn.models.starts import Mixture
from pkvn.problem.definition import Problem
from pkvn.problem.placing import MAX_FITTED_MODES, still_and_flat
from pkvn.trust import remedies
from pkvn.trust.fates import follow_pilot
from pkvn.trust.start_error import StartError, start_error

_NOTICED, _NARROWING = 1e-3, 0.01
_NARROWEST, _NARROWEST_IN_A_FRAME = 0.995, 0.6  # cells; a frame's fitted axis of five points has 0.63
ROUGH_START = 0.03
_LOOKS, _PILOT, _PILOT_SECONDS = 32, 512, 2.0
_MOST = 0.5


def cautions(problem: Problem, error: StartError | None = None) -> list[str]:
    found = [*problem.field.doubts, *problem.doubts, _about_coupling(problem)]
    if problem.box.modes <= MAX_FITTED_MODES:
        error = error or start_error(problem)
        # A grid that was chosen for an accuracy is tight on purpose, and the error has its own watch.
        if not (accuracy := problem.case.solver.accuracy):
            found += [_about_cells(problem, error), _about_bounds(problem, error), _about_the_path(problem)]
        elif error.l2 > 0.8 * accuracy and error.cut > error.l2**2 / 2:
            found.append(_about_bounds(problem, error, noticed=0.0))
    return [warning for warning in found if warning]


def _about_cells(problem: Problem, error: StartError) -> str | None:
    names, cells = problem.field.names, problem.start_in_cells
    cells[still_and_flat(problem.field, problem.start)] *= np.sqrt(12)
    least = _NARROWEST_IN_A_FRAME if problem.first_pose else _NARROWEST
    if cells.min() < least:
        where = "in the frame" if problem.first_pose else "along " + ", ".join(np.array(names)[cells < least])
        change = remedies.resolve_start(problem, np.where(cells < least, 1.3 * least / cells, 1))
        return f"the start is narrower than a cell {where} (sigma is {cells.min():.2f} cells); {change}."
    if (size := np.sqrt(error.between_nodes.sum())) < ROUGH_START:
        return None
    rough = error.between_nodes > ROUGH_START**2 / len(names) / 2
    where = f"along {', '.join(np.array(names)[rough])}, which costs an L2 error of {size:.0%}"
    if not (error.jumps & rough).any():
        return f"the start is too rough for the cells {where}; {remedies.resolve_start(problem, 1.0 + rough)}."
    if uniform := _as_uniform(problem, error):
        return f"the start jumps between nodes {where}; in place of initial.density, {uniform}."
    factors = np.clip(error.between_nodes * rough.sum() / (0.8 * ROUGH_START) ** 2, 1, 64 ** (1 / rough.sum()))
    return f"the start jumps between nodes {where}; {remedies.resolve_start(problem, factors)}."


def _as_uniform(problem: Problem, error: StartError) -> str | None:
    """Only a variable that never moves is the better for it."""
    still = [problem.field.is_still(int(mode)) for mode in np.flatnonzero(error.jumps)]
    if isinstance(problem.start, Mixture) or not all(still) or not error.jumps.all():
        return None
    points, weights = draw_pilot(problem.start, 2**16)
    points = points[:, weights > 0]
    ends = np.stack([points.min(axis=1), points.max(axis=1)], 1)
    probes = np.random.default_rng(0).uniform(ends[:, :1], ends[:, 1:], (len(ends), 256))
    if np.ptp(values := problem.start.density(probes)) > 1e-9 * values.max():
        return None
    digits = 2 - np.floor(np.log10(np.ptp(ends, axis=1) * 1.01)).astype(int)
    return remedies.setting("initial.uniform", [pair.round(places) + 0.0 for pair, places in zip(ends, digits)])


def _about_bounds(problem: Problem, error: StartError, noticed: float = _NOTICED) -> str | None:
    box = problem.box
    if error.cut > noticed or error.narrowing > _NARROWING:
        words = f"{100 * error.cut:.3g}% of the start lies outside the box and is cut off"
        words += f", which makes it {error.narrowing:.0%} narrower" * bool(error.narrowing > _NARROWING)
        if (angles := remedies.seeming_angles(problem) & (error.holding != box.bounds).any(axis=1)).any():
            return f"{words}, not wrapped; if that axis is an angle, {remedies.declare(problem, angles)}."
        spans = np.where(error.holding == box.bounds, np.nan, error.holding)
        change = remedies.resolve_start(problem, np.full(box.modes, 1.3)) if problem.first_pose else None
        return f"{words}; {change or remedies.hold(problem, spans)}."
    if problem.first_pose:  # with so few cells, what the layer takes is told by the nodes
        return None
    points, weights = draw_pilot(problem.start, 4096)
    points = problem.to_first_box(points)
    if (exposed := float(weights @ (1 - box.survival(points)))) < _NOTICED:
        return None
    words = f"the start touches the layer, which absorbs {exposed:.2%} of it at once"
    touched = [
        weights @ (np.abs(x - pair.mean()) > np.ptp(pair) / 2 - depth)
        for x, pair, depth in zip(points, box.bounds, box.layers * box.spacing)
    ]
    if (angles := remedies.seeming_angles(problem) & (np.array(touched) > exposed / 2)).any():
        return f"{words}; if that axis is an angle, which needs no layer, {remedies.declare(problem, angles)}."
    held = points[:, weights > 1e-4 * _NOTICED]
    spans = np.where(box.layers[:, None] > 0, np.stack([held.min(axis=1), held.max(axis=1)], 1), np.nan)
    return f"{words}; {remedies.hold(problem, spans)}."


def _about_the_path(problem: Problem) -> str | None:
    if problem.first_pose or not problem.clock.end:
        return None
    began = perf_counter()

    def tick(share: float | None = None) -> None:
        if perf_counter() - began > _PILOT_SECONDS:
            raise TimeoutError

    with suppress(TimeoutError):  # the checks after the run will tell
        times = [float(time) for time in np.linspace(0, problem.clock.end, _LOOKS + 1)]
        fates = follow_pilot(problem, times, 1, _PILOT, tick)
        exits = fates.exits & (problem.box.layers > 0)[:, None] & ~np.isnan(fates.points[0])
        if (leaving := fates.share(exits.any(axis=0))) > _MOST:
            change = remedies.keep(problem, fates, 1e-5)
            return f"a pilot finds that {leaving:.0%} of the probability will leave the box{change}."
    return None


def _about_coupling(problem: Problem) -> str | None:
    uncoupled = all(f.axes <= {j} for j, f in enumerate(problem.field.components))
    if problem.case.model.wavevectors and problem.box.modes >= 3 and uncoupled:
        return "the modes do not interact, as no triad couples them; three wavevectors must sum to zero exactly."
    return None
