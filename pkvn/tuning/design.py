"""One choice of every setting, with a model of what it costs. The model's machine is that of ``problem.partition``."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkvn.case.schema import ENGINES
from pkvn.errors import InputError
from pkvn.problem import footprint
from pkvn.problem.definition import MAX_STEPS
from pkvn.problem.partition import Partition, choose_partition
from pkvn.problem.record import FIRST_LOOK_STEPS
from pkvn.problem.velocity import is_expanded, speed_limit
from pkvn.space import derivative
from pkvn.space.box import Box
from pkvn.tuning.outlook import Outlook
from pkvn.tuning.wishes import Means

_COUNTS = (5, 10, 16, 20, 25, 32, 40, 50, 64, 80, 100, 125, 160, 200, 250, 320, 400, 500, 640, 800)
_SWEEPS_PER_PHASE, _SWEEPS_PER_STAGE = 1.2, 8
_SETUP_SECONDS = {"stencil": 0.5, "mfn": 0.1}
_STEP_SECONDS = {True: 0.0007, False: 0.004}  # by whether the velocity is steady
_SWEEP_SECONDS = {"stencil": 2.5e-5, "mfn": 6e-5}
_PASS_NANOSECONDS, _TABLE_NANOSECONDS, _FILL_NANOSECONDS = 15.0, 40.0, 25.0  # a point; a point and mode; a nonzero
_MFN_SWEEPS, _SLOWER_IN_A_FRAME = 2.0, 1.7
_SMOOTH_SERIES, _SPARE_SECONDS = 100, 0.5
_STEPS_IN_LAYER = 6
_FEW_POINTS, _PANELS = 2**18, 5


@dataclass(frozen=True)
class Design:
    outlook: Outlook
    upto: int
    aim: float
    box: Box
    step: float
    partition: Partition
    sweeps: float
    seconds: float
    bytes_per_rank: float

    @property
    def reach(self) -> float:
        """The time up to which it should hold."""
        return self.outlook.times[self.upto]

    @property
    def choices(self) -> dict[str, Any]:
        box, frame, steps = self.box, self.outlook.frame, round(self.reach / self.step)
        layers = box.layers.tolist()
        return {
            "grid.frame": frame,
            "grid.points": list(box.shape),
            "grid.order": box.order,
            "grid.layer": layers if len(set(layers)) > 1 or self.outlook.wishes.flat else layers[0],
            "grid.bounds": box.bounds.tolist(),
            "time.step": self.step,
            "solver.engine": self.partition.engine,
            "solver.loss_is_error": self.outlook.wishes.loss_is_error(frame),
            "output.every": math.ceil(steps / _PANELS) * (box.points <= _FEW_POINTS),
        }


def design(outlook: Outlook, upto: int, aim: float, order: int | str, means: Means) -> Design | None:
    """With the cheaper engine; None if no such grid exists."""
    wishes, least = outlook.wishes, 0.0
    for _ in range(1 if wishes.shape else 12):  # a small grid grows until every rank has a share
        if not (box := outlook.box(upto, aim, order, least)):
            return None
        try:
            partitions = [
                choose_partition(box, means.ranks, engine, wishes.case.solver.distribution)
                for engine in ([wishes.engine] if wishes.engine else ENGINES)
            ]
            break
        except InputError:
            least = 2.0 * max(least, box.points)
    else:
        return None
    crossings = outlook.crossings(box, upto)
    if not np.isfinite(crossings).all():
        return None
    found = [_Costing(outlook, upto, box, crossings, partition).design(aim) for partition in partitions]
    return min(found, key=lambda each: (not fits(each, means), each.seconds))


def fits(found: Design, means: Means) -> bool:
    indexed, _ = footprint.largest_index(found.box, found.partition)
    return found.bytes_per_rank <= means.bytes_per_rank and indexed <= means.most_points


@dataclass(frozen=True)
class _Costing:
    outlook: Outlook
    upto: int
    box: Box
    crossings: np.ndarray
    partition: Partition

    def design(self, aim: float) -> Design:
        """A cheap run gets more steps than it needs, for a smooth time series."""
        outlook, reach = self.outlook, self.outlook.times[self.upto]
        if outlook.wishes.step or not reach:
            return self._with_step(outlook.wishes.step or outlook.wishes.case.time.step, aim)
        span = reach if reach >= outlook.wishes.end else float(f"{reach:.1g}")
        needed = self._with_step(span / _round_count(span / self._longest_step()), aim)
        for count in reversed([count for count in _COUNTS if span / needed.step < count <= _SMOOTH_SERIES]):
            finer = self._with_step(span / count, aim)
            if finer.seconds < max(1.05 * needed.seconds, needed.seconds + _SPARE_SECONDS):
                return finer
        return needed

    @property
    def _is_steady(self) -> bool:
        return not (self.outlook.moving or self.outlook.wishes.field.has_time)

    @property
    def _is_tabulated(self) -> bool:
        field = self.outlook.wishes.field
        return not is_expanded(field) if self.outlook.moving else bool(field.function)

    def _longest_step(self) -> float:
        outlook, box, reach = self.outlook, self.box, self.outlook.times[self.upto]
        # What leaves the box must take many steps to cross the layer, or their edges show in psi.
        leaving = [j for j in range(box.modes) if box.layers[j] and outlook.absorbs_along(j, self.upto)]
        crossing = min(
            (box.layers[j] / (_STEPS_IN_LAYER * outlook.finer[j] * self.crossings[:, j].max() or 1) for j in leaving),
            default=reach,
        )
        if outlook.longest_step or self._is_steady:
            return min(outlook.longest_step or reach, crossing)
        driven = _SMOOTH_SERIES * outlook.wishes.field.has_time
        return min(reach / max(1, driven, 1.5 * outlook.turns(self.upto)), crossing, outlook.wishes.field.longest_step)

    def _with_step(self, step: float, aim: float) -> Design:
        outlook, box, reach = self.outlook, self.box, self.outlook.times[self.upto]
        step = float(f"{max(step, 1.01 * outlook.wishes.end / MAX_STEPS):.12g}")
        reach = max(reach, min(outlook.wishes.end, FIRST_LOOK_STEPS * step))  # no run ends before its first estimate
        crossings, steps, share = self.crossings, reach / step, box.points / self.partition.ranks
        engine = self.partition.engine
        if outlook.moving and self._is_tabulated:
            crossings = np.minimum(crossings, speed_limit(box, step) / box.spacing)
        stages = steps * (1 if self._is_steady else 2)
        phase = derivative.spectral_radius(box.order) * reach * float(crossings.sum(axis=1).mean())
        sweeps = outlook.work * _SWEEPS_PER_PHASE * phase + _SWEEPS_PER_STAGE * stages
        by_matrix, refills = engine == "mfn", 1 if self._is_steady else stages
        sweeps *= _MFN_SWEEPS if by_matrix else 1
        each = _TABLE_NANOSECONDS * box.modes * (self._is_tabulated or by_matrix)
        each += _FILL_NANOSECONDS * box.nonzeros_per_row * by_matrix
        sweep = self.partition.cost * (_SLOWER_IN_A_FRAME if outlook.moving and not by_matrix else 1)
        nanoseconds = share * (sweeps * sweep + refills * each + steps * _PASS_NANOSECONDS)
        seconds = _SETUP_SECONDS[engine] + steps * _STEP_SECONDS[self._is_steady]
        seconds += outlook.slowness * (sweeps * _SWEEP_SECONDS[engine] + 1e-9 * nanoseconds)
        memory = footprint.rough_bytes_per_rank(box, self.partition, self._is_tabulated)
        found = Design(outlook, self.upto, aim, box, step, self.partition, sweeps, seconds, memory)
        return replace(found, seconds=math.inf) if math.isnan(seconds) else found


def _round_count(least: float) -> int:
    """Of steps: one that divides a round end into round steps."""
    scale = 10 ** max(0, math.ceil(math.log10(max(1.0, least) / _COUNTS[-1])))
    return next(count * scale for count in _COUNTS if count * scale >= least * (1 - 1e-9))
