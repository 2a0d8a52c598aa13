"""Finding out whether the density meets a jump of the field, by looking ever closer along short segments."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame
from pkvn.ensemble.integrator import TooMuchWork, WorkLimit
from pkvn.ensemble.kinds import ensemble_of
from pkvn.ensemble.sampling import importance_sample
from pkvn.errors import InputError
from pkvn.models.expression import Node
from pkvn.models.field import Field
from pkvn.models.starts import Start
from pkvn.models.switches import Jump

_POINTS = 256
_TIMES = 33
_TOLERANCE = 1e-2  # widths; the trajectories need only go roughly where the density does
_ATTEMPTS = 2000  # of a trajectory's step: under a second
_PARTS = 8  # into which a segment is cut
_LEVELS = 7  # of cutting; at each, a smooth field's bend falls 64-fold, and is soon dropped
_IS_CONSTANT = 0.05  # between the last two levels, as neither a cusp's nor a pole's is
_LEAST_JUMP = 1e-3  # widths that it would move a point over the run
_NOTICED = 1e-3  # of the probability


def with_its_jump(field: Field, start: Start, end: float) -> Field:
    """Raises ``InputError`` if the noise jumps."""
    rough = [each for each in field.noise if any(map(_may_jump, each.components))]
    if not (end and (rough or any(map(_may_jump, field.components)))):
        return field
    points, weights = importance_sample(start, field.affordable(_POINTS))
    norm, met = ErrorNorm.in_widths(FixedFrame(len(points)), start, _TOLERANCE), np.zeros(len(weights), bool)
    ensemble, found = ensemble_of(field, points, norm, weights, WorkLimit(_ATTEMPTS)), None
    ensemble.remove(weights == 0)
    with suppress(TooMuchWork), np.errstate(all="ignore"):
        for time in np.linspace(0, end, _TIMES)[1:].tolist():
            before, since = ensemble.points.copy(), ensemble.time
            ensemble.advance(time)
            for process in rough:
                _check_noise(process, ensemble.points, time, end / _TIMES, _LEAST_JUMP * start.widths / end**0.5)
            # Along each trajectory, and across the density for a jump that only shears it.
            for other in (before, np.roll(ensemble.points, 1, axis=1)):
                segments, modes = _jumps(field, other, ensemble.points, time, _LEAST_JUMP * start.widths / end)
                if len(segments):
                    is_across = other is not before
                    met[np.where(is_across & (np.roll(weights, 1) < weights)[segments], segments - 1, segments)] = True
                    first = min(found.time if found else math.inf, since if weights @ met > _NOTICED else math.inf)
                    found = Jump(field.names[modes[0]], first, points)
            if found and found.time < math.inf and not rough:
                break
    return replace(field, jump=found)


def _check_noise(process: Field, points: np.ndarray, time: float, interval: float, least: np.ndarray) -> None:
    """Along itself, where Itô's correction would be a delta function, which no path and no node can feel."""
    kick = process(points, time) * math.sqrt(interval)
    if len(modes := _jumps(process, points - kick, points + kick, time, least)[1]):
        raise InputError(
            f"the noise of {process.names[modes[0]]} jumps with a variable that it moves, and no step can follow that; "
            "smooth it, with (1 + tanh(s / w)) / 2 for (s > 0) and tanh(s / w) for sign(s)."
        )


def _may_jump(node: Node) -> bool:
    return bool(node.axes) and (
        node.is_condition or node.op in ("sign", "atan2", "python") or any(map(_may_jump, node.args))
    )


def _jumps(
    field: Field, first: np.ndarray, last: np.ndarray, time: float, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which segments cross a jump, and in which component. Each level keeps the part that is least like the rest."""
    segments = np.flatnonzero(np.isfinite(first + last).all(axis=0))
    first, last, size, ratio, modes = first[:, segments], last[:, segments], None, np.zeros(0), segments
    for _ in range(_LEVELS):
        if not len(segments):
            return segments, segments
        places = first[:, None] + (last - first)[:, None] * np.linspace(0, 1, _PARTS + 1)[:, None]
        changes = np.diff(field(places.reshape(len(first), -1), time).reshape(places.shape), axis=1)
        odd = np.nan_to_num(
            np.abs(changes - np.median(changes, axis=1, keepdims=True)) / least[:, None, None], posinf=0
        )
        modes, parts = np.unravel_index(odd.reshape(-1, len(segments)).argmax(axis=0), odd.shape[:2])
        ratio = odd.max(axis=(0, 1)) / (odd.max(axis=(0, 1)) if size is None else size)
        kept = np.flatnonzero(odd.max(axis=(0, 1)) > 1)
        first, last = places[:, parts[kept], kept], places[:, parts[kept] + 1, kept]
        segments, modes, size, ratio = segments[kept], modes[kept], odd.max(axis=(0, 1))[kept], ratio[kept]
    is_jump = np.abs(ratio - 1) < _IS_CONSTANT
    return segments[is_jump], modes[is_jump]
