"""psi without a grid: psi(a, t) = psi0(b) exp(-1/2 integral of div f) * product over steps of sqrt(W).

b is the point that flows to a. Points and amplitudes are in the box's coordinates, which may be a frame's.
An amplitude is NaN where the trajectory is too stiff to follow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import numpy as np

from pkvn.models.compiled import Rates
from pkvn.models.tracer import Tracer
from pkvn.problem.definition import Problem
from pkvn.problem.velocity import Stage, stages
from pkvn.solver.frames import StepPoses
from pkvn.space.frame import Pose
from pkvn.space.ruler import Ruler, territory

Tick = Callable[..., object]
"""Called often, and now and then with the share of the work that is done."""
_TOLERANCE = 1e-6  # of a step of a trajectory, in cells


def exact_amplitude(
    problem: Problem,
    points: np.ndarray,
    times: Sequence[float],
    tick: Tick = lambda share=None: None,
    steps: Sequence[StepPoses] = (),
    taken: np.ndarray | None = None,
) -> np.ndarray:
    """For a start of sqrt(density) and a layer that acts at ``times[1:]``.

    ``taken`` says at which of the times each point is; by default, the last. One pass serves them all.
    """
    box, first = problem.box, problem.first_pose
    taken = np.full(points.shape[1], len(times) - 1) if taken is None else taken
    tracer = Tracer.of(problem.field, _with_divergence(problem), tick)
    found, joining = np.zeros(len(taken)), set(taken.tolist())
    cloud: np.ndarray = np.zeros((box.modes + 4, 0))  # the points; their growth, survival, pace and number
    within = territory(box, chain([first], *steps) if first else (), problem.angles)
    ruler = Ruler(box, None, _TOLERANCE, within)
    for index in range(last := max(joining, default=0), -1, -1):
        pose = steps[index - 1][2] if first and index else first
        if index in joining:
            numbers = np.flatnonzero(taken == index)
            swelling = np.linalg.slogdet(pose.matrix)[1] - np.linalg.slogdet(first.matrix)[1] if pose and first else 0
            place = pose.to_model(points[:, numbers]) if pose else points[:, numbers]
            cloud = np.hstack([cloud, np.vstack([place, *np.broadcast_arrays(swelling, 1, np.inf, numbers)])])
        if index:
            ruler = Ruler(box, pose, _TOLERANCE, within) if pose else ruler
            cloud[-3] *= box.survival(ruler.to_box(cloud[:-4]))
            if not cloud[-3].all():
                cloud = cloud[:, cloud[-3] > 0]
            tracer.carry(cloud[:-3], cloud[-2], times[index], times[index - 1], ruler)
            found[cloud[-1, np.isnan(cloud[0])].astype(int)] = np.nan
            tick((last - index + 1) / last)
    cloud = cloud[:, np.isfinite(cloud[0])]
    found[cloud[-1].astype(int)] = _from_origin(problem, problem.to_first_box(cloud[:-4]), cloud[-4], cloud[-3])
    return found


def stepped_amplitude(
    problem: Problem, points: np.ndarray, times: Sequence[float], tick: Tick, steps: Sequence[StepPoses]
) -> np.ndarray:
    """At the last time, under each step's two blended fields: what a run would give on a perfect grid."""
    rates = _with_divergence(problem)
    ruler = Ruler(problem.box, None, 100 * _TOLERANCE, territory(problem.box, (), problem.angles))

    def blended(stage: Stage, state: np.ndarray, _: object) -> np.ndarray:
        return sum((weight * in_frame(pose, state[:-1]) for weight, pose in stage), np.zeros(()))

    def in_frame(pose: Pose, where: np.ndarray) -> np.ndarray:
        found, inverse = rates(pose.to_model(where), pose.time), np.linalg.inv(pose.matrix)
        found[:-1] = inverse @ (found[:-1] - pose.centre_rate[:, None] - pose.matrix_rate @ where)
        found[-1] -= np.trace(inverse @ pose.matrix_rate)
        return found

    state, (survival, pace) = np.vstack([points, 0 * points[0]]), np.ones((2, points.shape[1])) * [[1], [np.inf]]
    for index in range(len(times) - 1, 0, -1):
        survival *= problem.box.survival(state[:-1])
        state[:, survival == 0] = np.inf
        for stage in stages(*steps[index - 1][:2])[::-1]:
            half = (times[index] - times[index - 1]) / 2
            Tracer(partial(blended, stage), tick=tick).carry(state, pace, half, 0.0, ruler)
        tick(1 - (index - 1) / (len(times) - 1))
    return _from_origin(problem, state[:-1], state[-1], survival)


def _with_divergence(problem: Problem) -> Rates:
    return problem.field.with_divergence(1e-4 * (problem.start.widths if problem.first_pose else problem.box.spacing))


def _from_origin(problem: Problem, origin: np.ndarray, log_growth: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """``log_growth`` was integrated backwards, so it is already minus the integral of the divergence."""
    with np.errstate(all="ignore"):
        origin = problem.wrap(origin)
        inside = problem.box.contains(origin)
        density = problem.first_density(np.where(inside, origin, problem.box.bounds.mean(axis=1)[:, None])) * survival
        return np.where(inside & (density > 0), np.sqrt(density) * np.exp(log_growth / 2), 0.0)
