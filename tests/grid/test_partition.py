import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pkvn import InputError
from pkvn.grid.partitioner import choose_partition
from pkvn.grid.split import BlockSplit, block_splits, row_splits
from pkvn.problem.box import Box

SHAPES = st.lists(st.integers(5, 60), min_size=1, max_size=6).map(tuple)


def choose(shape, ranks, distribution="auto", order=4, engine="stencil", **options):
    return choose_partition(Box(shape, np.zeros((len(shape), 2)), order, 0), ranks, engine, distribution, **options)


@given(SHAPES, st.sampled_from([2, 3, 7, 13, 29]))
def test_with_halos_a_prime_count_works_exactly_when_some_axis_can_take_it(shape, ranks):
    if max(shape) >= 2 * ranks:
        assert sorted(choose(shape, ranks, "halo").split.ranks)[-1] == ranks
    else:
        with pytest.raises(InputError):
            choose(shape, ranks, "halo")


@given(SHAPES, st.integers(1, 5000), st.sampled_from(["auto", "halo"]))
def test_a_count_works_or_its_message_suggests_some_that_do(shape, ranks, distribution):
    try:
        choose(shape, ranks, distribution)
        counts = [ranks]
    except InputError as error:
        counts = list(map(int, re.search(r"Use (.*) ranks \(", str(error))[1].split(" or ")))
    for count in counts:
        split = choose(shape, count, distribution).split
        assert math.prod(split.ranks) == count
        if isinstance(split, BlockSplit):
            assert all(points // parts >= 2 for points, parts in zip(shape, split.ranks))
            assert all(split.ranks[mode] == 1 for mode in split.layout[3:])


@settings(max_examples=80)
@given(st.lists(st.integers(7, 40), min_size=2, max_size=10).map(tuple), st.floats(0, 1), st.sampled_from([2, 4, 6]))
def test_any_count_up_to_the_shorter_half_keeps_the_promises(shape, fraction, order):
    rows = math.prod(sorted(shape)[: len(shape) // 2])
    ranks = round(min(rows, 10**5) ** fraction)
    stencil, matrix = (choose(shape, ranks, order=order, engine=engine) for engine in ("stencil", "mfn"))
    assert stencil.ranks == matrix.ranks == ranks
    assert stencil.traffic <= 2
    assert rows < 10 * ranks or stencil.imbalance <= 1.1
    assert isinstance(matrix.split, BlockSplit) == bool(block_splits(shape, order // 2, ranks))
    assert rows < 10 * ranks or isinstance(matrix.split, BlockSplit) or matrix.imbalance <= 1.1


@given(SHAPES, st.integers(1, 300))
def test_stepping_by_hand_gets_blocks_wherever_there_are_any(shape, ranks):
    if block_splits(shape, 2, ranks):
        assert isinstance(choose(shape, ranks, stepped_by_hand=True).split, BlockSplit)


def test_halos_suit_long_axes_and_transposes_short_ones():
    assert choose((200,) * 3, 64).distribution == choose((64,) * 5, 64).distribution == "halo"
    assert choose((16,) * 6, 2, order=10).distribution == choose((7,) * 8, 1, order=6).distribution == "transpose"
    assert choose((16,) * 6, 8, order=10, fixed=(2, 0, 0)).split.ranks[2] == 2


@given(st.lists(st.integers(3, 7), min_size=1, max_size=4).map(tuple), st.integers(1, 12))
def test_blocks_cover_the_grid_once_and_positions_follow_them(shape, ranks):
    for split in [*block_splits(shape, 1, ranks), *row_splits(shape, ranks, len(shape))]:
        indices = np.ix_(*(np.arange(shape[mode]) for mode in split.layout))
        positions = split.positions(indices).transpose(np.argsort(split.layout))
        for rank in range(ranks):
            stored = np.concatenate([positions[block].transpose(split.layout).ravel() for block in split.blocks(rank)])
            assert np.array_equal(stored, np.arange(*split.starts[rank : rank + 2]))
        assert split.starts[-1] == math.prod(shape)
        assert np.diff(split.starts).max() == math.prod(split.block)
