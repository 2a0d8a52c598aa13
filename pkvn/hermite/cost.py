"""What a series needs in work, in memory and in index width. Arithmetic only."""

import math
from collections.abc import Sequence

from pkvn.case.engines import ENGINES
from pkvn.hermite.indexing import count
from pkvn.hermite.ladder import bands
from pkvn.problem.expansion import CHEAP_SERIES_PAIRS, Expansion
from pkvn.runtime.memory import PROCESS_BYTES

ROUND_VALUES = 2**21
"""The columns that a rank holds at once with matrices: few beside the matrices themselves, and many for a message."""
KRYLOV_SIZE = 4
"""A half-step converges in a few restarts of this size, so that few products are wasted."""
_FLOPS_PER_SECOND = 36e9  # of one core of the reference machine, in products of these shapes
_SECONDS_PER_COLUMN = {True: 5e-9, False: 2e-9}  # there and back, with matrices and without
_PRODUCTS_PER_STEP = {True: 26, False: 19}  # however short it is
_BENDING = 6.0  # more products, times the distance and the degree to the power 1.5, which is about |L| t
_READING = 45  # products that building the tables, the error estimate and the marginals are worth
_SECONDS_PER_PRODUCT = 1e-4  # of Python
_SECONDS_PER_PAIR = 2e-7  # and function, in the marginals
_SECONDS_PER_STEP = 8e-3  # for the frame and the coupling
_MATRIX_INDICES = {False: 6, True: 12}  # for a row of an AIJ matrix and its scatter, alone and distributed, as measured
_WORK_BYTES = 150_000_000  # of the readout's bounded blocks


def columns(modes: int, degree: int, depth: int) -> int:
    """The rows of the lowering maps."""
    return sum(band.bases * band.width for band in bands(modes, degree, depth))


def flops(modes: int, degree: int, depth: int) -> int:
    """Of the dense part of one product."""
    total, pairs = 0, (count(modes, 2) - modes - 1) * (depth > 2)
    for band in bands(modes, degree, depth):
        short = band.raisings + modes + 1
        total += 2 * band.bases * (short * (2 * band.width - short) + pairs**2 * (band.headroom > 1))
    return total


def product_seconds(modes: int, degree: int, depth: int, engine: str) -> float:
    """On one core."""
    moving = _SECONDS_PER_COLUMN[ENGINES[engine].has_matrix] * columns(modes, degree, depth)
    return flops(modes, degree, depth) / _FLOPS_PER_SECOND + moving


def run_seconds(
    expansion: Expansion, degrees: Sequence[int], distance: float, steps: float, engine: str, ranks: int
) -> float:
    """For a run that spends as long at each of ``degrees``, and gets this far from a Gaussian."""
    each = [product_seconds(expansion.modes, degree, expansion.depth, engine) / ranks for degree in degrees]
    products = _PRODUCTS_PER_STEP[ENGINES[engine].has_matrix] * steps + _BENDING * distance * degrees[-1] ** 1.5
    stepping = products * (sum(each) / len(each) + _SECONDS_PER_PRODUCT) + _SECONDS_PER_STEP * steps
    marginals = _SECONDS_PER_PAIR * min(expansion.functions * math.comb(expansion.modes, 2), CHEAP_SERIES_PAIRS) / ranks
    return expansion.components * (stepping + _READING * expansion.components**0.5 * each[-1] + marginals)


def ghosts(expansion: Expansion, ranks: int) -> int:
    """A bound on the coefficients that a rank reads. Its columns name each one at least twice, on the whole."""
    own = columns(expansion.modes, expansion.degree, expansion.depth) // ranks
    return 0 if ranks == 1 else min(expansion.functions, own // 2)


def bytes_per_rank(expansion: Expansion, ranks: int, engine: str, index_bytes: int = 0, vectors: int = 0) -> int:
    modes, degree, depth = expansion.modes, expansion.degree, expansion.depth
    index_bytes = index_bytes or (8 if expansion.functions * expansion.components >= 2**31 else 4)
    own, entries = expansion.functions // ranks, columns(modes, degree, depth) // ranks
    if ENGINES[engine].has_matrix:
        stepping = entries * (8 + _MATRIX_INDICES[ranks > 1] * index_bytes) + 8 * own * ((vectors or KRYLOV_SIZE) + 5)
    else:
        stepping = 4 * entries + 8 * (5 * own + count(modes, degree - depth) * modes // ranks)
    reading = 4 * (own * min(modes, degree) + modes * count(modes + 1, degree - 1) // ranks)
    coupling = 8 * (2 * modes + 1) * count(modes, depth) * (2 * expansion.components + 12)
    psi = 8 * own * expansion.components * (3 if expansion.tail else 1)
    work = min(_WORK_BYTES, 1000 * own + _WORK_BYTES // 4)
    return PROCESS_BYTES + psi + stepping + reading + coupling + 56 * ghosts(expansion, ranks) + work
