"""A series at any points. It needs no MPI, so a stored one is read in the same way."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.indexing import count, occupations_of
from pkvn.hermite.kernels import compile_series

_FUNCTIONS_AT_ONCE = 2**13  # whose table stays in the second-level cache
_POINTS_AT_ONCE = 2**12
_FARTHEST = 100.0  # deviations; psi has underflowed long before, and its polynomial does not yet overflow


class FactorTable:
    """For each of some functions, which one-dimensional ones it is the product of."""

    def __init__(self, pieces: Iterable[np.ndarray], modes: int, degree: int) -> None:
        """``pieces`` are the functions' occupations, in order."""
        self._degree, self._factors = degree, min(modes, degree)
        tables = [np.zeros((0, self._factors), np.int32)]
        for occupations in pieces:
            table, filled = (
                np.zeros((occupations.shape[1], self._factors), np.int32),
                np.zeros(occupations.shape[1], int),
            )
            for mode, row in enumerate(occupations):
                used = np.flatnonzero(row)
                table[used, filled[used]] = mode * degree + row[used].astype(np.int32)
                filled[used] += 1
            tables.append(table)
        self._table = np.concatenate(tables)

    def polynomial(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The sum over the first functions, one for each coefficient, without the factor `ground_state`."""
        kernel, lanes = compile_series(self._factors)
        coefficients, found = np.ascontiguousarray(coefficients), np.zeros(-(-points.shape[1] // lanes) * lanes)
        for first in range(0, points.shape[1] if len(coefficients) else 0, _POINTS_AT_ONCE):
            values, out = self._one_dimensional(points[:, first : first + _POINTS_AT_ONCE], lanes), found[first:]
            blocks = [(block.ctypes.data, out[lanes * index :].ctypes.data) for index, block in enumerate(values)]
            for start in range(0, len(coefficients), _FUNCTIONS_AT_ONCE):
                some = coefficients[start : start + _FUNCTIONS_AT_ONCE]
                functions = some.ctypes.data, self._table[start:].ctypes.data, len(some)
                for block in blocks:
                    kernel(*functions, *block)
        return found[: points.shape[1]]

    def _one_dimensional(self, points: np.ndarray, lanes: int) -> np.ndarray:
        """(blocks, 1 + N degree, lanes): 1, and then He_n / sqrt(n!) from n = 1 for each mode."""
        padded = np.pad(points.clip(-_FARTHEST, _FARTHEST), ((0, 0), (0, -points.shape[1] % lanes)))
        u = padded.reshape(len(points), -1, lanes).swapaxes(0, 1)
        found = np.ones((len(u), 1 + len(points) * self._degree, lanes))
        before, last = 0.0, 1.0
        for n in range(1, self._degree + 1):
            before, last = last, (u * last - math.sqrt(n - 1) * before) / math.sqrt(n)
            found[:, n :: self._degree] = last
        return found


def ground_state(points: np.ndarray) -> np.ndarray:
    """The square root of the unit Gaussian."""
    return np.asarray(np.exp(-(np.einsum("jn,jn->n", points, points) + len(points) * math.log(math.tau)) / 4))


def stored_density(psi: Any, degree: int, maps: Sequence[AffineMap], points: np.ndarray) -> np.ndarray:
    """At the model's points. ``psi`` is sliced a bounded piece at a time, and ``maps`` are its components'."""
    modes, at_once, is_finite = len(points), 16 * _FUNCTIONS_AT_ONCE, np.isfinite(points).all(axis=0)
    places = [each.to_frame(points[:, is_finite]) for each in maps]
    sums, found = np.zeros((len(maps), is_finite.sum())), np.zeros(len(is_finite))
    for first in range(0, total := count(modes, degree), at_once):
        stop = min(first + at_once, total)
        table = FactorTable([occupations_of(np.arange(first, stop), modes, degree)], modes, degree)
        sums += [table.polynomial(values, place) for values, place in zip(psi[:, first:stop], places)]
    for polynomial, place, each in zip(sums, places, maps):
        found[is_finite] += (polynomial * ground_state(place)) ** 2 / math.exp(each.log_volume)
    return found
