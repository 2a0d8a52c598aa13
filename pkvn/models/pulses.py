"""Short events in a field that changes. An integrator that adapts its step can stride over one and never know."""

import math

import numpy as np

from pkvn.models.field import Field
from pkvn.models.starts import Start

_SAMPLES = 6 * 2**14  # times, which see a pulse of 1e-5 of the run
_SAMPLES_OF_A_FUNCTION = 6 * 2**9  # as each is a call
_NOTICED = 1e-3  # of the start's width


def longest_safe_step(field: Field, start: Start, end: float) -> float:
    """From the field about the start's mean, at many times; inf if nothing in it is short."""
    if not (field.has_time and end):
        return math.inf
    count = _SAMPLES_OF_A_FUNCTION if field.takes_one_time else _SAMPLES
    times, points = (np.arange(count) + 0.5) * end / count, start.mean[:, None] + start.widths[:, None] * [-1, 1]
    with np.errstate(all="ignore"):
        if field.takes_one_time:
            values = np.array([field(points, time).ravel() for time in times]).T
        else:
            values = field(np.repeat(points, count, axis=1), np.tile(times, 2)).reshape(-1, count)
        moves = np.nan_to_num(values, posinf=0, neginf=0) * (end / count) / np.repeat(start.widths, 2)[:, None]
    moves, length = moves[np.ptp(moves, axis=1) > 0], 6
    while length <= count:
        cells = moves.reshape(len(moves), count // length, length)
        if any(_hides(cells, offset) for offset in (0, length // 6)):
            return length * end / count / 8
        length *= 2
    return math.inf


def _hides(cells: np.ndarray, offset: int) -> bool:
    """Whether a few probes at some cell miss most of what the field does in it."""
    length = cells.shape[-1]
    probes = cells[..., [0, *range(offset, length, length // 3), -1]]
    low, high = probes.min(axis=-1, keepdims=True), probes.max(axis=-1, keepdims=True)
    missed = np.abs(cells - np.clip(cells, low, high)).sum(axis=-1)
    return bool(((missed > _NOTICED) & (np.ptp(cells, axis=-1) > 2 * (high - low)[..., 0])).any())
