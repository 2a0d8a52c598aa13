import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pkvn import InputError
from pkvn.problem.split import choose_split

SHAPES = st.lists(st.integers(5, 60), min_size=1, max_size=6).map(tuple)


@given(SHAPES, st.sampled_from([2, 3, 7, 13, 29]))
def test_a_prime_count_works_exactly_when_some_axis_can_take_it(shape, ranks):
    if max(shape) >= 2 * ranks:
        assert sorted(choose_split(shape, 2, ranks).ranks)[-1] == ranks
    else:
        with pytest.raises(InputError):
            choose_split(shape, 2, ranks)


@given(SHAPES, st.integers(1, 5000))
def test_a_count_works_or_its_message_suggests_some_that_do(shape, ranks):
    try:
        choose_split(shape, 2, ranks)
        counts = [ranks]
    except InputError as error:
        counts = list(map(int, re.search(r"Use (.*) ranks \(", str(error))[1].split(" or ")))
    for count in counts:
        split = choose_split(shape, 2, count)
        assert math.prod(split.ranks) == count
        assert all(points // parts >= 2 for points, parts in zip(shape, split.ranks))
        assert all(split.ranks[mode] == 1 for mode in split.layout[3:])
