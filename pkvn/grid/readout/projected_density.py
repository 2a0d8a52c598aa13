"""The density of one to three directions of the box, from the interpolated psi.

Binning the nodes' psi^2 would alias, as psi^2 has twice psi's bandwidth. With psi refined twofold along an axis,
sums over the nodes give the exact Fourier transform of psi^2 at every wavenumber that it has. So the nodes are
binned finely, and the histogram is cut down to those wavenumbers. An axis that weighs little in the directions
meets only small wavenumbers, and needs no refining.
"""

import math
from functools import cached_property

import numpy as np

from pkvn.problem.box import Box

MOST_DIRECTIONS = 3
_BINS_PER_CELL = (64, 24, 6)  # for one, two and three directions
_MOST_BINS = (2**16, 1280, 144)  # likewise; a histogram stays under 25 MB
_HIGHEST_TURN = 0.2  # of a wave in a bin; shorter ones alias
_HEAVY = 0.3  # an axis's squared part in the directions
_CHEAP_POINTS = 2**21  # of a refined grid, which take a tenth of a second
_LONGEST_LINES = 2**18  # points that one rank must hold to refine them
_EMPTY = 1e-13


def axes_to_refine(box: Box, weights: np.ndarray) -> list[int]:
    """The heavy ones, and as many more as are cheap."""
    chosen: list[int] = []
    for mode in map(int, np.argsort(-weights.round(9), kind="stable")):
        is_wanted = weights[mode] > _HEAVY or (weights[mode] > 1e-9 and box.points << len(chosen) + 1 <= _CHEAP_POINTS)
        if is_wanted and math.prod(box.shape[m] for m in (*chosen, mode)) <= _LONGEST_LINES:
            chosen.append(mode)
    return sorted(chosen)


class ProjectedDensity:
    def __init__(self, box: Box, directions: np.ndarray, fineness: float = 1.0) -> None:
        """``directions`` (k, N) are orthonormal; z = directions @ u. Fill ``histogram`` before asking for anything."""
        self.directions, self._box, count = directions, box, len(directions)
        self.refined = axes_to_refine(box, (directions**2).sum(axis=0))
        middle, half = box.bounds.mean(axis=1), np.ptp(box.bounds, axis=1) / 2
        # The corners of a box of many modes reach much further than any density that it resolves.
        reach = 1.05 * np.minimum(np.abs(directions) @ half, 1.5 * half.max()) + box.spacing.max()
        wanted = 2 * reach.max() / box.spacing.min() * _BINS_PER_CELL[count - 1] * fineness
        self.bins = min(_MOST_BINS[count - 1], 32 * math.ceil(wanted / 32))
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

    def lattice(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The bins that hold the density: their broadcastable coordinates, and the density there."""
        ends = np.clip((self.span() - self.low[:, None]) / self.step[:, None], 0, self.bins).astype(int)
        index = np.ix_(*(np.arange(*pair) for pair in ends))
        place = [low + step * along for low, step, along in zip(self.low, self.step, index)]
        return place, self._values(self._spectrum)[index]

    @cached_property
    def _spline(self) -> np.ndarray:
        """The cubic spline's coefficients."""
        return self._values(self._spectrum / math.prod((2 + np.cos(2 * np.pi * turn)) / 3 for turn in self._turns))

    @cached_property
    def _turns(self) -> tuple[np.ndarray, ...]:
        return np.ix_(*[np.fft.fftfreq(self.bins)] * (len(self.directions) - 1), np.fft.rfftfreq(self.bins))

    @cached_property
    def _spectrum(self) -> np.ndarray:
        from scipy.fft import rfftn

        inner = np.pad(self.histogram[(slice(3, -3),) * len(self.directions)], 3)
        spectrum = rfftn(inner) / self.step.prod()
        for turn in self._turns:  # undo the sharing among bins
            spectrum *= (np.abs(turn) <= _HIGHEST_TURN) / np.sinc(turn) ** 3
        for mode, spacing in enumerate(self._box.spacing):
            parts = zip(self._turns, self.step, self.directions[:, mode])
            cycles = sum(turn * (spacing * part / step) for turn, step, part in parts)
            spectrum *= np.abs(cycles) <= (1.0 if mode in self.refined else 0.5)
        return np.asarray(spectrum)

    def _values(self, spectrum: np.ndarray) -> np.ndarray:
        from scipy.fft import irfftn

        return np.asarray(irfftn(spectrum, self.histogram.shape))
