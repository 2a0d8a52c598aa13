"""A box that holds the density over the whole run, sized from a seeded pilot ensemble."""

import math
from contextlib import suppress
from itertools import chain

import numpy as np

from pkvn.errors import InputError
from pkvn.models.field import Field
from pkvn.models.flow import Clock, follow, substeps_needed
from pkvn.models.starts import Mixture, Start
from pkvn.space.frame import Follower, FrameEnded

_PILOT = 4096
_MOST_LOOKS = 2000
_FRAME_LOOKS = 200
_AMPLE, _NEEDED = 8.0, 5.0  # standard deviations of a Gaussian, beyond which psi is 1e-7 and 2e-3
_TAIL_GROWTH = 2.0  # the tails beyond the pilot's extremes stretch further than those do


def fit_bounds(
    field: Field, start: Mixture, clock: Clock, shape: tuple[int, ...], margin: float, layer: int
) -> np.ndarray:
    """Per axis, ``margin`` standard deviations about the mean at every time, with the layer beyond that.

    A tail heavier than a Gaussian's is held out to the same quantile, as far as the pilot sees it.
    """
    times = np.linspace(0, clock.end, min(max(clock.count(), 16), _MOST_LOOKS) + 1)
    substeps = substeps_needed(field, start, times, accuracy=1e-3)
    points, _ = start.sample(np.random.default_rng(0), _PILOT)
    tail = math.erfc(margin / math.sqrt(2)) / 2
    low = np.min([part.mean - margin * part.sigma for part in start.parts], axis=0)
    high = np.max([part.mean + margin * part.sigma for part in start.parts], axis=0)
    for time, cloud in zip(times, chain([points], follow(field, points, times, substeps or 1))):
        if substeps is None or not (np.abs(cloud) < 1e100).all():
            raise InputError(
                f'grid.bounds = "fit" finds no box: pilot trajectories cannot be followed to t = {time:g}. '
                "Give explicit grid.bounds, or an earlier time.end."
            )
        mean, reach = cloud.mean(axis=1), margin * cloud.std(axis=1)
        lowest, highest = np.quantile(cloud, [tail, 1 - tail], axis=1)
        low = np.min([low, mean - reach, lowest], axis=0)
        high = np.max([high, mean + reach, highest], axis=0)
    padding = layer * (high - low) / (np.array(shape, dtype=float) - 2 * layer)
    # Rounding outwards makes the box printable, and the same whatever the platform's last bits.
    scale = 10.0 ** (3 - np.floor(np.log10(high - low)))
    return np.stack([np.floor((low - padding) * scale), np.ceil((high + padding) * scale)], 1) / scale[:, None]


def fit_frame_bounds(field: Field, start: Start, clock: Clock, shape: tuple[int, ...], layer: int) -> np.ndarray:
    """In a moving frame's coordinates, where the density has unit variance.

    A half-width of sqrt(pi M) balances a Gaussian's cut tails against its aliasing. Where that is more than a
    Gaussian needs, what is spare goes to the sides on which the pilot's tails grow.
    """
    try:
        follower = Follower(field, start)
    except FrameEnded as reason:
        raise InputError(f"the frame cannot begin: {reason}; narrow the start, or correct the model.") from None

    def extremes() -> np.ndarray:
        return np.stack([-follower.pilot.min(axis=1), follower.pilot.max(axis=1)], 1)

    first = furthest = extremes()
    with suppress(FrameEnded):  # the run will end there, and say why
        for _ in follower.poses(np.linspace(0, clock.end, min(max(clock.count(), 16), _FRAME_LOOKS) + 1)):
            furthest = np.maximum(furthest, extremes())
    points = np.array(shape, dtype=float)[:, None]
    clear = 1 - 2 * max(0, layer - 1) / points  # the share of an axis that the layer leaves alone
    room = 2 * np.sqrt(np.pi * points * clear)
    least = np.minimum(room / 2, _NEEDED)
    wanted = np.maximum(_AMPLE, first + 2) + _TAIL_GROWTH * (furthest - first) - least
    sides = least + wanted * np.minimum(1, (room - 2 * least) / wanted.sum(axis=1, keepdims=True))
    sides += (1 / clear - 1) * sides.mean(axis=1, keepdims=True)
    return np.ceil(100 * sides.round(6)) / [-100, 100]
