"""The density of one to three directions of the box, from the interpolated psi.

Binning the nodes' psi^2 would alias, as psi^2 has twice psi's bandwidth. With psi refined twofold along an axis,
sums over the nodes give the exact Fourier transform of psi^2 at every wavenumber that it has. So the nodes are
binned finely, and the histogram is cut down to those wavenumbers. An axis that weighs little in the directions
meets only small wavenumbers, and needs no refining.
"""

import math
from functools import cached_property

import numpy as np

from pkvn.space.box import Box

MOST_DIRECTIONS = 3
_BINS_PER_CELL, _MOST_BINS = (32, 12, 6), (2**16, 768, 128)
_LATTICE = (2**14, 2**16, 2**18)
_HEAVY = 0.3  # an axis's squared part in the directions
_CHEAP_POINTS, _LONGEST_LINES = 2**21, 2**18
_EMPTY = 1e-9


def axes_to_refine(box: Box, weights: np.ndarray) -> list[int]:
    """The heavy ones, and as many more as are cheap."""
    chosen: list[int] = []
    for mode in map(int, np.argsort(-weights.round(9), kind="stable")):
        is_wanted = weights[mode] > _HEAVY or (weights[mode] > 1e-9 and box.points << len(chosen) + 1 <= _CHEAP_POINTS)
        if is_wanted and math.prod(box.shape[m] for m in (*chosen, mode)) <= _LONGEST_LINES:
            chosen.append(mode)
    return sorted(chosen)


class Shadow:
    def __init__(self, box: Box, directions: np.ndarray) -> None:
        """``directions`` (k, N) are orthonormal; z = directions @ u. Fill ``histogram`` before asking for anything."""
        self.directions, self._box, count = directions, box, len(directions)
        self.refined = axes_to_refine(box, (directions**2).sum(axis=0))
        middle, half = box.bounds.mean(axis=1), np.ptp(box.bounds, axis=1) / 2
        # The corners of a box of many modes reach much further than any density that it resolves.
        reach = 1.05 * np.minimum(np.abs(directions) @ half, 1.5 * half.max()) + box.spacing.max()
        self.bins = min(
            _MOST_BINS[count - 1], 16 * math.ceil(reach.max() / box.spacing.min() * _BINS_PER_CELL[count - 1] / 8)
        )
        self.low, self.step = directions @ middle - reach, 2 * reach / self.bins
        self.histogram = np.zeros((self.bins,) * count)

    def density(self, points: np.ndarray) -> np.ndarray:
        """At points (k, n) of z."""
        from scipy.ndimage import map_coordinates

        places = (points - self.low[:, None]) / self.step[:, None]
        return np.maximum(map_coordinates(self._spline, places, prefilter=False, mode="grid-constant"), 0.0)

    def span(self, tail: float = _EMPTY) -> np.ndarray:
        """(k, 2): the range of each direction that leaves out this share of the probability on each side."""
        spans = []
        for axis in range(len(self.directions)):
            held = np.cumsum(np.moveaxis(self.histogram, axis, 0).reshape(self.bins, -1).sum(axis=1))
            first, last = np.searchsorted(held, held[-1] * np.array([tail, 1 - tail])) if held[-1] else (0, self.bins)
            spans.append(self.low[axis] + self.step[axis] * np.array([first - 1, last + 1]))
        return np.array(spans) + self._box.spacing.max() / 2 * np.array([-1, 1])

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Points of z with their probabilities. They follow Roberts's sequence, so no edge runs along a row of them."""
        count, span = len(self.directions), self.span()
        index = np.arange(_LATTICE[count - 1]) + 0.5
        steps = {1: [], 2: [1.618033988749895**-1], 3: [1.324717957244746**-1, 1.324717957244746**-2]}[count]
        points = span[:, :1] + np.diff(span) * np.array([index / len(index), *(index * step % 1 for step in steps)])
        weights = self.density(points)
        return points, weights * (self.histogram.sum() / (weights.sum() or 1))

    @cached_property
    def _spline(self) -> np.ndarray:
        """The cubic spline's coefficients."""
        count, inner = len(self.directions), np.pad(self.histogram[(slice(2, -2),) * len(self.directions)], 2)
        turns = np.ix_(*(np.fft.fftfreq(self.bins) for _ in range(count - 1)), np.fft.rfftfreq(self.bins))
        spectrum = np.fft.rfftn(inner) / self.step.prod()
        for turn in turns:  # undo the sharing among bins, and the spline's own smoothing
            spectrum /= np.sinc(turn) ** 2 * (2 + np.cos(2 * np.pi * turn)) / 3
        for mode, spacing in enumerate(self._box.spacing):
            cycles = sum(turn / step * part for turn, step, part in zip(turns, self.step, self.directions[:, mode]))
            spectrum *= np.abs(cycles * spacing) <= (1.0 if mode in self.refined else 0.5)
        return np.fft.irfftn(spectrum, inner.shape, range(count))
