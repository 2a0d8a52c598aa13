import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pkvn.problem.windows import slabs


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 200))
def test_slabs_are_bounded_and_come_in_c_order(shape, limit):
    numbers = np.arange(math.prod(shape)).reshape(shape)
    pieces = [numbers[window].ravel() for window in slabs(shape, limit)]
    assert max(map(len, pieces)) <= limit
    assert np.array_equal(np.concatenate(pieces), numbers.ravel())
