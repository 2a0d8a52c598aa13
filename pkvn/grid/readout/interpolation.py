"""psi between the nodes: its periodic, band-limited interpolant."""

from functools import lru_cache
from typing import Any

import numpy as np

from pkvn.problem.box import Box
from pkvn.problem.windows import slabs

_LONGEST_BY_MATRIX = 128
_PIECE = 2**21


def node_weights(points: int, cells: np.ndarray) -> np.ndarray:
    """(n, points): the interpolant's weights, at places that are counted in cells from the first node."""
    waves = np.exp(2j * np.pi * np.outer(cells, np.fft.rfftfreq(points)))
    return np.fft.irfft(waves.conj(), points)


def interpolate(psi: Any, box: Box, points: np.ndarray) -> np.ndarray:
    """At points (N, n). ``psi`` is anything that can be sliced; each point costs a pass over it."""
    found, cells = np.zeros(points.shape[1]), (points - box.bounds[:, :1]) / box.spacing[:, None]
    for window in slabs(box.shape, _PIECE):
        values = psi[window]
        batch = max(1, _PIECE * values.shape[-1] // max(values.size, max(box.shape) * values.shape[-1]))
        for first in range(0, len(found), batch):
            weights = [
                node_weights(n, x[first : first + batch])[:, piece] for n, x, piece in zip(box.shape, cells, window)
            ]
            part = values @ weights[-1].T
            for along in reversed(weights[:-1]):
                part = np.einsum("...in,ni->...n", part, along)
            found[first : first + batch] += part
    return found


def refined(values: np.ndarray, axis: int) -> np.ndarray:
    """With a node added midway after each one along an axis."""
    points = values.shape[axis]
    if points > _LONGEST_BY_MATRIX:
        spectrum = np.fft.rfft(values, axis=axis)
        if points % 2 == 0:  # the shortest wave is a cosine, which a longer transform would count twice
            np.moveaxis(spectrum, axis, 0)[-1] /= 2
        return 2 * np.fft.irfft(spectrum, 2 * points, axis=axis)
    lines = values.reshape(-1, points, int(np.prod(values.shape[axis + 1 :])))
    found = lines[:, :, 0] @ _doubling(points).T if lines.shape[2] == 1 else _doubling(points) @ lines
    return found.reshape(*values.shape[:axis], 2 * points, *values.shape[axis + 1 :])


@lru_cache(maxsize=16)
def _doubling(points: int) -> np.ndarray:
    return node_weights(points, np.arange(2 * points) / 2)
