"""Bounded pieces of a block, so that no temporary array is as large as the block itself."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

Window = tuple[slice, ...]


def slabs(shape: Sequence[int], limit: int = 2**17) -> Iterator[Window]:
    """Cover an array, in C order, with contiguous windows of at most ``limit`` elements."""
    if not shape:
        yield ()
        return
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= limit)
    thickness = limit // max(1, math.prod(shape[cut + 1 :]))
    whole = tuple(slice(0, extent) for extent in shape[cut + 1 :])
    for *outer, first in product(*map(range, shape[:cut]), range(0, shape[cut], thickness)):
        yield (*(slice(i, i + 1) for i in outer), slice(first, min(first + thickness, shape[cut])), *whole)


def extents(window: Window) -> tuple[int, ...]:
    return tuple(piece.stop - piece.start for piece in window)


def shifted(window: Window, origin: Sequence[int]) -> Window:
    return tuple(slice(piece.start + first, piece.stop + first) for piece, first in zip(window, origin))
