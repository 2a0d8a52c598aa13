"""The density of up to three directions of the box, from the interpolated psi.

Binning the nodes' psi^2 would alias, as psi^2 has twice psi's bandwidth. With psi refined twofold along an axis,
sums over the nodes give the exact Fourier transform of psi^2 at every wavenumber that it has. So the nodes are
binned finely, and the histogram is cut down to those wavenumbers. An axis that weighs little in the directions
meets only small wavenumbers, and needs no refining.

psi has no bandwidth along a uniform parameter. If the directions mix one in, it is cut into many thin cells, over each
of which the density is taken to be even. If it is wanted by itself, each of its nodes has a histogram of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.readout.interpolation import refined_spacing
from pkvn.problem.box import Box
from pkvn.problem.uniform_axis import along_axis

MOST_DIRECTIONS = 3
_BINS_PER_CELL = (1, 64, 24, 6)  # by the number of directions
_MOST_BINS = (1, 2**16, 1280, 144)  # likewise; a histogram stays under 25 MB
_MOST_VALUES = 2**22  # of all the histograms, and of the lattice that is made of them
_HIGHEST_TURN = 0.2  # of a wave in a bin; shorter ones alias
_HEAVY = 0.3  # an axis's squared part in the directions
_CHEAP_POINTS = 2**21  # of a refined grid, which take a tenth of a second
_LONGEST_LINES = 2**18  # points that one rank must hold to refine them
_THINNEST_CELLS = 16  # to a uniform parameter's cell; they cost a tail 0.1%
_EMPTY = 1e-13
_EDGE_BINS = 3  # over which a value is shared
_ROWS_AT_ONCE = 32  # whose whole spectra stay in the cache


def refinement_for(box: Box, directions: np.ndarray, fineness: float = 1.0, kept: Sequence[int] = ()) -> dict[int, int]:
    """The points that some axes should have: the uniform and the heavy ones, and as many more as are cheap."""
    weights, uniform, chosen = (directions**2).sum(axis=0), box.uniform_axes, list[int]()
    for mode in sorted(set(range(box.modes)) - set(kept), key=lambda j: (j not in uniform, -weights[j].round(9))):
        is_cheap = weights[mode] > 1e-9 and box.points << len(chosen) + 1 <= _CHEAP_POINTS
        is_wanted = mode in uniform or weights[mode] > _HEAVY or is_cheap
        if is_wanted and math.prod(box.shape[m] for m in (*chosen, mode)) <= _LONGEST_LINES:
            chosen.append(mode)
    cut = [mode for mode in chosen if mode in uniform]
    room = (_CHEAP_POINTS / (box.points << len(chosen) - len(cut))) ** (1 / max(1, len(cut)))
    parts = fineness * float(np.clip(room, 2 if len(cut) < 3 else 1, _THINNEST_CELLS))
    return {j: math.ceil(parts * len(uniform[j].used)) if j in cut else 2 * box.shape[j] for j in sorted(chosen)}


class ProjectedDensity:
    def __init__(self, box: Box, directions: np.ndarray, kept: Sequence[int] = (), fineness: float = 1.0) -> None:
        """``directions`` (k, N) are orthonormal, and z = directions @ u. ``kept`` are uniform axes outside them.

        Fill ``histogram``, whose leading axes are those, and call `finish`, before asking for anything.
        """
        self.directions, self.kept, self._box, count = directions, tuple(kept), box, len(directions)
        self.refined = refinement_for(box, directions, fineness, kept)
        self._mixed = [mode for mode in box.uniform_axes if np.abs(directions[:, mode]).max(initial=0) > 1e-9]
        middle, half = box.bounds.mean(axis=1), np.ptp(box.bounds, axis=1) / 2
        # The corners of a box of many modes reach much further than any density that it resolves.
        reach = 1.05 * np.minimum(np.abs(directions) @ half, 1.5 * half.max()) + box.spacing.max()
        per_unit = _BINS_PER_CELL[count] / box.spacing.min()
        if self._mixed:  # only the other axes round off a uniform parameter's ends
            smoothest = np.delete(directions * box.spacing, self._mixed, axis=1)
            detail = math.sqrt(max(np.linalg.eigvalsh(smoothest @ smoothest.T)[0], 1e-20))
            per_unit = max(per_unit, 2 / (_HIGHEST_TURN * detail))
        slices = [box.shape[mode] for mode in kept]
        most = min(_MOST_BINS[count], (_MOST_VALUES / math.prod(slices)) ** (1 / max(1, count)))
        wanted = 32 * math.ceil(2 * reach.max(initial=1) * per_unit * fineness / 32)
        self.bins = int(min(most * (fineness if self._mixed or kept else 1), wanted)) if count else 1
        self.low, self.step = directions @ middle - reach, 2 * reach / self.bins
        self.histogram = np.zeros((*slices, *[self.bins] * count))
        self._axes, self._fineness = tuple(range(len(kept), len(kept) + count)), fineness

    def finish(self, volume: float) -> None:
        """With the volume that each value stood for. The outermost bins have all that lies beyond, and are emptied."""
        along = [np.moveaxis(self.histogram, axis, 0) for axis in self._axes]
        self._volume, self._profiles = volume, [each.sum(axis=tuple(range(1, each.ndim))) for each in along]
        for each in along:
            each[:_EDGE_BINS] = each[-_EDGE_BINS:] = 0

    def to_model(self, coordinates: AffineMap) -> AffineMap:
        """From the kept axes and z, for variables that depend on nothing else."""
        axes = np.vstack([np.eye(self._box.modes)[list(self.kept)], self.directions])
        return replace(coordinates, matrix=coordinates.matrix @ axes.T)

    def density(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """As ``marginals.Projected`` has it, if no axis is kept. It sums along one direction at a time."""
        first, *second = (parts[0] - self.low[:, None]) / self.step[:, None]  # in bins
        turns, spectrum = [turn.ravel() for turn in self._turns], self._spectrum
        spectrum = spectrum * np.where(turns[-1] % 0.5, 2, 1) / self.bins ** len(turns)  # with its mirror image
        used = spectrum.reshape(len(spectrum), -1).any(axis=1)
        found, is_inside = _waves(first, turns[0][used]) @ spectrum[used], (first >= 0) & (first < self.bins)
        if second:
            places = np.add.outer(second[0], shifts := parts[1][1] / self.step[1])
            found = (found * _waves(second[0], turns[1])) @ _waves(shifts, turns[1]).T
            is_inside = is_inside[:, None] & (places >= 0) & (places < self.bins)
        return np.where(is_inside, np.maximum(found.real, 0.0), 0.0)

    def span(self, tail: float = _EMPTY) -> np.ndarray:
        """(k, 2): the range of each direction that leaves out this share of the probability on each side."""
        spans = []
        for held, low, step in zip(map(np.cumsum, self._profiles), self.low, self.step):
            first, last = np.searchsorted(held, held[-1] * np.array([tail, 1 - tail])) if held[-1] else (0, self.bins)
            spans.append(low + step * np.array([first - 1, last + 1]))
        return np.reshape(spans, (-1, 2)) + self._box.spacing.max() / 2 * np.array([-1, 1])

    def lattice(self, count: int = 0) -> tuple[Sequence[np.ndarray], np.ndarray, np.ndarray]:
        """The kept axes, in ``count`` parts or in as many as are cheap, and then the bins that hold the density.

        Returns their broadcastable coordinates, their spacings, and the density there.
        """
        ends = np.clip((self.span() - self.low[:, None]) / self.step[:, None], 0, self.bins).astype(int)
        density = self._values() if self._axes else self._volume * self.histogram
        density = density[(..., *(slice(*pair) for pair in ends))]
        axes = [low + step * np.arange(*pair) for low, step, pair in zip(self.low, self.step, ends)]
        if not self.kept:
            return np.ix_(*axes), self.step, density
        size = max(1, density.size) / self._fineness ** len(self._axes)  # so that a coarser lattice has fewer parts too
        parts = min(4 * _THINNEST_CELLS, (_MOST_VALUES / size) ** (1 / len(self.kept))) * self._fineness
        root, places, spacings = np.sqrt(density.clip(0)), [], []  # which is as smooth as psi
        for index, uniform in enumerate(map(self._box.uniform_axes.__getitem__, self.kept)):
            places.append(uniform.midpoints(count or math.ceil(parts * len(uniform.used))))
            spacings.append((uniform.high - uniform.low) / len(places[-1]))
            root = along_axis(uniform.weights(places[-1]), root, index)
        return np.ix_(*places, *axes), np.append(spacings, self.step), root**2

    @cached_property
    def _turns(self) -> tuple[np.ndarray, ...]:
        """In a bin, along each direction. The last has only those that psi^2 can have, which are a small part."""
        last = np.fft.rfftfreq(self.bins)
        if not self._mixed:
            highest = np.abs(self.directions[-1]) @ (0.5 / refined_spacing(self._box, self.refined)) * self.step[-1]
            last = last[: np.searchsorted(last, min(highest, _HIGHEST_TURN)) + 1]
        return np.ix_(*[np.fft.fftfreq(self.bins)] * (len(self.directions) - 1), last)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        from scipy.fft import fftn, rfft

        rows, used = self.histogram.reshape(-1, self.bins), self._turns[-1].size
        along = np.zeros((len(rows), used), complex)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            if (some := rows[first : first + _ROWS_AT_ONCE]).any():
                along[first : first + _ROWS_AT_ONCE] = rfft(some)[:, :used]
        spectrum = fftn(along.reshape(*self.histogram.shape[:-1], used), axes=self._axes[:-1])
        spectrum *= self._volume / self.step.prod()
        for turn in self._turns:  # undo the sharing among bins; an end that is still sharp rings less if that fades
            kept = np.exp(-((turn / _HIGHEST_TURN) ** 12)) if self._mixed else np.abs(turn) <= _HIGHEST_TURN
            spectrum *= kept / np.sinc(turn) ** 3
        for mode, spacing in enumerate(refined_spacing(self._box, self.refined)):
            cycles = sum(
                turn * (spacing * part / step)
                for turn, step, part in zip(self._turns, self.step, self.directions[:, mode])
            )
            spectrum *= np.sinc(cycles) if mode in self._mixed else np.abs(cycles) <= 0.5
        return np.asarray(spectrum)

    def _values(self) -> np.ndarray:
        from scipy.fft import ifftn, irfft

        return np.asarray(irfft(ifftn(self._spectrum, axes=self._axes[:-1]), self.bins))


def _waves(places: np.ndarray, turns: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(places, turns))
