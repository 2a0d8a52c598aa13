"""Rectangular parts of a grid, as one slice an axis, and bounded pieces of them."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import product

Window = tuple[slice, ...]
SLAB_POINTS = 2**15


def slabs(shape: Sequence[int], limit: int = SLAB_POINTS) -> Iterator[Window]:
    """Cover an array, in C order, with contiguous windows of at most ``limit`` elements."""
    if not shape:
        yield ()
        return
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= limit)
    thickness = limit // max(1, math.prod(shape[cut + 1 :]))
    whole = tuple(slice(0, extent) for extent in shape[cut + 1 :])
    for *outer, first in product(*map(range, shape[:cut]), range(0, shape[cut], thickness)):
        yield (*(slice(i, i + 1) for i in outer), slice(first, min(first + thickness, shape[cut])), *whole)


def slabs_of(window: Window, limit: int = SLAB_POINTS) -> Iterator[Window]:
    """Cover a window in the same way."""
    for slab in slabs(extents(window), limit):
        yield tuple(slice(outer.start + piece.start, outer.start + piece.stop) for piece, outer in zip(slab, window))


def covering(shape: Sequence[int]) -> Window:
    return tuple(slice(0, n) for n in shape)


def extents(window: Window) -> tuple[int, ...]:
    return tuple(piece.stop - piece.start for piece in window)


def size(window: Window) -> int:
    return math.prod(extents(window))


def within(window: Window, outer: Window) -> Window:
    """Where a window lies in an array that holds ``outer``."""
    return tuple(slice(piece.start - frame.start, piece.stop - frame.start) for piece, frame in zip(window, outer))


def along(window: Window, modes: Collection[int]) -> Window:
    """The window's projection on some modes: along the others, it is the first node alone."""
    return tuple(piece if j in modes else slice(0, 1) for j, piece in enumerate(window))


def overlap(first: Window, second: Window) -> Window | None:
    shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second))
    return shared if min(extents(shared)) > 0 else None


def share(count: int, parts: int, part: int) -> slice:
    """One of nearly equal parts, the longer ones first, as PETSc deals them."""
    each, spare = divmod(count, parts)
    return slice(part * each + min(part, spare), (part + 1) * each + min(part + 1, spare))


def run_windows(shape: Sequence[int], first: int, stop: int) -> Iterator[Window]:
    """The fewest windows that cover, in order, a run of an array's elements in C order: under two an axis."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while first < stop:
        axis = next(a for a, stride in enumerate(strides) if first % stride == 0 and first + stride <= stop)
        place = [first // stride % n for stride, n in zip(strides, shape)]
        count = min(shape[axis] - place[axis], (stop - first) // strides[axis])
        leading = (slice(i, i + 1) for i in place[:axis])
        yield (*leading, slice(place[axis], place[axis] + count), *covering(shape[axis + 1 :]))
        first += count * strides[axis]
