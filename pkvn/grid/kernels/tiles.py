"""The order of work in a sweep: its passes over the block, and each pass's cache-sized tiles.

Along a slow axis, neighbours are too far apart to stay in cache, and each is a separate stream from
memory. With many such streams, it is faster to give each slow axis a pass of its own, in which a thin
column of the block does stay in cache, and to leave the fast axes to one main pass.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

Ranges = list[tuple[int, int]]
CACHE_BYTES = 400_000  # within the second-level cache of a server's core
_MOST_STREAMS = 6
_COLUMN = 2048  # elements of a layer: long enough for the prefetcher


@dataclass(frozen=True)
class Pass:
    """Tiles are int64 (count, N - 1, 2): ranges of every axis but the fastest, whose rows stay whole."""

    axes: tuple[int, ...]
    early: np.ndarray
    """Tiles that can be done while the halo is on its way."""
    late: np.ndarray


def plan_passes(shape: Sequence[int], split_axes: Collection[int], reach: int) -> list[Pass]:
    """The main pass first."""
    rows = len(shape) - 1
    layer_limit = CACHE_BYTES // (8 * (2 * reach + 1))
    distant = sum(math.prod(shape[axis + 1 :]) > layer_limit for axis in range(rows))
    slow = max(0, distant - _MOST_STREAMS // (2 * reach))
    whole = [(0, n) for n in shape[:rows]]
    pieces = list(shape[:rows])
    if slow + 1 < rows:
        pieces[slow + 1] = max(4 * reach, 2 * layer_limit // math.prod(shape[slow + 2 :]))
    core, rim = _core_and_rim(shape, [axis for axis in sorted(split_axes) if axis >= slow], reach)
    passes = [Pass(tuple(range(slow, len(shape))), _tiled(core, pieces), _tiled(rim, pieces))]
    for axis in range(slow):
        column = [n if a <= axis else max(1, _COLUMN // math.prod(shape[a + 1 :])) for a, n in enumerate(shape[:rows])]
        passes.append(Pass((axis,), _tiled([], column), _tiled([whole], column)))
    return passes


def _core_and_rim(shape: Sequence[int], split_axes: list[int], reach: int) -> tuple[list[Ranges], list[Ranges]]:
    core = [(0, n) for n in shape[:-1]]
    if len(core) in split_axes:  # every row then ends in the halo
        return [], [core]
    rim = []
    for axis in split_axes:
        low, high = reach, max(reach, shape[axis] - reach)
        rim += [[*core[:axis], edge, *core[axis + 1 :]] for edge in ((0, low), (high, shape[axis]))]
        core[axis] = low, high
    return [core], rim


def _tiled(boxes: list[Ranges], pieces: list[int]) -> np.ndarray:
    """Cut each box evenly into tiles no longer than ``pieces``. An empty box gives none."""

    def cut(span: tuple[int, int], piece: int) -> Ranges:
        low, high = span
        count = -(-(high - low) // piece)
        return [(low + (high - low) * i // count, low + (high - low) * (i + 1) // count) for i in range(count)]

    tiles = [tile for box in boxes for tile in product(*map(cut, box, pieces))]
    return np.array(tiles, dtype=np.int64).reshape(len(tiles), len(pieces), 2)
