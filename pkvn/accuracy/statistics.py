"""The same statistics as a run's, from trajectories: an independent check of the grid.

Each trajectory carries the product of the operators' weights W at the end of every step, so the mean weight
is P_ret. Batches are seeded by their number and summed in order, so the rank count changes nothing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkvn.accuracy import tally
from pkvn.accuracy.paths import MOST_UNKNOWN, Paths
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame, Frame
from pkvn.ensemble.kinds import ensemble_of
from pkvn.errors import InputError
from pkvn.models.starts import Mixture, Start
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Outcome
from pkvn.runtime.failures import together

BATCH = 8192
_MOST_TIMES = 201  # that are kept of a long run, the last among them
_TOLERANCE = 1e-7  # widths, for a step of a trajectory
_CENTRING_POINTS = 1024


@dataclass(frozen=True)
class Batches:
    count: int
    make: Callable[[int], tuple[np.ndarray, np.ndarray]]
    """Points (N, n) and weights, by the batch's number."""
    seed: int = 0
    """Of their noise."""


@dataclass(frozen=True)
class Statistics:
    rows: np.ndarray
    """Which of the given times were kept."""
    estimates: dict[str, tally.Estimate]
    """At those times."""
    effective: np.ndarray
    """How many equally weighted trajectories would be as good, at those times."""


def random_batches(start: Start, samples: int, seed: int) -> Batches:
    def make(number: int) -> tuple[np.ndarray, np.ndarray]:
        return start.sample(np.random.default_rng([seed, number]), min(BATCH, samples - number * BATCH))

    return Batches(-(-samples // BATCH), make, seed)


def hermite_batches(start: Mixture, nodes: int) -> Batches:
    """The tensor Gauss-Hermite rule on each Gaussian: far more accurate than sampling, for smooth answers."""
    abscissas, weights = np.polynomial.hermite_e.hermegauss(nodes)
    shape = (len(start.parts), *[nodes] * len(start.widths))

    def make(number: int) -> tuple[np.ndarray, np.ndarray]:
        part, *index = np.unravel_index(np.arange(number * BATCH, min((number + 1) * BATCH, math.prod(shape))), shape)
        points = abscissas[np.array(index)]
        for each in np.unique(part):
            points[:, part == each] = start.parts[each].place(points[:, part == each])
        return points, start.weights[part] * weights[np.array(index)].prod(axis=0)

    return Batches(-(-math.prod(shape) // BATCH), make)


def shown(label: str) -> str:
    """In capitals for people, since z may be a variable too."""
    return "Z" if label == "z" else label


def statistics(
    problem: Problem,
    times: np.ndarray,
    batches: Batches,
    comm: Any,
    absorb: bool = True,
    frame: Frame | None = None,
    outcomes: Sequence[Outcome] = (),
) -> Statistics:
    """Collective. Without ``absorb`` there is no box. ``frame`` and ``outcomes`` are those of a stored run."""
    if frame is None:
        frame = problem.frame.restarted(comm) if absorb else FixedFrame(problem.box.modes)
        frame.follow(times.tolist())
    rows = np.unique(np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int))
    norm, kept = ErrorNorm.in_widths(frame, problem.start, _TOLERANCE), set(rows.tolist())

    def follow(points: np.ndarray, weights: np.ndarray, *seed: int) -> Iterator[tuple[np.ndarray, ...]]:
        """At each kept time: the points, their weights at the start, their survival and their loss."""
        if absorb:  # the grid's start is cut off at the bounds, and normalised inside them
            weights = weights * problem.box.contains(problem.to_first_box(points))
        paths = Paths(problem, frame, ensemble_of(problem.field, points, norm, weights, seed=seed), outcomes, absorb)
        for row, time in enumerate(times.tolist()):
            if row:
                paths.step(time)
            if np.isnan(paths.ensemble.points[0]).mean() > MOST_UNKNOWN:
                last = problem.time.shown(times[row - 1])
                raise InputError(f"the trajectories are too stiff to follow past {last}; lower time.end.")
            if row in kept:
                yield problem.wrap(paths.ensemble.points), weights, paths.survival, paths.loss

    def sums(number: int) -> np.ndarray:
        states = zip(times[rows], centres, follow(*batches.make(number), batches.seed, number))
        return np.array([tally.sums(problem, time, centre, *state) for time, centre, state in states])

    with together(comm):
        few = follow(*problem.start.sample(np.random.default_rng(0), _CENTRING_POINTS))
        centres = np.array([tally.centre_of(problem, points, weights * alive) for points, weights, alive, _ in few])
    total = np.zeros(())
    for first in range(0, batches.count, comm.size):
        with together(comm):
            mine = sums(first + comm.rank) if first + comm.rank < batches.count else 0.0
        total = comm.bcast(sum(comm.gather(mine) or [], total))
    estimates = tally.estimates(problem, total, centres)
    if difference := estimates.get("log_evidence"):
        counts = np.searchsorted([each.time for each in outcomes], times[rows], side="right")
        so_far = np.cumsum([0.0, *(each.log_evidence for each in outcomes)])[counts]
        estimates["log_evidence"] = replace(difference, value=difference.value + so_far)
    return Statistics(rows, estimates, total[:, 0, 0] ** 2 / total[:, 0, 2].clip(1e-300))
