"""Sizing an axis of a box. The fits, the choice for an accuracy and the advice in warnings all do it here.

An axis has a *span*, which the density occupies, and a layer beyond that. Its squared error is the probability that
leaves the span, plus what its cells miss.
"""

from typing import Any

import numpy as np

from pkvn.models.field import Field
from pkvn.problem.derivative import Derivative
from pkvn.problem.forecast import Forecast

OUTWARDS = np.array([-1, 1])
_CLEAR_CELLS = 0.75  # the layer's innermost part takes next to nothing
_TAILS = np.geomspace(1e-12, 0.1, 34)  # tried on each side, three to a decade
_FINITE_ORDER_CELLS = 1.5  # that a high finite order needs for each spectral one, roughly
_SCAN_POINTS = 512  # along a line, in looking for a pole
_POLE = 20.0  # times the speed at the ends of that line


def absorbing_depth(layer: float) -> float:
    """In cells."""
    return max(0.0, layer - _CLEAR_CELLS)


def with_layer(span: np.ndarray, points: Any, depth: Any) -> np.ndarray:
    """Bounds (..., 2) that put ``depth`` of their ``points`` cells beyond each end of the span."""
    return span + (depth * np.ptp(span, axis=-1) / np.maximum(1, points - 2 * depth))[..., None] * OUTWARDS


def span_and_cells(
    forecast: Forecast, axis: int, upto: int, derivative: Derivative, squared_error: float
) -> tuple[np.ndarray, float]:
    """What it takes to meet an error, half of which goes to the two tails and half to the cells."""
    span = forecast.span(axis, upto, squared_error / 4)
    return span, forecast.cells_needed(axis, upto, float(span[1] - span[0]), derivative, squared_error / 2)


def span_error(
    forecast: Forecast, axis: int, upto: int, low: Any, high: Any, cells: float, derivative: Derivative
) -> np.ndarray:
    """Squared, and quick enough for many spans at once."""
    with np.errstate(all="ignore"):
        spacing = (high - low) / cells * (1 if derivative.is_spectral else _FINITE_ORDER_CELLS)
        found = forecast.outside(axis, upto, low, high) + forecast.aliased(axis, upto, spacing)
        return np.where((spacing > 0) & np.isfinite(spacing), found, np.inf)


def best_span(
    forecast: Forecast, axis: int, upto: int, cells: float, derivative: Derivative
) -> tuple[np.ndarray, float]:
    """For a given number of cells, with its squared error."""
    lows, highs = forecast.span(axis, upto, _TAILS)
    errors = span_error(forecast, axis, upto, lows[:, None], highs, cells, derivative)
    low, high = np.unravel_index(errors.argmin(), errors.shape)
    return np.array([lows[low], highs[high]]), float(errors[low, high])


def rounded_outwards(bounds: np.ndarray, widths: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
    """To four digits of the widths, which makes a box printable, and the same whatever the platform's last bits."""
    scale = 10.0 ** (3 - np.floor(np.log10(widths[:, None]))) * OUTWARDS
    return np.minimum(np.ceil(bounds * scale), np.inf if limits is None else np.floor(limits * scale)) / scale + 0.0


def rounded_in_frame(bounds: np.ndarray) -> np.ndarray:
    """To two decimals, and at least one deviation from the mean."""
    return np.ceil(100 * np.maximum(bounds * OUTWARDS, 1).round(6)) / (100 * OUTWARDS)


def defined_within(field: Field, occupied: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How far out the bounds may lie without meeting a pole of the field or its noise, or the end of its domain."""
    random, modes = np.random.default_rng(0), len(wanted)
    reach = wanted + np.diff(wanted) * 0.002 * OUTWARDS  # as far as rounding can move them
    limits, allowed = np.tile([-np.inf, np.inf], (modes, 1)), occupied.copy()
    for axis, side in np.ndindex(modes, 2):
        shares = np.hstack([random.random((modes, 8)), random.integers(2, size=(modes, 24))])  # inside, and corners
        bases = allowed[:, :1] + shares * np.diff(allowed)
        scan = np.linspace(occupied[axis, side], reach[axis, side], _SCAN_POINTS)
        points = np.repeat(bases[:, None], _SCAN_POINTS, axis=1)
        points[axis] = scan[:, None]
        with np.errstate(all="ignore"):
            values = np.vstack([each(points.reshape(modes, -1), 0.0) for each in (field, *field.noise)])
            speeds = np.abs(values).reshape(-1, *points.shape[1:]).max(axis=2)
            usual = np.maximum(speeds[:, :1], speeds[:, -1:])
            has_pole = speeds.max(axis=1, keepdims=True) > _POLE * usual
            is_bad = (~np.isfinite(speeds) | has_pole & (speeds > _POLE / 4 * usual)).any(axis=0)
        if is_bad.any() and not is_bad[0]:
            limits[axis, side] = scan[np.argmax(is_bad) - 1]
        allowed[axis, side] = limits[axis, side] if np.isfinite(limits[axis, side]) else reach[axis, side]
    return limits
