"""Short events in a field that changes. An integrator that adapts its step can stride over one and never know."""

import math

import numpy as np

from pkvn.models.field import Field
from pkvn.models.starts import Start

_SAMPLES = 6 * 2**14  # times, which see a pulse of 1e-5 of the run
_SAMPLES_OF_A_FUNCTION = 6 * 2**9  # as each is a call
_NOTICED = 1e-3  # of the start's width
_CELLS, _CELLS_OF_A_FUNCTION = 2**16, 2**11
_VARIANCE_ERROR = 0.008  # which is what a noisy ensemble's substeps cost anyway
_QUIET = 0.1  # of the mean variance, which counts too where there is none


def longest_safe_step(field: Field, start: Start, end: float) -> float:
    """From the field about the start's mean, at many times; inf if nothing in it is short."""
    if not (field.has_time and end):
        return math.inf
    count = _SAMPLES_OF_A_FUNCTION if field.takes_one_time else _SAMPLES
    times, points = (np.arange(count) + 0.5) * end / count, start.mean[:, None] + start.widths[:, None] * [-1, 1]
    with np.errstate(all="ignore"):
        values = _scanned(field, points, times)
        moves = np.nan_to_num(values, posinf=0, neginf=0) * (end / count) / np.repeat(start.widths, 2)[:, None]
    moves, length = moves[np.ptp(moves, axis=1) > 0], 6
    while length <= count:
        cells = moves.reshape(len(moves), count // length, length)
        if any(_hides(cells, offset) for offset in (0, length // 6)):
            return length * end / count / 8
        length *= 2
    return math.inf


def noise_cells(field: Field, start: Start, end: float) -> tuple[float, ...]:
    """The ends of intervals, over each of which the noise's variance is nearly the mean of its rates at the ends."""
    if not (end and (changing := [each for each in field.noise if each.has_time])):
        return ()
    count = _CELLS_OF_A_FUNCTION if any(each.takes_one_time for each in changing) else _CELLS
    times, points = np.linspace(0, end, count + 1), start.mean[:, None] + start.widths[:, None] * [-1, 1]
    squares = (np.nan_to_num(_scanned(each, points, times) ** 2, posinf=0) for each in changing)
    rates = np.vstack([each[np.ptp(each, axis=1) > 0] for each in squares])
    exact, is_whole, is_end = (rates[:, 1:] + rates[:, :-1]) / 2, np.ones(count, bool), np.ones(count + 1, bool)
    for length in 2 ** np.arange(1, count.bit_length()):
        exact, ends = exact[:, ::2] + exact[:, 1::2], rates[:, ::length]
        allowed = _VARIANCE_ERROR * (exact + _QUIET * exact.mean(axis=1, keepdims=True))
        is_near = (np.abs((ends[:, 1:] + ends[:, :-1]) * length / 2 - exact) <= allowed).all(axis=0)
        is_whole = is_whole[::2] & is_whole[1::2] & is_near
        is_end[length // 2 :: length] = ~is_whole
    return tuple(times[is_end].tolist()) if len(rates) else ()


def _scanned(field: Field, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A row for each component at each point."""
    with np.errstate(all="ignore"):
        if field.takes_one_time:
            return np.array([field(points, time).ravel() for time in times]).T
        return field(np.repeat(points, len(times), axis=1), np.tile(times, points.shape[1])).reshape(-1, len(times))


def _hides(cells: np.ndarray, offset: int) -> bool:
    """Whether a few probes at some cell miss most of what the field does in it."""
    length = cells.shape[-1]
    probes = cells[..., [0, *range(offset, length, length // 3), -1]]
    low, high = probes.min(axis=-1, keepdims=True), probes.max(axis=-1, keepdims=True)
    missed = np.abs(cells - np.clip(cells, low, high)).sum(axis=-1)
    return bool(((missed > _NOTICED) & (np.ptp(cells, axis=-1) > 2 * (high - low)[..., 0])).any())
