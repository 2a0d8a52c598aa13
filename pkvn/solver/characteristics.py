"""psi without a grid: psi(a, t) = psi0(b) exp(-1/2 integral of div f) * product over steps of sqrt(W).

b is the point that flows to a. Points and amplitudes are in the box's coordinates, which may be a frame's.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pkvn.models.flow import Rate, follow
from pkvn.problem.definition import Problem
from pkvn.problem.velocity import Stage, stages
from pkvn.solver.frames import StepPoses
from pkvn.space.frame import Pose

Tick = Callable[[], object]


def ticking(rate: Rate, tick: Tick) -> Rate:
    def call(points: np.ndarray, time: float) -> np.ndarray:
        tick()
        return rate(points, time)

    return call


def exact_amplitude(
    problem: Problem,
    points: np.ndarray,
    times: np.ndarray,
    substeps: int,
    tick: Tick = tuple,
    steps: Sequence[StepPoses] = (),
) -> np.ndarray:
    """At ``times[-1]``, for a start of sqrt(density) and a layer that acts at ``times[1:]``."""
    if not points.size:
        return np.zeros(0)
    poses = [problem.first_pose, *(step[2] for step in steps)] if problem.first_pose else [None] * len(times)
    last = poses[-1]

    def with_divergence(state: np.ndarray, time: float) -> np.ndarray:
        return np.vstack([problem.field(state[:-1], time), _divergence(problem, state[:-1], time)])

    state, survival = np.vstack([last.to_model(points) if last else points, 0 * points[0]]), np.ones(points.shape[1])
    if last and problem.first_pose:
        state[-1] = np.linalg.slogdet(last.matrix)[1] - np.linalg.slogdet(problem.first_pose.matrix)[1]
    with np.errstate(all="ignore"):
        for pose, earlier in zip(poses[::-1], follow(ticking(with_divergence, tick), state, times[::-1], substeps)):
            survival *= problem.box.survival(pose.to_frame(state[:-1]) if pose else state[:-1])
            state = earlier
        return _from_origin(problem, problem.to_first_box(state[:-1]), state[-1], survival)


def stepped_amplitude(
    problem: Problem, points: np.ndarray, times: np.ndarray, substeps: int, tick: Tick, steps: Sequence[StepPoses]
) -> np.ndarray:
    """The same under each step's two blended fields: what a run would give on a perfect grid."""
    if not points.size:
        return np.zeros(0)

    def with_divergence(stage: Stage, state: np.ndarray, _: float) -> np.ndarray:
        return sum((weight * in_frame(pose, state[:-1]) for weight, pose in stage), np.zeros(()))

    def in_frame(pose: Pose, where: np.ndarray) -> np.ndarray:
        swelling = np.trace(np.linalg.solve(pose.matrix, pose.matrix_rate))
        divergence = _divergence(problem, pose.to_model(where), pose.time) - swelling
        return np.vstack([pose.velocity(problem.field, where), divergence])

    state, survival = np.vstack([points, 0 * points[0]]), np.ones(points.shape[1])
    with np.errstate(all="ignore"):
        for dt, (early, late, _) in zip(np.diff(times)[::-1], steps[::-1]):
            survival *= problem.box.survival(state[:-1])
            for stage in stages(early, late)[::-1]:
                rate = ticking(partial(with_divergence, stage), tick)
                (state,) = follow(rate, state, np.array([dt / 2, 0.0]), substeps)
        return _from_origin(problem, state[:-1], state[-1], survival)


def _divergence(problem: Problem, points: np.ndarray, time: float) -> np.ndarray:
    return problem.field.divergence(
        points, 1e-4 * (problem.start.widths if problem.first_pose else problem.box.spacing), time
    )


def _from_origin(problem: Problem, origin: np.ndarray, log_growth: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """``log_growth`` was integrated backwards, so it is already minus the integral of the divergence."""
    origin = problem.wrap(origin)
    inside = problem.box.contains(origin)
    density = problem.first_density(np.where(inside, origin, problem.box.bounds.mean(axis=1)[:, None])) * survival
    return np.where(inside & (density > 0), np.sqrt(density) * np.exp(log_growth / 2), 0.0)
