"""Calling a user's Python function on many points, however it was written.

One that is written for a single state may fail on many, or mix them in silence, as ``np.sum(y)`` does. So its values
on many points are checked against those on each point alone.
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from pkvn.errors import InputError
from pkvn.models.expression import TIME, Node, axis, number

PROBES = 37
"""Points to calibrate on. No model has that many modes, so no array of its own broadcasts with them by chance."""
_AGREEMENT = 1e-5  # of a component's size, which single precision keeps
_LATER_AGREEMENT = 1e-3  # a run is ended only for a clear fault
_ROUNDING = 1e-12  # of the largest component
_CHECK_EVERY = 32  # calls, as some functions mix points only where a condition holds
_Way = Callable[[np.ndarray, float], np.ndarray]


def time_parameter(function: Callable[..., Any]) -> int | None:
    """Where a user's function takes the time, if it needs two arguments: by their names, or else second."""
    names = _needed(function)
    return None if len(names) != 2 else int(_named_time(names) != 0)


def order_doubts(function: Callable[..., Any], key: str, modes: int) -> tuple[str, ...]:
    """With more variables than one, a time in place of the state fails at once."""
    if modes > 1 or len(names := _needed(function)) != 2 or _named_time(names) is not None:
        return ()
    return (f"{key} is given the state as '{names[0]}' and the time as '{names[1]}'; call the time t, to be sure.",)


def call_with_time(function: Callable[..., Any], place: int | None, state: np.ndarray, time: float) -> Any:
    return function(state) if place is None else function(state, time) if place else function(time, state)


def _needed(function: Callable[..., Any]) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]


def _named_time(names: list[str]) -> int | None:
    """A bare underscore marks an argument that is not used, which is the time unless the other is."""
    bare = [name.strip("_") for name in names]
    return next((bare.index(name) for name in ("t", "time", "") if name in bare), None)


class UserFunction:
    """From points (N, n) and a time to floats of shape (rows or 1, n). ``rows`` is None for a density."""

    def __init__(
        self, function: Callable[..., Any], key: str, rows: int | None, true_time: Callable[[float], float] = float
    ) -> None:
        self._function, self.key, self._rows, self._true_time = function, key, rows, true_time
        self._time_place = time_parameter(function) if rows else None
        self._way: _Way = self._in_columns
        self._calls, self._is_checked = 0, False
        self.pointwise: str | None = None
        """Why it must be called for one point at a time, if it must."""
        self.still: list[int] = []
        """The rows that are taken to be zero everywhere."""

    def __call__(self, points: np.ndarray, time: float) -> np.ndarray:
        values, self._calls = self._way(points, time), self._calls + 1
        if self._is_checked and self._calls % _CHECK_EVERY == 0 and points.shape[1] > 1:
            index = [self._calls // _CHECK_EVERY * PROBES % points.shape[1]]
            if not _agree(self._way(points[:, index], time), values[:, index], _LATER_AGREEMENT, values):
                raise InputError(
                    f"{self.key} mixes the points that it is given, whose shape is ({len(points)}, n); "
                    "give its sums, norms, maxima and tests axis=0."
                )
        if self.still and np.nan_to_num(values[self.still]).any():
            raise InputError(
                f"{self.key} leaves a uniform variable still at first, but not everywhere; give it a smooth start."
            )
        return values

    def nodes(self, modes: int, has_time: bool) -> tuple[Node, ...]:
        """Each of its rows, as an expression."""
        arguments = (*map(axis, range(modes)), TIME if has_time else number(0))
        return tuple(Node("python", arguments, row, self) for row in range(self._rows or 1))

    def calibrate(self, points: np.ndarray, time: float) -> None:
        """Find the quickest way of calling it that gives each point its own value."""
        together = _attempt(self._in_columns, points, time)
        columns = _attempt(self._each(self._column), points, time)
        if together is not None:
            is_repeatable = _agree(together, self._in_columns(points, time), _AGREEMENT)
            self._is_checked = is_repeatable and columns is not None
            if columns is not None and _agree(together, columns, _AGREEMENT) and columns.any() or not is_repeatable:
                return
        states = _attempt(self._each(self._state), points, time)
        if (alone := columns if states is None else states) is None:
            self._in_columns(points, time)  # which raises what is wrong with it, if anything is
        elif (
            together is not None and _agree(together, alone, _AGREEMENT) and (alone.any() or self._keeps_apart(points))
        ):
            return
        elif (rows := _attempt(self._in_rows, points, time)) is not None and _agree(rows, alone, _AGREEMENT):
            self._way, self._is_checked = self._in_rows, True
        else:
            self._way, self._is_checked = self._each(self._column if states is None else self._state), False
            self.pointwise = (
                "fails on many points at once" if together is None else "mixes the points when it gets many"
            )

    def _keeps_apart(self, points: np.ndarray) -> bool:
        """A narrow density can be 0 at every probe. It has mixed them if it returns one number for them all."""
        return bool(self._rows) or np.size(self._call(points.copy(), 0.0)) > 1

    def _call(self, argument: np.ndarray, time: float) -> Any:
        return call_with_time(self._function, self._time_place, argument, self._true_time(time))

    def _in_columns(self, points: np.ndarray, time: float) -> np.ndarray:
        return self._shaped(self._call(points.copy(), time), points)  # it may work in place

    def _in_rows(self, points: np.ndarray, time: float) -> np.ndarray:
        """As the densities of ``scipy.stats`` take them."""
        return self._shaped(np.transpose(self._call(points.T.copy(), time)), points)

    def _shaped(self, result: Any, points: np.ndarray) -> np.ndarray:
        rows = self._rows or 1
        with suppress(TypeError, ValueError):
            parts = [result] if rows == 1 and np.ndim(result) < 2 else list(result)
            values = np.stack([np.broadcast_to(part, points.shape[1:]) for part in parts])
            if len(values) == rows and not np.iscomplexobj(values):
                return values.astype(float, copy=False)
        shape = f"({rows}, n)" if self._rows else "(n,)"
        raise InputError(f"{self.key} must map points of shape ({len(points)}, n) to real values of shape {shape}.")

    def _state(self, point: np.ndarray, time: float) -> Any:
        return self._call(point, time)

    def _column(self, point: np.ndarray, time: float) -> Any:
        return self._in_columns(point[:, None], time)

    def _each(self, one: Callable[[np.ndarray, float], Any]) -> _Way:
        rows = self._rows or 1

        def way(points: np.ndarray, time: float) -> np.ndarray:
            values, finite = np.full((rows, points.shape[1]), np.nan), np.flatnonzero(np.isfinite(points).all(axis=0))
            found = []
            for point in points.T[finite]:
                try:
                    found.append(one(point, time))
                except (ArithmeticError, ValueError) as failure:  # ``math`` raises where NumPy gives NaN
                    if isinstance(failure, ValueError) and not str(failure).startswith(("math ", "expected a ")):
                        raise
                    found.append(np.full(rows, np.nan))
            try:
                values[:, finite] = np.array(found, dtype=float).reshape(len(found), rows).T
            except ValueError:  # of more than one shape
                values[:, finite] = np.array([np.reshape(each, rows) for each in found], dtype=float).T
            return values

        return way


def _attempt(way: _Way, points: np.ndarray, time: float) -> np.ndarray | None:
    with suppress(Exception), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if np.isfinite(values := way(points, time)).all(axis=0).any():
            return values
    return None


def _agree(first: np.ndarray, second: np.ndarray, tolerance: float, scale: np.ndarray | None = None) -> bool:
    """Where both are finite."""
    sizes = np.abs(np.nan_to_num(second if scale is None else scale, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        differences = np.where(np.isfinite(first) & np.isfinite(second), np.abs(first - second), 0)
    return bool((differences <= tolerance * sizes + _ROUNDING * sizes.max()).all())
