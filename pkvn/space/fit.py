"""A box that holds the density over the whole run, sized from a seeded pilot ensemble."""

import math
from itertools import chain

import numpy as np

from pkvn.errors import InputError
from pkvn.models.field import Field
from pkvn.models.flow import Clock, follow, substeps_needed
from pkvn.models.starts import Mixture

_PILOT = 4096
_MOST_LOOKS = 2000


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
