"""psi without a grid: psi(a, t) = psi0(b) exp(-1/2 integral of div f) * product over steps of sqrt(W).

At a reading, W has a factor of the likelihood over the evidence.

b is the point that flows to a. Points and amplitudes are in the frame's coordinates, and psi0 is the square root of
the start's formula. An amplitude is NaN where the trajectory is too stiff to follow.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pkvn.accuracy.paths import first_weights, norm_in_cells, survival
from pkvn.ensemble.frame import FixedFrame, Frame
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.trajectories import Ensemble
from pkvn.models.compiled import Rates
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Outcome
from pkvn.solver.operators import operators_of
from pkvn.solver.step import Stage, Step

_TOLERANCE = 1e-6  # cells, for a step of a trajectory; the finest accuracy that can be asked for
_STEPPED_TOLERANCE = 1e-4  # as only a large error of the steps is of interest


def exact_amplitude(
    problem: Problem,
    frame: Frame,
    times: Sequence[float],
    outcomes: list[Outcome],
    points: np.ndarray,
    taken: np.ndarray | None = None,
    poll: Poll = no_poll,
    sharp: Any = False,
) -> np.ndarray:
    """``taken`` says at which of the times each point is; by default, the last. One pass back serves them all.

    ``sharp`` is as for ``Problem.first_density``.
    """
    taken = np.full(points.shape[1], len(times) - 1) if taken is None else taken
    joining, operators, kept = set(taken.tolist()), operators_of(problem), np.ones(len(taken))
    last, norm = max(joining, default=0), norm_in_cells(problem, frame, times, _TOLERANCE)
    ensemble = Ensemble(problem.field, np.full(points.shape, np.inf), norm, poll=poll, time=times[last])
    ensemble.carry_divergence(problem.start.widths)
    for index in range(last, -1, -1):
        if index in joining:
            now = frame.at(times[index])
            ensemble.points[:, taken == index] = now.to_model(points[:, taken == index])
            ensemble.carried[0, taken == index] = now.log_volume - frame.first.log_volume
        if index:
            step, live = Step(times[index - 1], times[index], frame, outcomes), np.isfinite(ensemble.points[0])
            kept[live] *= survival(problem, operators, ensemble.points[:, live], step)
            ensemble.remove(live & (kept == 0))
            ensemble.advance(step.start)
            poll((last - index + 1) / last)
    kept *= first_weights(problem, ensemble.points, frame, outcomes)
    return _from_origin(problem, frame.first.to_frame(ensemble.points), ensemble.carried[0], kept, sharp)


def stepped_amplitude(
    problem: Problem,
    frame: Frame,
    times: Sequence[float],
    outcomes: list[Outcome],
    points: np.ndarray,
    poll: Poll,
    sharp: Any,
) -> np.ndarray:
    """At the last time, under each step's two blended fields: what a run would give on a perfect grid."""
    rates, operators = problem.field.with_divergence(problem.start.widths), operators_of(problem)
    norm = norm_in_cells(problem, FixedFrame(len(points)), times, _STEPPED_TOLERANCE)
    ensemble, kept = Ensemble(problem.field, points, norm, poll=poll, time=times[-1]), np.ones(points.shape[1])
    ensemble.carry_divergence(problem.start.widths)
    for index in range(len(times) - 1, 0, -1):
        step, live = Step(times[index - 1], times[index], frame, outcomes), np.isfinite(ensemble.points[0])
        kept[live] *= survival(problem, operators, step.coordinates.to_model(ensemble.points[:, live]), step)
        ensemble.remove(live & (kept == 0))
        _undo_moves(ensemble, frame, step.stop)
        for stage, time in zip(step.stages[::-1], (step.start + step.dt / 2, step.start)):
            ensemble.advance_by(partial(_blended, rates, stage), time)
        poll(1 - (index - 1) / (len(times) - 1))
    kept *= first_weights(problem, frame.at(0.0).to_model(ensemble.points), frame, outcomes)
    _undo_moves(ensemble, frame, 0.0)
    return _from_origin(problem, ensemble.points, ensemble.carried[0], kept, sharp)


def _undo_moves(ensemble: Ensemble, frame: Frame, time: float) -> None:
    """Take points of the frame back to where they were before it went through any readings at this time."""
    if frame.moves and (before := frame.arriving(time)) is not (after := frame.at(time)):
        live = np.isfinite(ensemble.points[0])
        ensemble.points[:, live] = before.to_frame(after.to_model(ensemble.points[:, live]))
        ensemble.carried[0] += after.log_volume - before.log_volume


def _blended(rates: Rates, stage: Stage, state: np.ndarray, _: object) -> np.ndarray:
    """A stage's velocity in the frame, with its divergence."""
    total, points = np.zeros(state.shape), state[:-1]
    for weight, at in stage:
        found = rates(at.to_model(points), at.time)
        total[:-1] += weight * at.inverse @ (found[:-1] - at.centre_rate[:, None] - at.matrix_rate @ points)
        total[-1] += weight * (found[-1] - np.trace(at.inverse @ at.matrix_rate))
    return total


def _from_origin(
    problem: Problem, origin: np.ndarray, log_growth: np.ndarray, kept: np.ndarray, sharp: Any
) -> np.ndarray:
    """``log_growth`` was integrated backwards, so it is already minus the integral of the divergence."""
    with np.errstate(all="ignore"):
        origin = problem.wrap(origin)
        inside = problem.box.contains(origin)
        density = (
            problem.first_density(np.where(inside, origin, problem.box.bounds.mean(axis=1)[:, None]), sharp) * kept
        )
        found = np.where(inside & (density > 0), np.sqrt(density) * np.exp(log_growth / 2), 0.0)
    return np.where(np.isnan(log_growth), np.nan, found)
