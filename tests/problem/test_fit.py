import numpy as np
import pytest
from helpers import equations_case, summary_of

import pkvn
from pkvn.problem.building import build_problem


def test_the_box_holds_the_whole_run_clear_of_the_layer():
    case = equations_case(["x' = 1", "y' = -y"], 40, layer=3, end=2.0)
    box = build_problem(pkvn.read_case(case, {"grid.bounds": "fit", "grid.margin": 5})).box
    inner = box.bounds + 3 * box.spacing[:, None] * [1, -1]
    np.testing.assert_allclose(inner, [[0.3 - 2, 2.3 + 2], [0.2 - 2, 0.2 + 2]], rtol=0, atol=0.08)


def test_a_fitted_box_is_the_same_on_any_rank_count_and_beats_the_cube():
    words = (
        "--set",
        "grid.bounds=fit",
        "--set",
        "grid.points=24",
        "--set",
        "grid.order=8",
        "--set",
        "grid.margin=5",
    )
    one, three = summary_of(*words), summary_of(*words, ranks=3)
    assert one["bounds"] == three["bounds"] == pkvn.load(three["out"]).case["grid"]["bounds"]
    assert one["energy"] == pytest.approx(0.61503602, abs=5e-5)  # the 40^3 cube is off by 4.4e-4


def test_a_flow_that_blows_up_has_no_box():
    with pytest.raises(pkvn.InputError, match="finds no box"):
        build_problem(pkvn.read_case(equations_case(["x' = 1 + x^2"], 40, end=3.0), {"grid.bounds": "fit"}))
