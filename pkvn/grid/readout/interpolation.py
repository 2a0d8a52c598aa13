"""psi between the nodes: its periodic, band-limited interpolant, or along a uniform parameter its local polynomials."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from pkvn.problem.box import Box
from pkvn.problem.uniform_axis import along_axis
from pkvn.problem.windows import Window, slabs

_LONGEST_BY_MATRIX = 128
_PIECE = 2**21


def node_weights(box: Box, axis: int, places: np.ndarray) -> np.ndarray:
    """(n, nodes): the interpolant's weights at places along an axis."""
    if uniform := box.uniform_axes.get(axis):
        return np.asarray(uniform.weights(places).toarray())
    return _fourier_weights(box.shape[axis], (places - box.bounds[axis, 0]) / box.spacing[axis])


def _fourier_weights(points: int, cells: np.ndarray) -> np.ndarray:
    """Dirichlet's kernel. Its angles are differences, so a sine is needed only for each place and each node."""
    nearest, nodes = np.rint(cells), np.pi * np.arange(points) / points
    offsets, angles, signs = cells - nearest, np.pi * cells / points, (-1.0) ** np.arange(points)
    places, others = (np.stack([np.sin(each), np.cos(each)]) for each in (angles, nodes))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.outer(np.sin(np.pi * offsets) * (-1.0) ** nearest / points, signs)
        found /= places.T @ (others[::-1] * [[1], [-1]])
    own = np.sinc(offsets) / np.sinc(offsets / points)  # the nearest node's, which the differences would spoil
    if points % 2 == 0:  # the shortest wave is a cosine
        found, own = found * (places.T @ others), own * np.cos(np.pi * offsets / points)
    found[np.arange(len(cells)), nearest.astype(int) % points] = own
    return found


def interpolate(psi: Any, box: Box, points: np.ndarray) -> np.ndarray:
    """At points (N, n). ``psi`` is anything that can be sliced; each point costs a pass over it."""
    return interpolate_pieces(((window, psi[window]) for window in slabs(box.shape, _PIECE)), box, points)


def interpolate_pieces(pieces: Iterable[tuple[Window, np.ndarray]], box: Box, points: np.ndarray) -> np.ndarray:
    """What some windows of psi add to it."""
    found = np.zeros(points.shape[1])
    for window, values in pieces:
        batch = max(1, _PIECE * values.shape[-1] // max(values.size, max(box.shape) * values.shape[-1]))
        for first in range(0, len(found), batch):
            weights = [
                node_weights(box, j, points[j, first : first + batch])[:, piece] for j, piece in enumerate(window)
            ]
            part = (values.reshape(-1, values.shape[-1]) @ weights[-1].T).reshape(*values.shape[:-1], -1)
            for along in reversed(weights[:-1]):
                part = np.einsum("...in,ni->...n", part, along)
            found[first : first + batch] += part
    return found


def refined_nodes(box: Box, axis: int, count: int) -> np.ndarray:
    """A uniform parameter's are the midpoints of parts of its range."""
    if uniform := box.uniform_axes.get(axis):
        return uniform.midpoints(count)
    return box.bounds[axis, 0] + np.arange(count) * box.spacing[axis] * (box.shape[axis] / count)


def refined_spacing(box: Box, counts: Mapping[int, int]) -> np.ndarray:
    spacing = box.spacing.copy()
    for axis, count in counts.items():
        spacing[axis] = np.ptp(box.ranges[axis] if axis in box.uniform_axes else box.bounds[axis]) / count
    return spacing


def refined(values: np.ndarray, box: Box, axis: int, count: int) -> np.ndarray:
    """At `refined_nodes`, from whole lines. Any axis but a uniform one must be doubled."""
    if uniform := box.uniform_axes.get(axis):
        return along_axis(uniform.weights(uniform.midpoints(count)), values, axis)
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
    return _fourier_weights(points, np.arange(2 * points) / 2)
