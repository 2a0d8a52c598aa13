import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pkvn.engines.tiles import plan_tiles


@given(
    st.lists(st.integers(2, 20), min_size=1, max_size=4),
    st.sets(st.integers(0, 2)),
    st.sampled_from([8, 5000]),
)
def test_tiles_cover_every_row_once_and_the_interior_needs_no_halo(outer, split, row):
    split = {axis for axis in split if axis < len(outer)}
    interior, rim = plan_tiles([*outer, row], split, reach=2)
    visits = np.zeros(outer, int)
    for tile in [*interior, *rim]:
        assert (tile[:, 0] < tile[:, 1]).all()
        visits[tuple(slice(*span) for span in tile)] += 1
    assert (visits == 1).all()
    assert all(tile[axis, 0] >= 2 and tile[axis, 1] <= outer[axis] - 2 for tile in interior for axis in split)
