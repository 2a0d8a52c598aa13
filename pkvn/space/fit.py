"""A fixed box that holds the density over the whole run, sized from a seeded pilot ensemble."""

import math
from itertools import chain

import numpy as np

from pkvn.errors import InputError
from pkvn.models.flow import Clock, Rate, follow, substeps_needed
from pkvn.models.starts import Gaussian, Mixture

_PILOT, _SHELL = 4096, 256
_MOST_LOOKS = 2000
_LOBED = 0.6  # of the width that a Gaussian would need
_SPARE = 0.1
_SCAN, _POLE = 512, 20.0


def fit_bounds(
    field: Rate, longest: float, start: Mixture, clock: Clock, shape: tuple[int, ...], margin: float, layers: np.ndarray
) -> np.ndarray:
    """Per axis, ``margin`` standard deviations about the mean at every time, with the layer beyond that.

    A tail heavier than a Gaussian's is held out to the same quantile, as far as the pilot sees it.
    Each part of a mixture is held by itself. ``longest`` is the field's ``longest_step``.
    """
    times = np.linspace(0, clock.end, min(max(clock.count(), 16), _MOST_LOOKS) + 1)
    substeps = substeps_needed(field, start, times, 1e-3, longest)
    spans = np.array([_spans(field, part, times, substeps, margin) for part in start.parts])
    wanted, occupied = np.stack([spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)], -1)
    padded = with_layer(wanted, shape, layers)
    return rounded_outwards(padded, np.ptp(wanted, axis=1), defined_within(field, occupied, padded))


def with_layer(bounds: np.ndarray, shape: tuple[int, ...], layers: np.ndarray) -> np.ndarray:
    padding = layers * np.ptp(bounds, axis=1) / (np.array(shape, dtype=float) - 2 * layers)
    return bounds + padding[:, None] * [-1, 1]


def rounded_outwards(bounds: np.ndarray, widths: np.ndarray, limits: np.ndarray | None = None) -> np.ndarray:
    """To four digits of the widths, which makes a box printable, and the same whatever the platform's last bits."""
    scale = 10.0 ** (3 - np.floor(np.log10(widths[:, None]))) * [-1, 1]
    return np.minimum(np.ceil(bounds * scale), np.inf if limits is None else np.floor(limits * scale)) / scale + 0.0


def _spans(field: Rate, part: Gaussian, times: np.ndarray, substeps: int | None, margin: float) -> np.ndarray:
    """(2, N, 2): the bounds that are wanted, and those of the pilot itself."""
    random, modes = np.random.default_rng(0), len(part.mean)
    points, _ = Mixture((part,), np.ones(1)).sample(random, _PILOT)
    directions = np.hstack([np.eye(modes), -np.eye(modes), random.standard_normal((modes, _SHELL))])
    points = np.hstack([points, part.place(margin * directions / np.linalg.norm(directions, axis=0))])
    tail, outwards = math.erfc(margin / math.sqrt(2)) / 2, np.array([[-1], [1]])
    wanted, occupied = outwards * part.mean + part.reach(margin), np.full((2, modes), -np.inf)
    snug, is_lobed = wanted, np.zeros(modes, bool)
    for time, both in zip(times, chain([points], follow(field, points, times, substeps or 1))):
        cloud, shell = both[:, :_PILOT], both[:, _PILOT:]
        if substeps is None or not (np.abs(cloud) < 1e100).all():
            raise InputError(
                f'grid.bounds = "fit" finds no box: pilot trajectories cannot be followed to t = {time:g}. '
                "Give explicit grid.bounds, or an earlier time.end."
            )
        levels = np.array([0, tail, 0.01, 0.1])
        furthest, last, far, near = np.quantile(cloud, np.stack([levels, 1 - levels], 1), axis=1) * outwards
        usual = outwards * cloud.mean(axis=1) + margin * cloud.std(axis=1)
        # Two lobes have a large deviation and short tails. The start's own margin, as it is carried, then serves.
        by_tails = far + (far - near) * (margin - 2.326) / 1.045
        carried = np.fmax(np.fmax.reduce(outwards[:, None] * shell, 2), furthest)
        is_lobed |= np.fmax(by_tails, carried).sum(axis=0) < _LOBED * usual.sum(axis=0)
        wanted, snug = np.max([wanted, usual, last], axis=0), np.maximum(snug, carried + _SPARE * carried.sum(axis=0))
        occupied = np.maximum(occupied, furthest)
    return (np.array([np.where(is_lobed, np.minimum(wanted, snug), wanted), occupied]) * outwards).swapaxes(1, 2)


def defined_within(field: Rate, occupied: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How far out the bounds may lie without meeting a pole of the field, or the end of its domain."""
    random, modes = np.random.default_rng(0), len(wanted)
    reach = wanted + np.diff(wanted) * [-0.002, 0.002]
    limits, allowed = np.tile([-np.inf, np.inf], (modes, 1)), occupied.copy()
    for axis, side in np.ndindex(modes, 2):
        shares = np.hstack([random.random((modes, 8)), random.integers(2, size=(modes, 24))])
        bases = allowed[:, :1] + shares * np.diff(allowed)
        scan = np.linspace(occupied[axis, side], reach[axis, side], _SCAN)
        points = np.repeat(bases[:, None], _SCAN, axis=1)
        points[axis] = scan[:, None]
        with np.errstate(all="ignore"):
            speeds = np.abs(field(points.reshape(modes, -1), 0.0)).reshape(points.shape).max(axis=2)
            usual = np.maximum(speeds[:, :1], speeds[:, -1:])
            has_pole = speeds.max(axis=1, keepdims=True) > _POLE * usual
            is_bad = (~np.isfinite(speeds) | has_pole & (speeds > _POLE / 4 * usual)).any(axis=0)
        if is_bad.any() and not is_bad[0]:
            limits[axis, side] = scan[np.argmax(is_bad) - 1]
        allowed[axis, side] = limits[axis, side] if np.isfinite(limits[axis, side]) else reach[axis, side]
    return limits
