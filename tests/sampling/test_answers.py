"""Answers from trajectories, against SciPy and exact ones."""

import numpy as np
import pytest
import random_sampling
from closed_forms import kalman, noisy_case, reading
from helpers import warning_of
from scipy import stats
from scipy.integrate import solve_ivp

import pkvn

pytestmark = pytest.mark.filterwarnings("ignore::pkvn.RunWarning")
ROBERTSON = ["A' = -0.04 A + 1e4 B C", "B' = 0.04 A - 1e4 B C - 3e7 B^2", "C' = 3e7 B^2"]


def few_times(equations, mean, sigma, end, **sections):
    return noisy_case(equations, mean, sigma, end, time={"step": end / 5}, **sections)


def assert_within_errors(summary, key, expected):
    assert (np.abs(np.subtract(summary[key], expected)) < 4 * np.array(summary["standard_errors"][key])).all(), summary[
        key
    ]


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 4, 8, 13))])
def test_random_problems_lie_within_their_errors(seed):
    _, summary, distances = random_sampling.trial(seed)
    assert not summary["warnings"]
    assert max(each.max() for each in distances.values()) < 4


@pytest.mark.slow
def test_the_standard_errors_are_the_scatter_between_seeds():
    case = few_times(["dx = -x dt + 0.5 dW"], [1], 0.3, 0.2, regions={"up": "x > 1"}, observables={"square": "x^2"})
    found = []
    for seed in range(24):
        pkvn.sample(case, samples=512, seed=seed, out="out", overwrite=True)
        result = pkvn.load("out")
        pairs = (vars(result), result.standard_errors)
        found.append(
            [[x["mean"][-1, 0], x["std"][-1, 0], x["regions"]["up"][-1], x["observables"]["square"][-1]] for x in pairs]
        )
    values, errors = np.swapaxes(found, 0, 1)
    np.testing.assert_allclose(values.std(axis=0, ddof=1), errors.mean(axis=0), rtol=0.4)


@pytest.mark.parametrize("as_function", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_stiff_model_takes_the_implicit_method(as_function):
    def rates(t, a):
        first, second = 1e4 * a[1] * a[2] - 0.04 * (1 + t / 4e3) * a[0], 3e7 * a[1] ** 2
        return [first, -first - second, second]

    equations = [line.replace("0.04", "0.04 (1 + t / 4000)") for line in ROBERTSON]
    case = pkvn.read_case(few_times(equations, [1, 0, 0], 0, 4e3), {"model": {"field": rates}} if as_function else {})
    summary = pkvn.sample(case, samples=4)
    assert summary["stiff"]
    assert summary["std"] == [0, 0, 0]
    expected = solve_ivp(rates, (0, 4e3), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(summary["mean"], expected, rtol=1e-6)


def test_inputs_switches_and_a_start_time_act_on_paths():
    times = np.linspace(9, 13, 41)
    inputs = {"u": {"time": times, "value": (values := np.random.default_rng(0).normal(size=41))}}
    case = noisy_case(
        ["x' = u + 1e4 (t > 11) (t < 11.0001)"], [0], 0.1, 12, model={"inputs": inputs}, time={"start": 10}
    )
    summary = pkvn.sample(case, samples=64, out="out")
    result, inside = pkvn.load("out"), values[10:31]
    assert result.time[[0, -1]].tolist() == [10, 12] == [10, summary["trusted_until"]]
    assert result.mean[-1, 0] - result.mean[0, 0] == pytest.approx(1 + (inside[1:] + inside[:-1]).sum() / 20, abs=1e-7)


def test_noise_and_readings_give_the_kalman_filter():
    rows = [(0.0, np.array([1, 0]), 1.2, 0.4), (0.33, np.array([1, 1]), 0.3, 0.3), (0.33, np.array([0, 1]), -0.4, 0.5)]
    readings = [reading(time, f"{a} x + {b} v", value, sigma) for time, (a, b), value, sigma in rows]
    case = few_times(["x' = v", "dv = (-x - v) dt + 0.5 dW"], [1, 0], [0.3, 0], 0.5, measurements=readings)
    summary = pkvn.sample(case, samples=16384, out="out")
    mean, covariance, evidence = kalman([[0, 1], [-1, -1]], [[0], [0.5]], [1, 0], np.diag([0.09, 0]), 0.5, rows)
    for key, expected in (("mean", mean), ("std", covariance.diagonal() ** 0.5), ("log_evidence", evidence)):
        assert_within_errors(summary, key, expected)
    np.testing.assert_allclose(summary["covariance"], covariance, atol=0.002)
    result = pkvn.load("out")
    assert result.readings["log_evidence"].sum() == pytest.approx(summary["log_evidence"])
    assert [result.readings[key][0] for key in ("prior_std", "mean", "std")] == pytest.approx(
        [0.3, 1.072, 0.24], abs=1e-3
    )
    np.testing.assert_allclose(result.draw(8000).mean(axis=1), mean, atol=0.015)
    assert not summary["warnings"]


def test_a_sharp_reading_gets_bins_that_suit_the_posterior():
    case = few_times(["x' = 0"], [0], 1, 1, measurements=[reading(0.5, "x", 2.5, 0.01)])
    summary, law = pkvn.sample(case, samples=2**19, out="out"), stats.norm(2.5 / 1.0001, 0.01)
    assert summary["q05"] + summary["q95"] == pytest.approx(law.ppf([0.05, 0.95]), abs=0.001)
    result = pkvn.load("out")
    assert np.abs(result.marginal("x")[-1] - law.pdf(result.axes["x"])).mean() < 0.04 * law.pdf(2.5)


def test_weights_that_no_number_could_hold_are_summed_and_warned_of():
    readings = [reading(time, "x", 0.3 + (-1) ** index, 0.05) for index, time in enumerate(np.linspace(0, 1, 10))]
    summary = pkvn.sample(few_times(["x' = 0"], [0], 1, 1, measurements=readings), samples=1024)
    assert summary["log_evidence"] == pytest.approx(-1983.4, abs=0.2)
    assert "try samples=" in warning_of(summary, "few-paths")
    assert summary["trusted_until"] < 1


def test_paths_that_blow_up_are_counted_and_an_empty_region_gets_a_bound():
    summary = pkvn.sample(few_times(["x' = x^2"], [0.5], 0.3, 1, regions={"far": "x < -9"}), samples=4096, out="out")
    assert summary["p_lost"] == summary["blown_up"] / 4096 == pytest.approx(stats.norm.sf(0.5 / 0.3), abs=0.002)
    assert set(summary["warning_codes"]) == {"paths-lost", "heavy-tails", "region-empty"}
    assert summary["region_bounds"] == summary["region_errors"] == {"far": 3 / 4096}
    assert "< 0.00073" in repr(pkvn.load("out"))
    start = stats.norm.ppf(0.5 * summary["p_ret"], 0.5, 0.3)
    assert summary["median"][0] == pytest.approx(start / (1 - start), abs=0.01)


@pytest.mark.parametrize(
    "initial, mean, std",
    [
        ({"density": "x^2 exp(-x)", "bounds": [0, 40]}, 3, 3**0.5),
        ({"mixture": [{"mean": [-1], "sigma": 0, "weight": 3}, {"mean": [3], "sigma": 1}]}, 0, 3.25**0.5),
        ({"uniform": [0, 1]}, 0.5, 12**-0.5),
        ({"distributions": {"x": stats.rayleigh()}}, stats.rayleigh.mean(), stats.rayleigh.std()),
    ],
)
def test_every_kind_of_start_is_sampled(initial, mean, std):
    summary = pkvn.sample(
        {"model": {"equations": ["x' = 1"]}, "initial": initial, "time": {"end": 1, "step": 1}}, out="out"
    )
    assert_within_errors(summary, "mean", mean + 1)
    assert_within_errors(summary, "std", std)
    result = pkvn.load("out")
    assert result.marginal("x")[-1].sum() * np.diff(result.axes["x"])[0] == pytest.approx(1, abs=2e-3)
    assert summary["blown_up"] == 0


def test_an_accuracy_takes_as_many_paths_as_it_needs():
    case = few_times(["dx = -x dt + 0.5 dW"], [1], 0.3, 0.1)
    summary = pkvn.sample(case, accuracy=0.001, out="out")
    result = pkvn.load("out")
    assert 2**15 < summary["samples"] < 2**21
    assert all((result.standard_errors[key] < 0.001 * result.std).all() for key in ("mean", "std"))
    beyond = pkvn.sample(case, accuracy=1e-6)
    assert (beyond["status"], beyond["warning_codes"]) == ("inaccurate", ["accuracy-out-of-reach"])


@pytest.mark.parametrize(
    "case, code",
    [
        (few_times(["x' = 10 (y - x)", "y' = x (28 - z) - y", "z' = x y - 8/3 z"], [1, 1, 1], 0, 60), "inexact-steps"),
        (noisy_case(["dx = -1e5 x dt + 9 dW"], [1], 0.1, 1, time={"step": 1}), "step-too-long"),
        (few_times(["x' = 3"], [0], 0.1, 1, grid={"bounds": [-1, 1]}), "box-ignored"),
        (few_times(["x' = 0"], [0], 1, 1, observables={"root": "sqrt(x)"}), "observable-undefined"),
    ],
)
def test_what_cannot_be_trusted_is_warned_of(case, code):
    assert code in pkvn.sample(case, samples=4)["warning_codes"]


@pytest.mark.parametrize(
    "size, end, variance",
    [pytest.param("sin(2 pi t)", 5, 2.5, marks=pytest.mark.slow), ("u", 1, 0.2), ("30 (t > 0.5) (t < 0.501)", 1, 0.9)],
)
def test_noise_that_changes_quickly_is_not_missed(size, end, variance):
    inputs = {"u": {"time": [0, 0.502, 0.505, 0.508, 20], "value": [0, 0, 10, 0, 0]}}
    summary = pkvn.sample(few_times([f"dx = {size} dW"], [0], 1, end, model={"inputs": inputs}), samples=4096)
    assert_within_errors(summary, "std", (1 + variance) ** 0.5)
    assert summary["standard_errors"]["std"][0] < 0.02 * summary["std"][0]


def test_a_switch_of_the_state_is_as_sharp_as_the_answer_needs():
    summary = pkvn.sample(few_times(["x' = -x (x > 0.1)"], [1000], 100, 20), samples=64)
    assert summary["mean"][0] == pytest.approx(0.1, abs=1e-3)
    assert_within_errors(summary, "mean", 0.1)


def test_a_variable_that_starts_at_zero_is_not_judged_by_a_huge_one():
    equations = ["N' = 0", "y'' = 400 (1e-19 N - y)", "idle' = 0.1 N / 3 - N / 30"]
    summary = pkvn.sample(few_times(equations, [2.5e19, 0, 0, 0], [1e18, 0, 0, 0], 10), samples=256, out="out")
    assert summary["mean"][1] / summary["mean"][0] * 1e19 == pytest.approx(1 - np.cos(200), abs=1e-5)
    assert summary["trusted_until"] == 10


def test_paths_that_fall_into_a_pole_are_given_up():
    case = {
        "model": {"equations": ["x' = -1 / (2 x)"]},
        "initial": {"uniform": [0.5, 1.5]},
        "time": {"end": 1, "step": 0.2},
    }
    summary = pkvn.sample(case, samples=256)
    assert (summary["blown_up"], summary["unfinished"]) == (128, 0)


def test_a_narrow_window_in_the_state_is_not_stepped_over():
    summary = pkvn.sample(few_times(["x' = 200 (c > 5.031) (c < 5.036)", "c' = 1"], [0, 0], [0, 0.1], 10), samples=64)
    assert summary["mean"][0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("answer", [pkvn.run, pkvn.sample])
def test_noise_that_jumps_along_itself_is_refused(answer):
    with pytest.raises(pkvn.InputError, match="the noise of x jumps"):
        answer(few_times(["dx = (2 + sign(x)) dW"], [0], 0.1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("root", ["sqrt(x)", "sqrt(max(x, 0))"])
def test_a_population_that_touches_zero_keeps_every_path(root):
    summary = pkvn.sample(few_times([f"dx = (0.1 - x) dt + {root} dW"], [0.5], 0, 1), samples=16384)
    decay = np.exp(-1)  # Cox, Ingersoll and Ross's moments
    assert_within_errors(summary, "mean", 0.1 + 0.4 * decay)
    assert_within_errors(summary, "std", np.sqrt(0.5 * decay * (1 - decay) + 0.05 * (1 - decay) ** 2))
    assert (summary["p_lost"], summary["warning_codes"]) == (0, ["inexact-steps"])


def test_a_root_that_stays_clear_of_zero_needs_no_warning():
    summary = pkvn.sample(few_times(["dx = (2 - x) dt + 0.3 sqrt(x) dW"], [1], 0.1, 0.2), samples=2048)
    assert_within_errors(summary, "mean", 2 - np.exp(-0.2))
    assert not summary["warnings"]


def test_a_grid_leaves_the_zero_of_a_root_to_trajectories():
    with pytest.raises(pkvn.InputError, match="zero of a root.*pkvn.sample"):
        pkvn.run(noisy_case(["dx = (0.1 - x) dt + sqrt(max(x, 0)) dW"], [0.5], 0.08, 2))
