"""One choice of every setting: a box from the resolution model, with its step, its engine and its modelled cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pkvn.accuracy.choice import steps
from pkvn.accuracy.choice.constraints import Resources
from pkvn.accuracy.choice.resolution import ResolutionModel
from pkvn.case.engines import ENGINES
from pkvn.errors import InputError
from pkvn.grid import cost, memory
from pkvn.grid.partition import Partition
from pkvn.grid.partitioner import choose_partition
from pkvn.grid.velocity import speed_limit
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.problem.tolerance import tolerance_for

_STEPS_IN_LAYER = 6  # that what leaves must take to cross it, or the steps' edges show in psi
_KICKS_IN_LAYER = 2  # likewise
_SPARE_SECONDS = 0.5  # that a smooth time series may cost
_CHEAP_SNAPSHOT_POINTS = 2**18
_COMMON = 0.01  # a probability that is no tail
_PROBES = 192  # corners of a box, and as many points inside it, at which the speed is taken
_PROBED_TIMES = 24
_MOST_DOUBLINGS = 12  # of a small grid, until every rank has a share


@dataclass(frozen=True, eq=False)
class GridCandidate:
    model: ResolutionModel
    upto: int
    target: float
    problem: Problem
    partition: Partition
    seconds: float
    """Of the reference machine."""

    @property
    def reach(self) -> float:
        """The time up to which it should hold."""
        return self.model.times[self.upto]

    @cached_property
    def bytes_per_rank(self) -> int:
        return memory.bytes_per_rank(self.problem, self.partition)

    def fits(self, resources: Resources) -> bool:
        is_indexed = memory.largest_index(self.problem.box, self.partition)[0] <= resources.largest_index
        return is_indexed and self.bytes_per_rank <= resources.bytes_per_rank

    @property
    def choices(self) -> dict[str, Any]:
        box, frame, step, given = self.problem.box, self.problem.frame, self.problem.clock.step, self.model.constraints
        layers, count = box.layers.tolist(), round(self.model.duration(self.upto) / step)
        return {
            "grid.frame": frame.name,
            "grid.points": list(box.shape),
            "grid.order": box.order,
            "grid.layer": layers if len(set(layers)) > 1 or given.flat else layers[0],
            "grid.bounds": box.bounds.tolist(),
            "time.step": step,
            "solver.engine": self.partition.engine,
            "solver.tolerance": tolerance_for(
                given.case, self.target, count, min(self.model.region_shares, default=1.0) > _COMMON
            ),
            "solver.loss_is_error": given.loss_is_error(frame),
            "output.every": math.ceil(count / steps.SNAPSHOTS) * (box.points <= _CHEAP_SNAPSHOT_POINTS),
        }


def candidates(model: ResolutionModel, upto: int, target: float, order: int | str, ranks: int) -> list[GridCandidate]:
    """One for each engine; none if no such grid exists."""
    given, least, moves = model.constraints, 0.0, model.frame.moves
    engines, distribution = [given.engine] if given.engine else ENGINES, given.case.solver.distribution
    for _ in range(1 if given.shape else _MOST_DOUBLINGS):
        if not (box := model.box(upto, target, order, least)):
            return []
        try:
            partitions = [choose_partition(box, ranks, engine, distribution, in_frame=moves) for engine in engines]
        except InputError:
            least = 2.0 * max(least, box.points)
            continue
        speeds = _speeds(model, box, upto)
        return [_with_steps(model, upto, target, box, speeds, each) for each in partitions if np.isfinite(speeds).all()]
    return []


def _with_steps(
    model: ResolutionModel, upto: int, target: float, box: Box, speeds: np.ndarray, partition: Partition
) -> GridCandidate:
    given, reach = model.constraints, model.times[upto]

    def priced(step: float) -> GridCandidate:
        problem, duration = given.problem(model.frame, box, step), max(model.duration(upto), min(step, given.end))
        crossings = (np.minimum(speeds, speed_limit(problem)) / box.spacing).sum(axis=1).mean()
        seconds = cost.run_seconds(
            problem, partition, box.derivative.spectral_radius * crossings * duration, duration / step
        )
        return GridCandidate(model, upto, target, problem, partition, float(seconds))

    if given.step or not reach:
        return priced(given.step or given.case.time.step)
    return steps.with_steps(priced, reach, given.end, _longest_step(model, upto, target, box, speeds), _SPARE_SECONDS)


def _longest_step(model: ResolutionModel, upto: int, target: float, box: Box, speeds: np.ndarray) -> float:
    field, reach = model.constraints.field, model.times[upto]
    limits = [
        reach,
        model.longest_step,
        field.longest_step,
        model.forecast.longest_step(upto, model.constraints.accuracy, target),
    ]
    if model.constraints.is_driven:
        limits.append(steps.longest_when_driven(reach, model.constraints.end))
    diffusion = field.diffusion(box.bounds, 0.0).diagonal()
    for j in range(box.modes):
        if box.layers[j] and speeds[:, j].max() and model.leaves_along(j, upto):
            crossing = box.layers[j] * box.spacing[j] / speeds[:, j].max()
            limits.append(crossing / (_STEPS_IN_LAYER * model.point_factors[j]))
        if box.layers[j] and diffusion[j] and model.leaves_along(j, upto):  # a kick is sqrt(3 dt) b
            limits.append((box.layers[j] * box.spacing[j] / _KICKS_IN_LAYER) ** 2 / (3 * diffusion[j]))
    return float(min(limits))


def _speeds(model: ResolutionModel, box: Box, upto: int) -> np.ndarray:
    """At even times, the fastest in the box along each axis. A frame's box is still where the field is not defined."""
    random, forecast, field = np.random.default_rng(0), model.forecast, model.constraints.field
    shares = np.hstack([random.integers(2, size=(box.modes, _PROBES)), random.random((box.modes, _PROBES))])
    points = box.bounds[:, :1] + shares * (np.diff(box.bounds) - box.spacing[:, None])
    times = np.linspace(0, model.times[upto], _PROBED_TIMES if model.frame.moves or field.has_time else 1)
    times = times[1:] if field.noise and len(times) > 1 else times  # noise widens a narrow start at once
    maps = (forecast.frame.at(forecast.times[min(upto, forecast.index(time))]) for time in times)
    speeds = np.abs([each.velocity(field, points) for each in maps])
    return np.asarray(np.where(np.isfinite(speeds), speeds, 0.0 if model.frame.moves else np.inf).max(axis=2))
