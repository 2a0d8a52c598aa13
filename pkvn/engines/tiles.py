"""The order in which a sweep visits its block: the interior before the rim, each in cache-sized tiles."""

import math
from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

Ranges = list[tuple[int, int]]
_CACHE_BYTES = 3 * 2**18


def plan_tiles(shape: Sequence[int], split_axes: Collection[int], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Tiles that need no halo, and those that do, as (count, N - 1, 2) ranges. Rows stay whole."""
    core = [(0, n) for n in shape[:-1]]
    if len(shape) - 1 in split_axes:
        return _tiled([], shape, reach), _tiled([core], shape, reach)
    rim = []
    for axis in sorted(split_axes):
        low, high = reach, max(reach, shape[axis] - reach)
        rim += [[*core[:axis], edge, *core[axis + 1 :]] for edge in ((0, low), (high, shape[axis]))]
        core[axis] = low, high
    return _tiled([core], shape, reach), _tiled(rim, shape, reach)


def _tiled(boxes: list[Ranges], shape: Sequence[int], reach: int) -> np.ndarray:
    tiles = []
    for box in boxes:
        if all(low < high for low, high in box):
            counts = _cuts([high - low for low, high in box], shape[-1], reach)
            edges = [np.linspace(low, high, n + 1).round().astype(int) for (low, high), n in zip(box, counts)]
            tiles += list(product(*(zip(edge[:-1], edge[1:]) for edge in edges)))
    return np.array(tiles, dtype=np.int64).reshape(len(tiles), len(shape) - 1, 2)


def _cuts(extents: list[int], row: int, reach: int) -> list[int]:
    """Pieces per axis, so that the layers in use along the slowest axis stay in cache.

    The last outer axis is left whole where there are others, since short runs defeat the prefetcher.
    """
    counts = [1] * len(extents)
    candidates = range(1, max(min(2, len(extents)), len(extents) - 1))

    def piece(axis: int) -> int:
        return -(-extents[axis] // counts[axis])

    while candidates and 8 * row * (2 * reach + 1) * math.prod(map(piece, range(1, len(extents)))) > _CACHE_BYTES:
        widest = max(candidates, key=piece)
        if piece(widest) <= 2:
            break
        counts[widest] += 1
    return counts
