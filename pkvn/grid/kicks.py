"""One Wiener process's Kraus channel: psi^2 <- 2/3 psi^2 + ((exp(s L) psi)^2 + (exp(-s L) psi)^2) / 6.

L is the Weyl generator of its field b, and s = sqrt(3 dt). Squaring comes last, as psi^2 would alias on a grid that
just holds psi. Every method is collective.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.errors import RunError
from pkvn.grid.dmda import Grid
from pkvn.grid.exchange.regrouping import whole_lines
from pkvn.grid.flow import Flow
from pkvn.models.field import Field
from pkvn.problem.clock import Clock
from pkvn.problem.definition import Problem
from pkvn.problem.derivative import Derivative
from pkvn.problem.windows import SLAB_POINTS
from pkvn.solver.operators.transport import MAX_COURANT

_LONGEST_BY_MATRIX = 160  # points; a longer line is shifted faster by its Fourier transform
_Shift = Callable[[np.ndarray, int], np.ndarray]
_NOT_FINITE = "the noise is not finite at the next step, or is far too large for the box; correct it."


class Kick(ABC):
    @abstractmethod
    def apply(self, psi: Any, coordinates: AffineMap, dt: float) -> None: ...

    def build(self) -> None:  # noqa: B027
        """The costly part of its set-up."""

    def destroy(self) -> None:  # noqa: B027
        pass


def kick_of(problem: Problem, grid: Grid, process: Field) -> Kick:
    """A line of a grid of one mode is the whole of it, which no rank may gather."""
    is_shift = process.is_uniform and (grid.box.modes > 1 or grid.comm.size == 1)
    return _ShiftKick(grid, process) if is_shift else _EngineKick(problem, grid, process)


class _EngineKick(Kick):
    """For any b, by an engine of its own."""

    def __init__(self, problem: Problem, grid: Grid, process: Field) -> None:
        clock = Clock(*[math.sqrt(3 * problem.clock.step)] * 2)
        self._flow = Flow(replace(problem, field=process, clock=clock), grid, "the noise of {}")

    def build(self) -> None:
        self._flow.build_engine()

    def apply(self, psi: Any, coordinates: AffineMap, dt: float) -> None:
        flow, length = self._flow, math.sqrt(3 * dt)
        if not flow.problem.is_steady:
            flow.set_stage([(1.0, coordinates.stopped())])
        if not flow.norm * length < MAX_COURANT:
            raise RunError(_NOT_FINITE)
        _with_both_ways(psi, lambda copy, sign: flow.advance(copy, sign * length))

    def destroy(self) -> None:
        self._flow.destroy()


class _ShiftKick(Kick):
    """For a b that is the same everywhere, exp(s L) is one circulant matrix along each axis."""

    def __init__(self, grid: Grid, process: Field) -> None:
        self._grid, self._process = grid, process

    def apply(self, psi: Any, coordinates: AffineMap, dt: float) -> None:
        box, b = self._grid.box, self._process.uniform_value(coordinates.time)
        if not np.isfinite(cells := math.sqrt(3 * dt) * (coordinates.inverse @ b) / box.spacing).all():
            raise RunError(_NOT_FINITE)
        axes = np.flatnonzero(np.abs(cells) > 1e-15 * np.abs(cells).max()).tolist()

        def shift(copy: Any, sign: int) -> None:
            for axis in axes:
                for lines in self._lines(copy, axis):
                    lines[...] = _shift(box.derivative, box.shape[axis], sign * cells[axis])(lines, axis)

        if len(axes) > 1:
            _with_both_ways(psi, shift)
        elif axes:  # in one pass
            both = [_shift(box.derivative, box.shape[axes[0]], sign * cells[axes[0]]) for sign in (1, -1)]
            for lines in self._lines(psi, axes[0]):
                _mix(lines, *(each(lines, axes[0]) for each in both))

    def _lines(self, psi: Any, axis: int) -> Iterator[np.ndarray]:
        with psi as values:
            yield from whole_lines(self._grid, values, axis)


def _with_both_ways(psi: Any, move: Callable[[Any, int], None]) -> None:
    copies = psi.copy(), psi.copy()
    try:
        for copy, sign in zip(copies, (1, -1)):
            move(copy, sign)
        with psi as values, copies[0] as forwards, copies[1] as backwards:
            for first in range(0, len(values), SLAB_POINTS):
                _mix(*(each[first : first + SLAB_POINTS] for each in (values, forwards, backwards)))
    finally:
        for copy in copies:
            copy.destroy()


def _mix(psi: np.ndarray, forwards: np.ndarray, backwards: np.ndarray) -> None:
    """In place, which spoils the other two."""
    forwards *= forwards
    backwards *= backwards
    forwards += backwards
    np.multiply(psi, psi, out=backwards)
    backwards *= 4
    forwards += backwards
    forwards *= 1 / 6
    np.sqrt(forwards, out=psi)


@lru_cache(maxsize=64)
def _shift(derivative: Derivative, points: int, cells: float) -> _Shift:
    """exp(-cells D), for lines of this many points."""
    angles = 2 * np.pi * np.fft.rfftfreq(points)
    factors = np.exp(-1j * cells * np.where(angles < np.pi * (1 - 1e-12), derivative.symbol(angles), 0))
    if points > _LONGEST_BY_MATRIX:
        return partial(_by_transform, factors)
    index = np.arange(points)
    return partial(_by_matrix, np.fft.irfft(factors, points)[index[:, None] - index])


def _by_transform(factors: np.ndarray, lines: np.ndarray, axis: int) -> np.ndarray:
    spectrum = np.fft.rfft(lines, axis=axis) * factors.reshape(-1, *[1] * (lines.ndim - axis - 1))
    return np.fft.irfft(spectrum, lines.shape[axis], axis=axis)


def _by_matrix(matrix: np.ndarray, lines: np.ndarray, axis: int) -> np.ndarray:
    stacked = lines.reshape(-1, len(matrix), math.prod(lines.shape[axis + 1 :]))
    return np.reshape(stacked[:, :, 0] @ matrix.T if stacked.shape[2] == 1 else matrix @ stacked, lines.shape)
