"""Readings, against the Kalman filter and against quadrature."""

import warnings

import numpy as np
import pytest
from closed_forms import gaussian, kalman, noisy_case, reading, true_error
from helpers import warning_of

import pkvn

OSCILLATOR, DRIFT = ["x' = v", "v' = -x - 0.3 v"], [[0, 1], [-1, -0.3]]
READINGS = [reading(0, "x", 1.2, 0.4), reading(0.33, "x + v", 0.3, 0.3), reading(1, "v", -0.9, 0.25)]
ROWS = [
    (each["time"], np.array(row), each["value"], each["sigma"]) for each, row in zip(READINGS, [(1, 0), (1, 1), (0, 1)])
]
GRIDS = {
    "fixed": {"points": 56, "order": "spectral", "layer": 2, "bounds": [[-2.2, 4.2], [-3.6, 3.2]]},
    "moving": {"points": 22, "order": "spectral", "layer": 2, "frame": "moving"},
}


def oscillator(frame, noise, readings=READINGS):
    sections = {"grid": GRIDS[frame], "time": {"step": 0.05}, "solver": {"engine": "stencil"}}
    return noisy_case(OSCILLATOR, [1, 0], 0.45, 1, {"v": noise}, measurements=readings, **sections)


def filtered(noise, rows=ROWS):
    return kalman(DRIFT, [[0], [noise]], [1, 0], 0.45**2 * np.eye(2), 1, rows)


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize("frame", GRIDS)
def test_a_linear_model_gives_the_kalman_filter(frame, noise):
    summary, (mean, covariance, evidence) = pkvn.run(oscillator(frame, noise), out="out"), filtered(noise)
    np.testing.assert_allclose(summary["mean"], mean, atol=2e-4)
    np.testing.assert_allclose(summary["covariance"], covariance, atol=1e-4)
    assert summary["log_evidence"] == pytest.approx(evidence, abs=1e-3)
    assert summary["residual"] < 1e-12
    assert summary["l2_error_max"] < 2e-3
    assert not summary["warnings"]
    result = pkvn.load("out")
    assert 0.33 in result.time
    assert result.readings["time"].tolist() == [0, 0.33, 1]
    assert result.readings["log_evidence"].sum() == pytest.approx(result.log_evidence[-1])
    assert result.readings["prior_mean"][0] == pytest.approx(1, abs=1e-6)
    assert result.readings["std"][-1] == pytest.approx(covariance[1, 1] ** 0.5, abs=2e-4)


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize("frame", GRIDS)
def test_readings_by_hand_do_the_same(frame, noise):
    mean, covariance, evidence = filtered(noise)
    with pkvn.Simulation(oscillator(frame, noise, [])) as simulation, warnings.catch_warnings():
        warnings.simplefilter("error", pkvn.RunWarning)
        assert simulation.record.log_evidence is None
        for each in READINGS:
            assert simulation.observe(**each).time == each["time"]
        assert simulation.record.log_evidence == pytest.approx(evidence, abs=1e-3)
        assert max(true_error(simulation, gaussian(mean, covariance)), simulation.l2_error()) < 2e-3


@pytest.mark.parametrize("noise", [0, 0.4])
def test_a_frame_closes_in_on_a_reading_a_thousand_times_sharper_than_the_density(noise):
    summary = pkvn.run(oscillator("moving", noise, [reading(0.5, "x", 1.4, 4e-4)]))
    mean, covariance, evidence = filtered(noise, [(0.5, np.array([1, 0]), 1.4, 4e-4)])
    np.testing.assert_allclose(summary["mean"], mean, atol=1e-3)
    np.testing.assert_allclose(summary["covariance"], covariance, atol=2e-4)
    assert summary["log_evidence"] == pytest.approx(evidence, abs=2e-3)
    assert not summary["warnings"]


@pytest.mark.parametrize("frame", GRIDS)
@pytest.mark.parametrize(
    "given", [{"of": "x^2", "value": 1, "sigma": 0.3}, {"likelihood": "exp(-(x^2 - 1)^2 / 0.18) / sqrt(0.18 pi)"}]
)
def test_a_posterior_keeps_both_of_its_peaks(frame, given):
    sections = {"grid": {"frame": frame}, "regions": {"left": "x < 0"}, "measurements": [{"time": 0.5, **given}]}
    summary = pkvn.run(noisy_case(["x' = -0.4 x"], [0.3], 1.0, 1, **sections), accuracy=0.01)
    x = np.linspace(-4, 4, 40_001)
    width = np.exp(-0.2)
    density = np.exp(-((x / width - 0.3) ** 2) / 2 - (x * x - 1) ** 2 / 0.18) / (2 * np.pi * width * 0.3)
    assert summary["status"] == "complete"
    assert summary["regions"]["left"] == pytest.approx(density[x < 0].sum() / density.sum(), abs=1e-3)
    assert summary["mean"][0] == pytest.approx(width * x @ density / density.sum(), abs=1e-3)
    assert summary["log_evidence"] == pytest.approx(np.log(density.sum() * 2e-4), abs=1e-3)


@pytest.mark.parametrize("frame", GRIDS)
def test_a_uniform_parameter_is_estimated(frame):
    times, values = np.array([0.5, 1.0, 1.5]), np.array([0.66, 0.36, 0.27])
    case = {
        "model": {"equations": ["x' = -k x", "k' = 0"]},
        "initial": {"mean": [1], "sigma": 0.1, "uniform": {"k": [0.5, 1.5]}},
        "grid": {"frame": frame},
        "time": {"end": 1.5},
        "measurements": [reading(t, "x", value, 0.05) for t, value in zip(times, values)],
    }
    summary = pkvn.run(case, accuracy=0.02)
    x, k = np.meshgrid(np.linspace(0.3, 1.7, 701), 0.5 + (np.arange(1000) + 0.5) / 1000)
    misses = sum((x * np.exp(-k * t) - value) ** 2 for t, value in zip(times, values))
    density = np.exp(-((x - 1) ** 2) / 0.02 - misses / 0.005)
    mean = (k * density).sum() / density.sum()
    assert summary["status"] == "complete"
    assert summary["mean"][1] == pytest.approx(mean, abs=2e-3)
    assert summary["std"][1] == pytest.approx(np.sqrt(((k - mean) ** 2 * density).sum() / density.sum()), abs=2e-3)
    assert summary["log_evidence"] == pytest.approx(
        np.log(density.sum() * 2e-6 / (4 * np.pi**2 * 0.1 * 0.05**3)), abs=0.01
    )


@pytest.mark.parametrize("noise", [0, 0.4])
@pytest.mark.parametrize(
    "given, code",
    [
        (reading(0.5, "x", 9, 0.3), "reading-absorbed"),
        ({"time": 0.5, "likelihood": "x > 20"}, "reading-absorbed"),
        (reading(0.5, "x", 0.9, 0.01), "reading-unresolved"),
        (reading(0, "x", 0.9, 0.01), "reading-unresolved"),
    ],
)
def test_a_reading_that_the_grid_cannot_take_is_never_trusted(given, code, noise):
    summary = pkvn.run(oscillator("fixed", noise, [given]))
    assert f"t = {given['time']:g}" in warning_of(summary, code)
    assert summary["trusted_until"] < max(given["time"], 1e-9)
    by_hand = pkvn.Simulation(oscillator("fixed", noise, []))
    with by_hand, pytest.warns(pkvn.RunWarning) as caught:
        by_hand.observe(**given)
    assert [each.message.code for each in caught] == [code]


@pytest.mark.parametrize(
    "given, words",
    [
        (reading(1.5, "x", 1, 0.1), "outside the run's time"),
        (reading(-0.1, "x", 1, 0.1), "outside the run's time"),
        (reading(0.5, "x", 1, 0), "sigma"),
        (reading(0.5, "x", 1, -1), "sigma"),
        (reading(0.5, "x", float("nan"), 1), "value"),
        (reading(0.5, "w", 1, 0.1), "unknown name 'w'"),
        (reading(0.5, "2", 1, 0.1), "depends on no variable"),
        ({"time": 0.5, "of": "x", "value": 1}, "give of, value and sigma"),
        ({"time": 0.5, "likelihood": "-(x - 1)^2"}, "not its logarithm"),
    ],
)
def test_a_bad_reading_is_refused_before_any_work(given, words, tmp_path):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.run(oscillator("fixed", 0, [given]), out="out")
    assert not list(tmp_path.glob("out/*.h5"))
    with pkvn.Simulation(oscillator("fixed", 0, [])) as simulation:
        with pytest.raises(pkvn.InputError, match=words):
            simulation.observe(**given)
        assert simulation.record.log_evidence is None
        assert simulation.record.time == 0


def test_a_reading_by_hand_cannot_be_in_the_past():
    with pkvn.Simulation(oscillator("fixed", 0, [])) as simulation:
        simulation.advance(0.3)
        with pytest.raises(pkvn.InputError, match="not from the present"):
            simulation.observe("x", 1, 0.3, time=0.2)
