"""Which rank holds which functions: an even part of every shell.

So each rank has the same load at every degree, and raising the degree only appends to what it holds.
"""

from collections.abc import Iterator

import numpy as np

from pkvn.hermite.indexing import count, occupations_of
from pkvn.problem.windows import share

_OCCUPATIONS_AT_ONCE = 2**19


class Shares:
    def __init__(self, modes: int, degree: int, ranks: int, rank: int) -> None:
        self.modes, self.degree, self.rank, self.total = modes, degree, rank, count(modes, degree)
        ends = [count(modes, shell) for shell in range(-1, degree + 1)]
        starts = [
            [first + share(stop - first, ranks, r).start for r in range(ranks)] for first, stop in zip(ends, ends[1:])
        ]
        self._starts = np.array(starts, np.int64)
        self.ends = np.column_stack([self._starts, ends[1:]])
        """(shells, ranks + 1): the numbers between which each rank's part of each shell lies."""
        self._held = np.vstack([np.zeros(ranks, np.int64), np.cumsum(np.diff(self.ends), axis=0)])
        self.offsets = np.append(0, np.cumsum(self._held[-1]))
        """Where each rank's part begins in PETSc's order, which takes the ranks in turn."""
        self.size = self.held(degree)

    def held(self, degree: int) -> int:
        """This rank's functions up to a degree."""
        return int(self._held[max(0, degree + 1), self.rank])

    def pieces(self) -> list[tuple[int, slice]]:
        """This rank's part of each shell: the number of its first function, and its place in the rank's array."""
        held = self._held[:, self.rank].tolist()
        return [(int(first), slice(*ends)) for first, *ends in zip(self._starts[:, self.rank], held, held[1:])]

    def numbers(self, place: slice) -> np.ndarray:
        """Of the functions at this place in this rank's array."""
        held, index = self._held[:, self.rank], np.arange(place.start, place.stop)
        return np.asarray(index + (self._starts[:, self.rank] - held[:-1])[np.searchsorted(held, index, "right") - 1])

    def occupations(self, place: slice, at_once: int = 0) -> Iterator[tuple[slice, np.ndarray]]:
        """Of the same, a bounded piece at a time."""
        at_once = at_once or max(1, _OCCUPATIONS_AT_ONCE // self.modes)
        for first in range(place.start, place.stop, at_once):
            piece = slice(first, min(first + at_once, place.stop))
            yield piece, occupations_of(self.numbers(piece), self.modes, self.degree)

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Of any functions, in PETSc's order."""
        if len(self.offsets) == 2:
            return numbers
        shifts = (self.offsets[:-1] + self._held[:-1] - self._starts).ravel()
        return np.asarray(numbers + shifts[np.searchsorted(self._starts.ravel(), numbers, "right") - 1])
