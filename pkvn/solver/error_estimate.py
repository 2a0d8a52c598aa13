"""The L2 error of psi, which unitarity hides, against exact characteristics at a sample of nodes.

Each node joins the sample with a known probability, by a hash of its place in the whole grid, so the
estimate of the squared error is unbiased and the same on any number of ranks.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pkvn.models.flow import follow, substeps_needed
from pkvn.parallel.vote import CalledOff
from pkvn.problem.definition import Problem
from pkvn.problem.record import NOTHING_LEFT
from pkvn.solver.characteristics import Tick, exact_amplitude, stepped_amplitude, ticking
from pkvn.solver.evolution import Evolution
from pkvn.solver.time_limit import Stop, TimeLimit
from pkvn.space.nodes import node_numbers, scramble

_SAMPLE, _LEAST_SAMPLE = 4096, 512
_MANY_STAGES = 8000  # of Runge-Kutta; beyond them the sample is thinned
TOO_LARGE = 0.05
_WANTED_OF_STEP = 0.005
_FRAME_ACCURACY = 1e-3


@dataclass(frozen=True)
class ErrorEstimate:
    l2_error: float | None
    """Relative to the norm of psi."""
    warning: str | None = None
    stopped: Stop = Stop.NO


def estimate_error(run: Evolution, limit: TimeLimit | None = None) -> ErrorEstimate:
    if run.record.p_ret <= NOTHING_LEFT:
        return ErrorEstimate(None, "l2_error is null: no probability is left in the box.")
    try:
        return _estimate(run, limit or TimeLimit())
    except CalledOff as call:
        return ErrorEstimate(None, stopped=Stop(call.reason))


def glance_at_error(run: Evolution, limit: TimeLimit) -> float:
    """From a small sample, without its cause; NaN if it cannot be had."""
    with suppress(CalledOff):
        if run.record.p_ret > NOTHING_LEFT and (found := _Comparison.of(run, limit, _LEAST_SAMPLE)):
            return found.distance(found.psi)
    return math.nan


class _Comparison:
    """psi at a sample of nodes, beside its exact values."""

    def __init__(self, run: Evolution, limit: TimeLimit, substeps: int, most: int) -> None:
        self.run, self.substeps, self.stages = run, substeps, 4 * substeps * run.steps
        count = max(_LEAST_SAMPLE, min(most, _SAMPLE * _MANY_STAGES // max(1, self.stages)))
        self.points, self.psi, self.weights = _sample(run, count)
        with limit.task(run.comm, "following trajectories", self.stages) as tick:
            self.truth = self.amplitude(self.points, tick)

    @classmethod
    def of(cls, run: Evolution, limit: TimeLimit, most: int) -> "_Comparison | None":
        problem, accuracy = run.problem, 1e-5
        if problem.first_pose:  # the trajectories must be followed to within the density's narrowest width
            widths = problem.start.widths[:, None]
            narrowest = [1 / np.linalg.norm(np.linalg.inv(end.matrix / widths), 2) for *_, end in run.frames.steps]
            accuracy = min(accuracy, _FRAME_ACCURACY * float(min(narrowest, default=1.0)))
        with limit.task(run.comm, "finding a step for the trajectories") as tick:
            substeps = substeps_needed(ticking(problem.field, tick), problem.start, np.array(run.times), accuracy)
        return None if substeps is None else cls(run, limit, substeps, most)

    def amplitude(
        self, where: np.ndarray, tick: Tick, method: Callable[..., np.ndarray] = exact_amplitude
    ) -> np.ndarray:
        run = self.run
        return run.start_scale * method(run.problem, where, np.array(run.times), self.substeps, tick, run.frames.steps)

    def distance(self, values: np.ndarray) -> float:
        squares = self.run.comm.allreduce(float(self.weights @ (values - self.truth) ** 2))
        return math.sqrt(squares / self.run.record.p_ret)


def _estimate(run: Evolution, limit: TimeLimit) -> ErrorEstimate:
    if not (found := _Comparison.of(run, limit, _SAMPLE)):
        return ErrorEstimate(None, "l2_error is null: the trajectories are too stiff or blow up too fast to follow.")
    error = found.distance(found.psi)
    if not math.isfinite(error):
        return ErrorEstimate(None, "l2_error is null: the exact density overflows along the characteristics.")
    if error <= TOO_LARGE:
        return ErrorEstimate(error)
    if error * math.sqrt(run.record.p_ret) <= TOO_LARGE / 5:
        return ErrorEstimate(
            error, f"so little is left in the box that {error:.0%} of psi is error; trust P_lost only."
        )
    try:
        return ErrorEstimate(error, _cause(found, error, limit))
    except CalledOff:
        return ErrorEstimate(error, f"the L2 error of psi is about {error:.0%}; there was no time to find its cause.")


def _cause(found: _Comparison, error: float, limit: TimeLimit) -> str:
    run, problem, comm = found.run, found.run.problem, found.run.comm
    if not run.velocity.is_steady:
        with limit.task(comm, "looking at the time step", 2 * found.stages) as tick:
            stepped = found.amplitude(found.points, tick, stepped_amplitude)
        if (of_step := found.distance(stepped)) > error / math.sqrt(2):
            shorter = problem.clock.step * min(0.5, (_WANTED_OF_STEP / of_step) ** 0.25)
            return (
                f"the step is too long for how fast the field changes, which makes an L2 error of about {error:.0%}; "
                f"lower time.step to {shorter:.1g}."
            )
    if problem.first_pose:
        return (
            f"psi is under-resolved: its L2 error is about {error:.0%}, as the density is bent into a shape that the "
            f"frame cannot straighten; raise grid.points (now {max(problem.box.shape)})"
            + ("" if problem.box.is_spectral else ', set grid.order = "spectral"')
            + " or lower time.end."
        )
    with limit.task(comm, "looking for leaks", found.stages) as tick:
        leaked = _leak(problem, np.array(run.times), found.substeps, tick)
    if leaked > error**2 * run.record.p_ret / 4:
        return (
            f"the layer leaks: about {leaked:.1%} of the probability steps over it and wraps round the box, "
            f"making an L2 error of {error:.0%}; raise grid.layer, lower time.step or widen grid.bounds."
        )
    with limit.task(comm, "looking for the coarsest axis", found.stages * problem.box.modes) as tick:
        roughness = _roughness(found, tick)
    advice = _what_to_refine(problem, comm.allreduce(roughness) / run.record.p_ret)
    return f"psi is under-resolved: its L2 error is about {error:.0%}; {advice}."


def _roughness(found: _Comparison, tick: Tick) -> np.ndarray:
    """This rank's part of the squared speed in cells along each axis, and of psi's squared second difference."""
    problem, points, weights = found.run.problem, found.points, found.weights
    box, roughness = problem.box, np.zeros((2, problem.box.modes))
    speeds = problem.field(points, found.run.times[-1]) / box.spacing[:, None]
    roughness[0] = np.nan_to_num(speeds) ** 2 @ (weights * found.psi**2)
    for j, step in enumerate(np.diag(box.spacing)[:, :, None]):
        ahead, behind = np.split(found.amplitude(np.hstack([points + step, points - step]), tick), 2)
        roughness[1, j] = weights @ (ahead - 2 * found.truth + behind) ** 2
    return roughness


def _what_to_refine(problem: Problem, roughness: np.ndarray) -> str:
    # The stencil's error along an axis grows with the speed in cells, and with a high power of psi's
    # wavenumber, which its second difference measures.
    box, (speeds, curvatures) = problem.box, roughness
    order = min(2 * box.reach, 12)
    worst = int(np.argmax(np.sqrt(speeds) * curvatures ** ((order + 1) / 4)))
    advice = f"raise grid.points along {problem.field.names[worst]} (now {box.shape[worst]})"
    if order < 12 and not box.is_spectral and curvatures[worst] < 2:
        advice += f" or grid.order (now {box.order})"
    if not problem.fitted and problem.case.initial.density is None:
        advice += '; grid.bounds = "fit" spends the points where the density is'
    return advice


def _leak(problem: Problem, times: np.ndarray, substeps: int, tick: Tick) -> float:
    """The probability that gets through the layer on both sides of a bound, by a seeded pilot."""
    box = problem.box
    start, weights = problem.start.sample(np.random.default_rng(0), _SAMPLE)
    if not box.layer or not weights.any():
        return 0.0
    low, high = box.bounds.T[:, :, None]
    depth, alive, leaked = box.layer * box.spacing[:, None], weights / weights.sum(), 0.0
    for points in follow(ticking(problem.field, tick), start, times, substeps):
        with np.errstate(invalid="ignore"):
            through = ~((points > low - depth) & (points < high + depth)).all(axis=0)
            leaked += float(alive[through].sum())
            alive = alive * ~through * box.survival(low + (points - low) % (high - low))
    return leaked


def _sample(run: Evolution, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's sampled nodes (N, n), psi there, and their quadrature weights."""
    grid, volume = run.grid, run.grid.box.cell_volume
    pieces = list(grid.pieces(run.psi.array_r))
    total = run.comm.allreduce(math.fsum(np.abs(psi).sum() for _, psi in pieces))
    # The error lies further out than the density does, and may be where the computed psi is not.
    square, linear, flat = count * np.array([0.3 * volume / run.record.p_ret, 0.6 / total, 0.1 / grid.box.points])
    points, values, weights = [], [], []
    for window, psi in pieces:
        size = np.abs(psi)
        chance = (square * size + linear) * size + flat
        draw = (scramble(node_numbers(grid.box, window)) >> np.uint64(11)).view(np.int64) * 2.0**-53
        chosen = np.unravel_index(np.flatnonzero(draw < chance), chance.shape)
        points.append([axis.ravel()[index] for axis, index in zip(grid.box.mesh(window), chosen)])
        values.append(psi[chosen])
        weights.append(volume / np.minimum(chance[chosen], 1))
    return np.hstack(points), np.concatenate(values), np.concatenate(weights)
