import math

import numpy as np
import pytest
from helpers import on_ranks


def size_and_span(shape, within):
    from pkvn.grid.exchange.halo import subarray_type

    kind = subarray_type(shape, within)
    found = kind.Get_size(), kind.Get_true_extent()[1]
    kind.Free()
    return found


@pytest.mark.parametrize(
    "shape, within",
    [
        ((2, 1300, 1300), (1300, 1300, 1300)),
        ((3, 2, 70_000, 70_000), (3, 9, 70_000, 70_000)),
        ((6, 40_000, 40_000), (6, 40_000, 40_000)),
        ((2000, 2000, 3), (2000, 2000, 2000)),
    ],
)
def test_the_faces_of_a_block_beyond_32_bits_have_their_true_size_and_span(shape, within):
    last = np.ravel_multi_index([n - 1 for n in shape], within)
    assert on_ranks(1, "grid.test_halo_types.size_and_span", shape, within) == [(8 * math.prod(shape), 8 * (last + 1))]
