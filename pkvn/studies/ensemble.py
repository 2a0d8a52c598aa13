"""The same statistics as a run's, from trajectories: an independent check of the grid.

Each trajectory carries the product of the layer's weights W at the end of every step, so the mean weight
is P_ret. Batches are seeded by their number and summed in order, so the rank count changes nothing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np

from pkvn.errors import InputError
from pkvn.models.flow import follow, substeps_needed
from pkvn.models.starts import Mixture, Start
from pkvn.models.tracer import Tracer
from pkvn.parallel.failures import on_root, together
from pkvn.problem.definition import Problem
from pkvn.space.angles import deviation
from pkvn.space.frame import Follower, Pose

BATCH = 8192
_MOST_TIMES = 201


@dataclass(frozen=True)
class Batches:
    count: int
    make: Callable[[int], tuple[np.ndarray, np.ndarray]]
    """Points (N, n) and weights, by the batch's number."""


@dataclass(frozen=True)
class Statistics:
    rows: np.ndarray
    """Which of the given times were kept."""
    value: dict[str, np.ndarray]
    error: dict[str, np.ndarray]
    """Standard errors, if the points were random."""


def random_batches(start: Start, samples: int, seed: int) -> Batches:
    def make(number: int) -> tuple[np.ndarray, np.ndarray]:
        return start.sample(np.random.default_rng([seed, number]), min(BATCH, samples - number * BATCH))

    return Batches(-(-samples // BATCH), make)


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
    poses: Sequence[Pose] | None = None,
) -> Statistics:
    """Collective. Long runs are thinned to about 200 times, the last among them.

    ``poses`` are a moving frame's at those times, if a run has stored them.
    """
    if problem.first_pose and absorb and poses is None:
        poses = on_root(comm, lambda: list(Follower(problem.field, problem.start).poses(times.tolist())))
    rows = np.unique(np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int))
    with together(comm):
        tally = _Tally(problem, times, rows, absorb, poses)
    total = np.zeros(())
    for first in range(0, batches.count, comm.size):
        with together(comm):
            mine = tally.sums(*batches.make(first + comm.rank)) if first + comm.rank < batches.count else 0.0
        total = comm.bcast(sum(comm.gather(mine) or [], total))
    return tally.finish(total)


class _Tally:
    def __init__(
        self, problem: Problem, times: np.ndarray, rows: np.ndarray, absorb: bool, poses: Sequence[Pose] | None
    ) -> None:
        self.problem, self.times, self.rows, self.absorb = problem, times, rows, absorb
        self.poses = poses
        self.substeps = substeps_needed(problem.field, problem.start, times, 1e-6, problem.field.longest_step)
        # Sums are taken about a pilot's mean, so that variances lose no digits.
        pilot = self._follow(*problem.start.sample(np.random.default_rng(0), 1024))
        self.radians = np.ptp(problem.box.bounds, axis=1) / (2 * np.pi)
        self.centres = np.array([self._centre(points, weights) for points, weights, _ in pilot])

    def sums(self, start_points: np.ndarray, start_weights: np.ndarray) -> np.ndarray:
        """(time, quantity, 5): the sums of w, w q, w^2, w^2 q and w^2 q^2."""
        if self.absorb:  # the grid's start is cut off at the bounds, and normalised inside them
            start_weights = start_weights * self.problem.box.contains(self.problem.to_first_box(start_points))
        sums = []
        followed = self._follow(start_points, start_weights)
        for time, centre, (points, weights, survival) in zip(self.times[self.rows], self.centres, followed):
            conditional, absolute = self._values(points, centre, survival, time)
            sums.append([*_sums(conditional, weights), *_sums(absolute, start_weights)])
        return np.array(sums)

    def finish(self, total: np.ndarray) -> Statistics:
        names = self.problem.field.names
        w, wq, ww, wwq, wwqq = total.T
        with np.errstate(all="ignore"):
            means = wq / w
            errors = np.sqrt(np.maximum(wwqq - 2 * means * wwq + means**2 * ww, 0)) / w
            labels = [*chain(*self._values(np.zeros((len(names), 1)), self.centres[0], np.ones(1), 0.0))]
            value, error = dict(zip(labels, means)), dict(zip(labels, errors))
            for name, radian, is_angle in zip(names, self.radians, self.problem.periodic):
                mean, std = f"mean {name}", f"std {name}"
                if is_angle:  # they hold its sine and cosine so far
                    length = np.hypot(value[mean], value[std])
                    value[mean], value[std] = radian * np.arctan2(value[mean], value[std]), radian * deviation(length)
                    error[mean] *= radian / length
                    error[std] *= radian**2 / (length * value[std])
                else:
                    value[std] = np.sqrt(np.maximum(value[std] - value[mean] ** 2, 0))
                    error[std] /= 2 * value[std]
            means = self.problem.wrap(self.centres.T + [value[f"mean {name}"] for name in names], self.problem.periodic)
        return Statistics(self.rows, value | {f"mean {name}": row for name, row in zip(names, means)}, error)

    def _centre(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        direction = np.angle(np.exp(1j * points / self.radians[:, None]) @ weights)
        return np.where(self.problem.periodic, self.radians * direction, points @ weights / (weights.sum() or 1))

    def _follow(self, start: np.ndarray, weights: np.ndarray) -> Any:
        """At each kept time: the points, their weights, and the share of each that survives."""
        problem, survival = self.problem, np.ones(len(weights))
        kept = set(self.rows.tolist())
        for row, points in enumerate(chain([start], self._paths(start))):
            survival = survival * (np.abs(points) < 1e100).all(axis=0)
            if row and self.absorb:
                survival *= problem.box.survival(self.poses[row].to_frame(points) if self.poses else points)
            if row in kept:
                yield problem.wrap(np.where(survival > 0, points, start)), weights * survival, survival

    def _paths(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """By RK4, which is quicker, unless the field has jumps or blows up. Each path then needs its own steps."""
        field, widths = self.problem.field, self.problem.start.widths[:, None]
        if self.substeps:
            yield from follow(field, points, self.times, self.substeps)
            return

        def measure(error: np.ndarray, state: np.ndarray) -> np.ndarray:
            distance = np.abs((state - self.problem.start.mean[:, None]) / widths).max(axis=0)
            return np.where(distance > 1e9, np.inf, np.abs(error / widths).max(axis=0) / (1e-6 + 1e-8 * distance))

        tracer, pace = Tracer.of(field, field, tuple), np.full(points.shape[1], np.inf)
        for first, last in pairwise(self.times):
            tracer.carry(points := points.copy(), pace, first, last, measure)
            if np.isnan(points[0]).mean() > 0.01:
                raise InputError(f"the trajectories are too stiff to follow past t = {first:g}; lower time.end.")
            yield points

    def _values(
        self, points: np.ndarray, centre: np.ndarray, survival: np.ndarray, time: float
    ) -> tuple[dict[str, Any], ...]:
        """Quantities that are averaged over the survivors, and those averaged over the whole start."""
        problem, offsets = self.problem, points - centre[:, None]
        firsts, seconds, angles = offsets.copy(), offsets**2, problem.periodic
        turns = offsets[angles] / self.radians[angles, None]
        firsts[angles], seconds[angles] = np.sin(turns), np.cos(turns)
        conditional = {f"mean {name}": row for name, row in zip(problem.field.names, firsts)}
        conditional.update({f"std {name}": row for name, row in zip(problem.field.names, seconds)})
        conditional["z"] = (points**2).sum(axis=0) / 2
        if problem.field.energy_weights is not None:
            conditional["energy"] = problem.field.energy_weights @ points**2 / 2
        conditional.update({f"observable {name}": f(points, time) for name, f in problem.observables.items()})
        absolute = {f"region {name}": survival * inside(points, time) for name, inside in problem.regions.items()}
        return conditional, {**absolute, "p_lost": 1 - survival}


def _sums(values: dict[str, np.ndarray], w: np.ndarray) -> np.ndarray:
    q = np.array([np.where(w > 0, row, 0.0) for row in values.values()])
    wq, count = w * q, np.ones(len(q))
    return np.stack([count * w.sum(), wq.sum(1), count * (w * w).sum(), (w * wq).sum(1), (wq * wq).sum(1)], 1)
