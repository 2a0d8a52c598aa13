from functools import partial

import numpy as np
import pytest
from helpers import equations_case, warning_of

import pkvn
from pkvn.ensemble import trajectories


@pytest.mark.parametrize("points, end, true_error", [(28, 0.9, 0.08), (28, 1.5, 0.23), (40, 0.5, 0.012)])
def test_the_estimate_is_near_the_true_error(points, end, true_error):
    summary = pkvn.run(pkvn.read_case("ns-triad", {"grid.points": points, "time.end": end}))
    assert 1 / 1.2 < summary["l2_error"] / true_error < 1.2
    assert ("under-resolved" in summary["warning_codes"]) == (true_error > 0.05)


def test_absorption_is_not_counted_as_error():
    summary = pkvn.run(pkvn.read_case("forced-triad", {"solver.engine": "stencil"}))
    assert summary["l2_error"] < 1e-3
    assert summary["warning_codes"] == ["probability-lost"]


@pytest.mark.parametrize("shape, coarse", [([10, 48], "x"), ([48, 10], "y")])
def test_the_warning_names_the_coarse_axis(shape, coarse):
    summary = pkvn.run(equations_case(["x' = y", "y' = -x"], shape, 2, half=2.5, layer=1, end=1.0))
    assert f"along {coarse} (" in warning_of(summary, "start-narrow")
    assert f"along {coarse} (" in warning_of(summary, "under-resolved")


def test_a_start_in_the_layer_is_pointed_out():
    summary = pkvn.run(pkvn.read_case("ns-triad", {"grid.margin": 3.5, "time.end": 0}))
    assert summary["warning_codes"] == ["start-in-layer"]


def test_an_angle_wraps_without_error_but_another_variable_does_not():
    angle, line = (
        pkvn.run(equations_case([equation], 128, 8, half=np.pi, sigma=0.3, layer=0, step=0.5, end=2.0))
        for equation in ("x' = 2 + cos(x)/2", "x' = 2 + x/10")
    )
    assert angle["l2_error"] < 1e-3
    assert line["l2_error"] > 0.5


def test_where_no_estimate_can_be_had_it_is_null_with_the_reason(monkeypatch):
    monkeypatch.setattr(trajectories, "DormandPrince", partial(trajectories.DormandPrince, most_attempts=3))
    summary = pkvn.run(equations_case(["x' = 40 y", "y' = -40 x"], 16, end=0.05))
    assert summary["l2_error"] is None
    assert "no-error-estimate" in summary["warning_codes"]


def test_probability_that_steps_over_the_layer_is_told_apart_from_a_coarse_grid():
    thin, thick = (
        pkvn.run(equations_case(["x' = 2"], 800, 8, sigma=0.2, layer=layer, step=0.02, end=2.0)) for layer in (3, 40)
    )
    assert thin["p_lost"] < 0.5
    assert thin["warning_codes"][-1] == "layer-leaks"
    assert thick["p_lost"] > 0.999
    assert not {"layer-leaks", "under-resolved"} & set(thick["warning_codes"])


def test_wavevectors_that_miss_their_triad_are_pointed_out():
    rounded = {"model.wavevectors": [[0.333, 0], [0.333, 1], [-0.667, -1]], "time.end": 0}
    assert pkvn.run(pkvn.read_case("ns-triad", rounded))["warning_codes"] == ["uncoupled-modes"]
