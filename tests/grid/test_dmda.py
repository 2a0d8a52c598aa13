"""With a matrix, the DMDA is the grid itself, wherever the ranks can be laid out in blocks."""

import numpy as np
import pytest
from helpers import ROOT, SMALL, assert_same_numbers, equations_case, finish, on_ranks, start

import pkvn

EQUATIONS = ["a' = -a", "b' = a", "c' = a b", "d' = c - d"]
PROMISES = ("is_periodic", "has_its_layout", "has_its_map", "ghosts_cover_it", "is_in_its_order")


def case(shape, order=4, **sections):
    return equations_case(EQUATIONS[: len(shape)], shape, order, layer=1, end=0.05, **sections).as_dict()


@pytest.mark.parametrize(
    "shape, order, ranks",
    [([31], 8, 3), ([14, 11], 6, 1), ([14, 13], 6, 6), ([12, 11, 13], 4, 5), ([9, 8, 7, 6], 4, 6)],
)
def test_it_has_real_axes_and_the_stencils_width_and_the_matrix_lies_on_it(shape, order, ranks):
    for found in on_ranks(ranks, "programs.dmda.of_a_run", case(shape, order), {}):
        assert (found["sizes"], found["dof"]) == (tuple(shape[:3][::-1]), np.prod(shape[3:]))
        assert (found["width"], found["ranks"]) == (order // 2, tuple(found["summary"]["split"][:3][::-1]))
        assert [promise for promise in PROMISES if not found[promise]] == []


@pytest.mark.parametrize(
    "axis, engine, order",
    [("x", "mfn", 4), ("y", "mfn", 4), ("z", "mfn", 4), ("y", "stencil", 4), ("x", "mfn", "spectral")],
)
def test_the_options_cut_the_axes_that_they_name(axis, engine, order):
    given = case([12, 11, 13], order, solver={"engine": engine})
    found = on_ranks(2, "programs.dmda.of_a_run", given, {f"da_processors_{axis}": 2})[0]
    assert (found["sizes"], found["ranks"]) == ((13, 11, 12), tuple(1 + (name == axis) for name in "xyz"))
    assert_same_numbers(found["summary"], pkvn.run(given), 1e-13, ("p_lost", "mean", "covariance"))


def test_rows_remain_for_a_count_that_has_no_blocks():
    found = on_ranks(5, "programs.dmda.of_a_run", case([8, 8, 8]), {})[0]
    assert (len(found["sizes"]), found["has_its_layout"], found["has_its_map"]) == (1, True, True)


def test_dm_view_shows_the_grid():
    done = finish(start(ROOT / "drivers" / "run.py", *SMALL, "-dm_view", "-da_processors_y", 2, ranks=2))
    assert "M 13 N 11 P 12 m 1 n 2 p 1 w 1 s 2" in done.stdout, done.stderr
