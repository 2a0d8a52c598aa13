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
    monkeypatch.setattr(
        trajectories, "CompiledDormandPrince", partial(trajectories.CompiledDormandPrince, most_attempts=3)
    )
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


def test_loss_counts_as_error_only_where_the_case_says_so():
    leaving = equations_case(["x' = 1"], 200, 8, sigma=0.2, layer=20, step=0.02, end=1.2)
    assert pkvn.run(leaving)["trusted_until"] == 1.2
    assert 0.3 < pkvn.run(pkvn.read_case(leaving, {"solver.loss_is_error": True}))["trusted_until"] < 1.0


def test_a_brief_squeeze_between_two_regular_samples_is_seen():
    pulse = "x' = 600 (t - 3.1) exp(-((t - 3.1) / 0.1)^2) x"  # narrows it twentyfold, and lets it go again
    summary = pkvn.run(equations_case([pulse], 48, 12, half=3.0, step=0.02, end=6.4))
    assert 2.9 < summary["trusted_until"] < 3.1


@pytest.mark.parametrize("kind, code", [("observables", "moment-off"), ("regions", "region-off")])
def test_a_wrong_number_is_named_although_psi_is_within_five_per_cent(kind, code):
    question = {"observables": "exp(-40 (x - 1.9)^2)", "regions": "x > 2.2"}[kind]
    summary = pkvn.run(equations_case(["x' = 1"], 48, 2, half=4.0, end=0.7, **{kind: {"q": question}}))
    assert summary["l2_error_max"] < 0.05
    assert code in summary["warning_codes"]


def test_a_region_that_nothing_reaches_is_unknown_and_not_zero():
    summary = pkvn.run(equations_case(["x' = -x"], 64, 8, half=4.0, regions={"far": "x > 50"}))
    assert summary["warning_codes"] == ["region-empty"]
