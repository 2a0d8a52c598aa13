"""The L2 error of psi, which unitarity hides, against exact characteristics at a sample of nodes.

psi(a, t) = psi0(b) exp(-1/2 integral of div f) * product over steps of sqrt(W), with b the point that
flows to a. Each node joins the sample with a known probability, by a hash of its place in the whole
grid, so the estimate of the squared error is unbiased and the same on any number of ranks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pkvn.models.flow import Velocity, follow, substeps_needed
from pkvn.parallel.vote import CalledOff
from pkvn.problem.definition import Problem
from pkvn.problem.record import NOTHING_LEFT
from pkvn.solver.evolution import Evolution
from pkvn.solver.time_limit import Stop, TimeLimit
from pkvn.space.nodes import node_numbers, scramble

_SAMPLE, _LEAST_SAMPLE = 4096, 512
_MANY_STAGES = 8000  # of Runge-Kutta; beyond them the sample is thinned
_TOO_LARGE = 0.05
Tick = Callable[[], object]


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


def _estimate(run: Evolution, limit: TimeLimit) -> ErrorEstimate:
    problem, comm, times = run.problem, run.comm, np.array(run.times)
    with limit.task(comm, "finding a step for the trajectories") as tick:
        substeps = substeps_needed(_ticking(problem.field, tick), problem.start, times, accuracy=1e-5)
    if substeps is None:
        return ErrorEstimate(None, "l2_error is null: the trajectories are too stiff or blow up too fast to follow.")
    stages = 4 * substeps * run.steps
    points, psi, weights = _sample(run, max(_LEAST_SAMPLE, min(_SAMPLE, _SAMPLE * _MANY_STAGES // max(1, stages))))

    def exact(where: np.ndarray, tick: Tick) -> np.ndarray:
        return run.start_scale * exact_amplitude(problem, where, times, substeps, tick)

    with limit.task(comm, "following trajectories", stages) as tick:
        truth = exact(points, tick)
    error = math.sqrt(comm.allreduce(float(weights @ (psi - truth) ** 2)) / run.record.p_ret)
    if not math.isfinite(error):
        return ErrorEstimate(None, "l2_error is null: the exact density overflows along the characteristics.")
    if error <= _TOO_LARGE:
        return ErrorEstimate(error)
    if error * math.sqrt(run.record.p_ret) <= _TOO_LARGE / 5:
        return ErrorEstimate(
            error, f"so little is left in the box that {error:.0%} of psi is error; trust P_lost only."
        )
    try:
        with limit.task(comm, "looking for leaks", stages) as tick:
            leaked = _leak(problem, times, substeps, tick)
        if leaked > error**2 * run.record.p_ret / 4:
            return ErrorEstimate(
                error,
                f"the layer leaks: about {leaked:.1%} of the probability steps over it and wraps round the box, "
                f"making an L2 error of {error:.0%}; raise grid.layer, lower time.step or widen grid.bounds.",
            )
        with limit.task(comm, "looking for the coarsest axis", stages * problem.box.modes) as tick:
            roughness = _roughness(problem, points, psi, weights, truth, partial(exact, tick=tick))
    except CalledOff:
        return ErrorEstimate(error, f"the L2 error of psi is about {error:.0%}; there was no time to find its cause.")
    advice = _what_to_refine(problem, comm.allreduce(roughness) / run.record.p_ret)
    return ErrorEstimate(error, f"psi is under-resolved: its L2 error is about {error:.0%}; {advice}.")


def _ticking(velocity: Velocity, tick: Tick) -> Velocity:
    def call(points: np.ndarray) -> np.ndarray:
        tick()
        return velocity(points)

    return call


def exact_amplitude(
    problem: Problem, points: np.ndarray, times: np.ndarray, substeps: int, tick: Tick = tuple
) -> np.ndarray:
    """psi at ``times[-1]``, for a start of sqrt(density) and a layer that acts at ``times[1:]``."""
    if not points.size:
        return np.zeros(0)
    field, box = problem.field, problem.box

    def with_divergence(state: np.ndarray) -> np.ndarray:
        return np.vstack([field(state[:-1]), field.divergence(state[:-1], 1e-4 * box.spacing)])

    state, survival = np.vstack([points, np.zeros(points.shape[1])]), np.ones(points.shape[1])
    for earlier in follow(_ticking(with_divergence, tick), state, times[::-1], substeps):
        survival *= box.survival(state[:-1])
        state = earlier
    with np.errstate(all="ignore"):
        origin = problem.wrap(state[:-1])
        inside = box.contains(origin)
        density = problem.start.density(np.where(inside, origin, points)) * survival
        # The last row was integrated backwards, so it is already minus the integral.
        return np.where(inside & (density > 0), np.sqrt(density) * np.exp(state[-1] / 2), 0.0)


def _roughness(
    problem: Problem,
    points: np.ndarray,
    psi: np.ndarray,
    weights: np.ndarray,
    truth: np.ndarray,
    exact: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """This rank's part of the squared speed in cells along each axis, and of psi's squared second difference."""
    box, roughness = problem.box, np.zeros((2, problem.box.modes))
    roughness[0] = np.nan_to_num(problem.field(points) / box.spacing[:, None]) ** 2 @ (weights * psi**2)
    for j, step in enumerate(np.diag(box.spacing)[:, :, None]):
        ahead, behind = np.split(exact(np.hstack([points + step, points - step])), 2)
        roughness[1, j] = weights @ (ahead - 2 * truth + behind) ** 2
    return roughness


def _what_to_refine(problem: Problem, roughness: np.ndarray) -> str:
    # The stencil's error along an axis grows with the speed in cells, and with a high power of psi's
    # wavenumber, which its second difference measures.
    box, (speeds, curvatures) = problem.box, roughness
    worst = int(np.argmax(np.sqrt(speeds) * curvatures ** ((box.order + 1) / 4)))
    advice = f"raise grid.points along {problem.field.names[worst]} (now {box.shape[worst]})"
    if box.order < 12 and curvatures[worst] < 2:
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
    for points in follow(_ticking(problem.field, tick), start, times, substeps):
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
