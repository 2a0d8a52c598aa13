"""psi to and from its stored order, (component, function), in the rounds that ``Basis.gather`` describes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pkvn.hermite.shares import Shares
from pkvn.problem.windows import SLAB_POINTS, Window
from pkvn.solver.basis import Slabs


def in_place(shares: Shares, psi: np.ndarray) -> Slabs:
    """Views, to be read or filled. A rank's part of a shell is contiguous in the file too."""
    for component in range(len(psi)):
        for first, place in shares.pieces():
            values = psi[component : component + 1, place]
            yield (
                ((slice(component, component + 1), slice(first, first + values.size)), values) if values.size else None
            )


def to_root(shares: Shares, psi: np.ndarray, comm: Any) -> Slabs:
    for window, own, whole, counts in _rounds(shares, psi, comm):
        comm.Gatherv(own, None if comm.rank else (whole, counts))
        yield None if comm.rank else (window, whole)


def from_root(shares: Shares, psi: np.ndarray, comm: Any) -> Slabs:
    for window, own, whole, counts in _rounds(shares, psi, comm):
        yield None if comm.rank else (window, whole)
        comm.Scatterv(None if comm.rank else (whole, counts), own)


def _rounds(shares: Shares, psi: np.ndarray, comm: Any) -> Iterator[tuple[Window, np.ndarray, np.ndarray, np.ndarray]]:
    """A slab's window, this rank's part of it, rank 0's room for it, and the size of each rank's part."""
    for component, values in enumerate(psi):
        for (first, place), ends in zip(shares.pieces(), shares.ends):
            for start in range(ends[0], ends[-1], SLAB_POINTS):
                cuts = ends.clip(start, start + SLAB_POINTS)
                skipped, counts = max(0, start - first), np.diff(cuts)
                window = slice(component, component + 1), slice(start, int(cuts[-1]))
                whole = np.empty((1, 0 if comm.rank else counts.sum()))
                yield window, values[place][skipped : skipped + counts[comm.rank]], whole, counts
