"""The numbering of the functions. One is a multi-index n of occupations, whose sum is its degree.

They are sorted by their degree, then by their degree in all modes but the first, and so on. A lower degree is thus a
prefix, and a function's number is a sum of binomial coefficients (the combinatorial number system), so no rank needs a
table of them all. A *shell* is the functions of one degree.
"""

import math
from functools import cache

import numpy as np


def count(modes: int, degree: int) -> int:
    """Of the functions up to this degree."""
    return math.comb(modes + degree, degree) if degree >= 0 else 0


def occupations_of(numbers: np.ndarray, modes: int, degree: int) -> np.ndarray:
    """(N, n), for functions of at most this degree."""
    left, sums = numbers.astype(np.int64), np.zeros((modes + 1, len(numbers)), np.uint8)
    for row, starts in zip(sums, _starts(modes, degree)):
        row[:] = found = np.searchsorted(starts, left, "right") - 1
        left -= starts[found]
    return sums[:-1] - sums[1:]


def numbers_of(occupations: np.ndarray) -> np.ndarray:
    return np.asarray(_terms(occupations, 0).sum(axis=0))


@cache
def quanta(modes: int, degree: int) -> np.ndarray:
    """(degree, functions): the mode of each of a function's quanta, in descending order, and then N for none."""
    sums = np.cumsum(occupations_of(np.arange(count(modes, degree)), modes, degree)[::-1], axis=0)
    found = np.array([(sums > index).sum(axis=0) - 1 for index in range(degree)], int).reshape(degree, sums.shape[1])
    return np.where(found < 0, modes, found)


def raised_numbers(occupations: np.ndarray, degree: int) -> np.ndarray:
    """(n, functions up to ``degree``): the number of each of these plus each of those."""
    modes, before = len(occupations), _terms(occupations, 0)
    found = np.repeat(before.sum(axis=0)[:, None], count(modes, degree), axis=1)
    for index, raised in enumerate(quanta(modes, degree)):  # a quantum in a mode adds 1 to every sum up to that mode
        after, gains = _terms(occupations, index + 1), np.zeros((len(found), modes + 1), np.int64)
        np.cumsum((after - before).T, axis=1, out=gains[:, :modes])
        found += gains.take(raised, axis=1)
        before = after
    return found


def raised_weights(occupations: np.ndarray, degree: int) -> np.ndarray:
    """For `raised_numbers`, sqrt((n + t)! / n!): the entry of the lowering b^t that takes n + t to n."""
    modes = len(occupations)
    table, squares = quanta(modes, degree), np.ones((occupations.shape[1], count(modes, degree)))
    padded = np.pad(occupations.T.astype(float), ((0, 0), (0, 1)))
    for index, raised in enumerate(table):
        squares *= padded.take(raised, axis=1) + 1 + ((table[:index] == raised) & (raised < modes)).sum(axis=0)
    return np.sqrt(squares, out=squares)


def lowered_numbers(occupations: np.ndarray) -> np.ndarray:
    """(n, N): with one quantum less in each mode; or the function's own number, where it has none there."""
    own = _terms(occupations, 0)
    return np.asarray((own.sum(axis=0) - np.cumsum(own - _terms(occupations, -1), axis=0) * (occupations > 0)).T)


def factorials(occupations: np.ndarray) -> np.ndarray:
    """n!, the product over the modes."""
    table, found = np.cumprod(np.arange(int(occupations.max(initial=0)) + 1.0).clip(1)), np.ones(occupations.shape[1])
    for row in occupations:
        found *= table.take(row)
    return found


def _terms(occupations: np.ndarray, shift: int) -> np.ndarray:
    """Of the number, one for each mode, if the degree from that mode on were larger by ``shift``."""
    sums = np.maximum(np.cumsum(occupations[::-1], axis=0, dtype=np.intp)[::-1] + shift, 0)
    return np.take_along_axis(_starts(len(sums), int(sums.max(initial=0))), sums, axis=1)


@cache
def _starts(modes: int, degree: int) -> np.ndarray:
    """[j, s]: how many functions of the modes from j on have a degree under s."""
    return np.array([[count(modes - j, s - 1) for s in range(degree + 1)] for j in range(modes)], np.int64)
