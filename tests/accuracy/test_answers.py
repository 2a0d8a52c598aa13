"""Ordinary problems that a careless solver gets wrong. Each is right, or is warned of with advice that makes it so."""

import json

import numpy as np
import pytest
from helpers import advice_in, summary_of, warning_of
from scipy.special import i0, i1
from scipy.stats import norm

import pkvn

TURN = [-3.14159265, 3.14159265]


def case_of(equations, mean, sigma, end, initial=None, regions=None, observables=None, **grid):
    return pkvn.read_case(
        {
            "model": {"equations": equations},
            "initial": initial or {"mean": mean, "sigma": sigma},
            "grid": grid,
            "time": {"end": end},
            "solver": {"engine": "stencil"},
            "regions": regions or {},
            "observables": observables or {},
        }
    )


def advised(case, code, naming=""):
    """The summary after following the advice until there is no more. The first run must have a warning of this code.

    That warning must go, and no change may undo an earlier one.
    """
    summary, tried = pkvn.run(case), [case]
    assert naming in warning_of(summary, code)
    assert advice_in(warning_of(summary, code))
    for _ in range(3):
        if advice := next(filter(None, map(advice_in, summary["warnings"])), None):
            assert (case := pkvn.read_case(case, advice)) not in tried
            tried.append(case)
            summary = pkvn.run(case)
    assert code not in summary["warning_codes"]
    return summary


def test_a_momentum_that_wraps_beside_an_angle():
    case = case_of(
        ["th' = w", "w' = 1 - sin(th)"], [0, 2], [0.3, 0.2], 2, points=128, order=8, layer=0, bounds=[TURN, [-1, 4]]
    )
    summary = advised(case, "wraps", "along w")
    assert [summary["mean"][1], summary["std"][1]] == pytest.approx([3.529, 0.372], abs=1e-3)


def test_an_angle_under_a_layer():
    case = case_of(["th' = w", "w' = -sin(th)"], [0, 3], [0.3, 0.2], 3, points=128, order=8, bounds=[TURN, [0, 5]])
    summary = advised(case, "will-leave-box", "grid.periodic")
    assert [summary["mean"][1], summary["std"][1], summary["p_lost"]] == pytest.approx([2.631, 0.0995, 0], abs=1e-3)


def test_the_mean_of_an_angle_at_the_seam():
    summary = advised(
        case_of(["th' = 1"], [0], 0.3, 3.1, points=128, order=8, layer=0, bounds=TURN), "undeclared-angle"
    )
    assert [*summary["mean"], *summary["std"]] == pytest.approx([3.1, 0.3], abs=1e-6)
    assert not summary["warnings"]


def test_a_position_is_not_taken_for_an_angle():
    case = case_of(["th' = 0.2", "x' = cos(th)"], [0, 0], 0.3, 4, points=96, order=8, layer=0, bounds=[TURN, [-3, 3]])
    summary = advised(case, "wraps", "along x")
    assert [summary["mean"][1], summary["std"][1]] == pytest.approx([3.4290, 0.5719], abs=1e-3)


def test_a_start_wraps_round_an_angle_and_the_layer_may_differ_by_axis(command):
    case = case_of(
        ["th' = 1", "x' = -x"], [3.0, 0], 0.5, 0.5, points=48, order=12, periodic="th", layer=[0, 4], bounds="fit"
    )
    summary = pkvn.run(pkvn.read_case(case, {"regions.upper": "th > 0"}), out="out")
    assert [summary["mean"][0], summary["std"][0]] == pytest.approx([3.5 - 2 * np.pi, 0.5], abs=1e-6)
    assert summary["regions"]["upper"] == pytest.approx(norm.cdf(np.pi, 3.5, 0.5), abs=1e-5)
    assert not summary["warnings"]
    assert pkvn.compare("out", samples=4000)["agrees"]
    assert command("plot", "out")[0] == 0


def test_an_angles_spread_is_circular_on_any_rank_count(tmp_path):
    (tmp_path / "c.toml").write_text(
        "model.equations = ['''a' = 0''', '''b' = 0''']\ninitial.density = 'exp(2 cos(a - 3) - b^2)'\ntime.end = 0\n"
        "[grid]\nperiodic = ['a']\nbounds = [[0, 6.283185307179586], [-6, 6]]"
    )
    summary = summary_of("c.toml", ranks=3)
    assert [summary["mean"][0], summary["std"][0]] == pytest.approx([3, np.sqrt(-2 * np.log(i1(2) / i0(2)))], abs=1e-9)


def test_a_small_escape_that_the_layer_misses():
    summary = advised(case_of(["x' = -x + x^3"], [0], 0.33, 2, points=400, order=8, bounds=[-2, 2]), "layer-leaks")
    assert summary["p_lost"] == pytest.approx(0.002278, rel=0.1)


def test_the_fit_stays_where_the_field_is_defined():
    summary = pkvn.run(case_of(["x' = -sqrt(x)"], [1], 0.15, 0.5, points=128, bounds="fit"))
    assert [*summary["mean"], *summary["std"]] == pytest.approx([0.564, 0.112], abs=1e-3)
    assert not summary["warnings"]


def test_the_fit_of_two_lobes_is_not_twice_as_wide_as_they_are():
    ((low, high),) = pkvn.run(case_of(["x' = x - x^3"], [0], 0.1, 4, points=256, bounds="fit"))["bounds"]
    assert 2 < high - low < 3.2


def test_a_heavy_tail_that_the_bounds_cut():
    lognormal = {"density": "exp(-log(max(x, 1e-9))^2 / 2) / max(x, 1e-9)"}
    summary = advised(
        case_of(["x' = -0.5 x"], 0, 0, 1, lognormal, points=400, order=8, bounds=[-1, 10]), "start-cut-off"
    )
    assert [*summary["mean"], *summary["std"]] == pytest.approx([1, 1.3108], rel=0.04)


def test_a_region_beyond_a_box_that_was_fitted_for_an_earlier_end():
    case = case_of(["x' = 0.5 x"], [0], 1, 1, regions={"t": "x > 12"}, points=128, order=8, bounds="fit")
    pkvn.run(pkvn.read_case(case, {"checkpoint.every": 10}), out="out")
    summary = pkvn.run(case := pkvn.read_case(case, {"time.end": 2.5}), out="out", resume=True)
    assert summary["region_errors"]["t"] > 2e-4
    wider = pkvn.run(pkvn.read_case(case, advice_in(warning_of(summary, "region-shifted-by-loss"))))
    assert wider["regions"]["t"] == pytest.approx(0.000293, rel=0.01)


def test_an_error_that_comes_and_goes_is_seen():
    case = case_of(["x' = -2 cos(s) x", "s' = 1"], [1, 0], [0.2, 0.05], 3.14, points=[64, 160], order=8, bounds="fit")
    first, result = pkvn.run(case, out="first"), pkvn.load("first")
    assert first["l2_error_max"] == result.l2_error.max() > 4 * first["l2_error"]
    assert 0.3 < first["trusted_until"] < 1.2
    assert (result.l2_error[result.error_time <= result.trusted_until] < 0.05).all()
    finer = pkvn.run(pkvn.read_case(case, advice_in(warning_of(first, "under-resolved"))), out="finer")
    assert finer["trusted_until"] == 3.14
    assert pkvn.load("finer").std[78, 0] == pytest.approx(0.0306, rel=0.01)


def test_a_small_part_of_a_mixture_that_the_layer_takes():
    parts = [{"weight": 0.995, "mean": [0], "sigma": 0.3}, {"weight": 0.005, "mean": [5], "sigma": 0.3}]
    case = case_of(["x' = 0.5 x"], 0, 0, 1, {"mixture": parts}, {"far": "x > 4"}, points=400, order=8)
    summary = advised(case, "region-shifted-by-loss", "P(far)")
    assert [*summary["std"], summary["regions"]["far"]] == pytest.approx([0.7634, 0.005], rel=1e-3)


def test_the_error_of_a_region_that_is_partly_lost_covers_the_loss():
    summary = pkvn.run(
        case_of(["x' = 1"], [0], 0.3, 1, regions={"far": "x > 1.5"}, points=256, order=8, bounds=[-2, 2], layer=16)
    )
    missing = norm.sf(0.5 / 0.3) - summary["regions"]["far"]
    assert missing > 1e-3
    assert summary["region_errors"]["far"] == pytest.approx(missing, rel=0.3)


def test_slanted_regions():
    start = {"mean": [0, 0], "covariance": [[1, 0.9], [0.9, 1]]}
    summary = pkvn.run(case_of(["x' = 0", "y' = 0"], 0, 0, 0.02, start, {"t": "x - y > 1.5", "u": "x - y > 1"}))
    assert summary["regions"] == pytest.approx({"t": 0.0003981, "u": 0.01267}, rel=0.01)


def test_thin_regions_and_an_indicator_with_their_errors():
    regions = {"abs": "abs(x - y) < 0.1", "chain": "-0.1 < x - y < 0.1", "disc": "x^2 + y^2 < 0.01"}
    summary = pkvn.run(case_of(["x' = y", "y' = -x"], [0, 0], 1, 1, None, regions, {"p": "(x > 1.5)"}))
    strip = 2 * norm.cdf(0.1 / np.sqrt(2)) - 1
    exact = {"abs": strip, "chain": strip, "disc": -np.expm1(-0.005)}
    assert summary["regions"] == pytest.approx(exact, rel=0.01)
    assert not summary["warnings"]
    assert summary["observables"]["p"] == pytest.approx(norm.sf(1.5), rel=0.01)
    for name, value in exact.items():
        assert abs(summary["regions"][name] - value) < 3 * summary["region_errors"][name] < 0.1 * value


def test_a_uniform_parameter():
    case = case_of(
        ["k' = 0"], 0, 0, 0.1, {"density": "(k > 0.5) (k < 1.5)"}, {"hi": "k > 1.3"}, points=20, bounds=[0, 2]
    )
    first = pkvn.run(case)
    assert first["l2_error"] > 0.1
    start = {"uniform": advice_in(warning_of(first, "start-jumps"))["initial.uniform"]}
    summary = pkvn.run(pkvn.read_case(case, {"initial": start}))
    assert [*summary["mean"], *summary["std"], summary["regions"]["hi"]] == pytest.approx([1, 0.2887, 0.2], rel=0.02)


@pytest.mark.parametrize("frame", ["fixed", "moving"])
def test_a_uniform_rate_beside_a_gaussian(frame):
    start = {"mean": [1], "sigma": 0.1, "uniform": {"k": [0.5, 1.5]}}
    summary = pkvn.run(
        case_of(["x' = -k x", "k' = 0"], 0, 0, 0.5, start, points=64, order=12, bounds="fit", frame=frame)
    )
    assert summary["mean"] == pytest.approx([2 * (np.exp(-0.25) - np.exp(-0.75)), 1], rel=1e-4)
    assert not summary["warnings"]


def test_trajectories_warn_before_any_step_that_the_cube_will_lose_lorenz_63(command):
    lorenz = ("lorenz-63", "--set=grid.bounds=cube", "--set=time.end=1")
    assert "will-leave-box" in json.loads(command("plan", *lorenz, "--json")[1])["warning_codes"]
