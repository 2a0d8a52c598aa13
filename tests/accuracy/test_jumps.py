"""Fields that jump in the state, which no number of points resolves."""

import numpy as np
import pytest
from helpers import advice_in, warning_of
from scipy.stats import norm

import pkvn

COOLING = {
    "model": {"equations": ["T' = -(1 + heaviside(273 - T)) (T - 260)"]},
    "initial": {"mean": [290], "sigma": 3},
    "time": {"end": 1},
    "output": {"state": True},
}


def exact_density(temperature):
    """Below 273, the excess over 260 is the square of what it would have been, over 13."""
    excess = temperature - 260
    slow, slope = np.where(excess > 13, [excess, 1 + 0 * excess], [np.sqrt(13 * excess), np.sqrt(13 / excess) / 2])
    return norm.pdf(slow, 30 / np.e, 3 / np.e) * slope


def test_the_estimate_includes_the_jumps_divergence_and_no_more_points_are_advised():
    grid = {"grid": {"points": 2000, "bounds": [255, 310], "order": 8}, "solver.engine": "stencil"}
    summary = pkvn.run(pkvn.read_case(COOLING, grid), out="out")
    nodes = 255 + 55 * np.arange(200, 2000) / 2000
    squares = (np.sqrt(pkvn.load("out").density(nodes[None])) - np.sqrt(exact_density(nodes))) ** 2
    assert summary["l2_error"] == pytest.approx(np.sqrt(squares.sum() * 55 / 2000), rel=0.3)
    assert "T'" in warning_of(summary, "field-jumps")
    assert not any(map(advice_in, summary["warnings"]))


@pytest.mark.parametrize("field", ["-30 - 10 sign(273 - T)", lambda a: np.where(a < 273, -40.0, -20.0)])
@pytest.mark.slow
def test_an_accuracy_names_the_jump_and_does_not_try_again_once_it_is_met(field):
    model = {"field": field} if callable(field) else {"equations": [f"T' = {field}"]}
    times = []
    summary = pkvn.run(COOLING | {"model": model}, accuracy=0.002, callback=lambda record: times.append(record.time))
    assert "field-jumps" in summary["warning_codes"]
    assert summary["status"] != "complete"
    near_the_jump = [time for time in times if time > 0.3]
    assert near_the_jump == sorted(set(near_the_jump)) != []


@pytest.mark.parametrize(
    "field", ["-abs(T - 273)", "-(1 + heaviside(200 - T))", "-heaviside(t - 0.5)", "-30 tanh(T - 273)"]
)
def test_a_kink_a_far_jump_a_switch_in_time_and_a_steep_slope_are_not_named(field):
    case = COOLING | {"model": {"equations": [f"T' = {field}"]}, "grid": {"points": 200, "bounds": [255, 310]}}
    assert "field-jumps" not in pkvn.run(case)["warning_codes"]
