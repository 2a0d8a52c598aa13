import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pkvn.grid.kernels.tiles import plan_passes


@given(
    st.lists(st.integers(4, 12), min_size=1, max_size=4), st.sets(st.integers(0, 2)), st.sampled_from([8, 500, 5000])
)
def test_each_pass_covers_every_row_once_and_early_tiles_need_no_halo(outer, split, row):
    split = {axis for axis in split if axis < len(outer)}
    passes = plan_passes([*outer, row], split, reach=4)
    assert sorted(axis for each in passes for axis in each.axes) == list(range(len(outer) + 1))
    for each in passes:
        visits = np.zeros(outer, int)
        for tile in [*each.early, *each.late]:
            assert (tile[:, 0] < tile[:, 1]).all()
            visits[tuple(slice(*span) for span in tile)] += 1
        assert (visits == 1).all()
        for axis in split.intersection(each.axes):
            assert all(tile[axis, 0] >= 4 and tile[axis, 1] <= outer[axis] - 4 for tile in each.early)
