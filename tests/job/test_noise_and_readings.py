"""Whole runs with noise and measurements: the references, resuming, a steady state, and the other commands."""

import json
import shutil

import h5py
import numpy as np
import pytest
from closed_forms import kramers, noisy_case, reading
from helpers import DATA, assert_same_numbers, summary_of, team_command, warning_of

import pkvn

WELL = ["x' = v", "dv = (x - x^3 - v) dt + 0.7 dW"]
BOX = {"points": [30, 24], "order": "spectral", "layer": 2, "bounds": [[-2.7, 2.7], [-3.6, 3.6]]}
READINGS = [reading(0, "x", 0.9, 0.5), reading(0.13, "v", 0.1, 0.6), reading(0.4, "x", 0.8, 0.5)]


@pytest.mark.slow
@pytest.mark.parametrize("name, ranks", [("noisy-double-well", 1), ("measured-double-well", 1), ("noisy-lorenz", 2)])
def test_the_bundled_cases_match_sampled_paths(name, ranks):
    summary, expected = summary_of(name, ranks=ranks), json.loads((DATA / "reference" / f"{name}.json").read_text())
    assert not summary["warnings"]
    for key in ("mean", "std"):
        np.testing.assert_array_less(np.abs(np.subtract(summary[key], expected[key])), 0.02 * np.array(expected["std"]))
    assert list(summary["regions"].values()) == pytest.approx([expected["regions"]["r"]], abs=0.004)
    assert summary["log_evidence"] == pytest.approx(expected.get("log_evidence"), abs=0.015)


def test_noise_in_an_equation_gives_the_moments_of_lyapunovs_equation():
    summary = pkvn.run(noisy_case(["y' = x", "dx = (-x - y) dt + 0.5 dW"], [1, 0], 0.1, 1), accuracy=0.05)
    np.testing.assert_allclose([summary["mean"], summary["std"]], [[0.6597, -0.5335], [0.2055, 0.3007]], atol=5e-4)


@pytest.mark.slow
def test_the_forced_triad_runs_to_where_its_forcing_balances_its_damping():
    summary, model = summary_of("stochastic-triad", ranks=2), pkvn.read_case("stochastic-triad").model
    squares = np.square(summary["mean"]) + np.square(summary["std"])
    assert summary["steady"]
    assert not summary["warnings"]
    loss = 2 * model.damping * np.square(model.wavevectors).sum(axis=1) @ squares
    assert loss == pytest.approx(np.square(model.noise).sum(), rel=0.01)


@pytest.mark.slow
def test_a_run_ends_once_it_is_steady_and_warns_if_it_never_is():
    case = noisy_case(
        WELL, [1, 0], 0.3, 1000, grid=BOX, time={"step": 0.08, "until_steady": 1e-2}, output={"state": True}
    )
    summary = pkvn.run(case, out="out")
    assert (summary["status"], summary["steady"], summary["warnings"]) == ("complete", True, [])
    assert 30 < summary["time"] < 150
    result = pkvn.load("out")
    exact = np.sqrt(kramers(np.meshgrid(*result.axes.values(), indexing="ij")))
    assert np.linalg.norm(exact / np.linalg.norm(exact) - result.psi[...] / np.linalg.norm(result.psi[...])) < 3e-3
    short = pkvn.run(pkvn.read_case(case, {"time.end": 2}))
    assert short["steady"] is False
    assert "time.end" in warning_of(short, "not-steady")


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"grid.frame": "moving", "grid.bounds": "fit"}, "fixed box"),
        ({"model.equations": ["x' = v", "dv = -x dt + sin(t) dW"]}, "depends on t"),
    ],
)
def test_a_steady_state_that_cannot_be_told_is_refused(changes, words):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.run(pkvn.read_case(noisy_case(WELL, [1, 0], 0.3, 9, grid=BOX, time={"until_steady": 1e-3}), changes))


def stopped_and_whole(equations, frame):
    grid = BOX if frame == "fixed" else {"frame": "moving", "points": 16, "order": "spectral", "layer": 2}
    case = noisy_case(equations, [1, 0], 0.3, 0.5, grid=grid, time={"step": 0.05}, measurements=READINGS)
    assert pkvn.run(case, out="out", callback=lambda record: record.time > 0.2)["status"] == "stopped"
    return case, pkvn.run(case, out="whole")


@pytest.mark.parametrize("frame", ["fixed", pytest.param("moving", marks=pytest.mark.slow)])
@pytest.mark.parametrize("equations", [WELL, ["x' = v", "v' = x - x^3 - v"]], ids=["noisy", "plain"])
def test_a_resumed_run_matches_an_unbroken_one_on_other_ranks(equations, frame):
    _, whole = stopped_and_whole(equations, frame)
    resumed = summary_of("--resume", "--out", "out", ranks=3)
    assert_same_numbers(resumed, whole, 1e-11, ("p_ret", "p_lost", "mean", "std", "log_evidence", "steps"))
    assert resumed["l2_error"] == pytest.approx(whole["l2_error"], rel=1e-3)
    for name, values in pkvn.load("whole").readings.items():
        np.testing.assert_allclose(pkvn.load("out").readings[name], values, atol=1e-10)


def test_a_damaged_companion_costs_only_time(caplog):
    case, whole = stopped_and_whole(WELL, "fixed")
    (checkpoint,) = pkvn.load("out").folder.glob("checkpoint-*")
    shutil.copytree("out", "intact")
    with h5py.File(checkpoint, "r+") as file:
        file["companion_psi"][3, 3] = 1.0
    for folder, is_rerun in (("intact", False), ("out", True)):
        with caplog.at_level("INFO", "pkvn"):
            assert pkvn.run(case, out=folder, resume=True)["l2_error"] == pytest.approx(whole["l2_error"], rel=1e-3)
        assert ("run again" in caplog.text) == is_rerun


def test_a_resume_may_add_later_readings_but_not_change_earlier_ones():
    case, _ = stopped_and_whole(WELL, "fixed")
    with pytest.raises(pkvn.InputError, match="measurements up to t = 0.25"):
        pkvn.run(pkvn.read_case(case, {"measurements": READINGS[1:]}), out="out", resume=True)
    longer = pkvn.read_case(case, {"measurements": [*READINGS, reading(0.6, "x", 1, 0.5)], "time.end": 0.7})
    assert_same_numbers(pkvn.run(longer, out="out", resume=True), pkvn.run(longer), 1e-11, ("mean", "log_evidence"))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_compare_samples_noisy_paths_and_weighs_them(calculus):
    grid, model = {"points": 96, "order": 8, "bounds": [0, 6]}, {"calculus": calculus}
    readings, regions = [reading(0.33, "x", 1.3, 0.4)], {"up": "x > 1"}
    pkvn.run(
        noisy_case(["dx = 0.5 x dW"], [1], 0.15, 0.6, grid=grid, model=model, measurements=readings, regions=regions),
        out="out",
    )
    found = pkvn.compare("out", samples=40_000)
    assert found["agrees"], found["verdict"]
    evidence = found["final"]["log_evidence"]
    assert abs(evidence["grid"] - evidence["ensemble"]) < 4 * evidence["standard_error"] < 0.02
    result = pkvn.load("out")
    result.case["model"]["calculus"] = "stratonovich" if calculus == "ito" else "ito"
    assert not pkvn.compare(result, samples=40_000)["agrees"]


def test_compare_says_when_readings_leave_too_few_paths():
    grid = {"frame": "moving", "points": 24, "order": "spectral"}
    pkvn.run(noisy_case(["x' = -x"], [1], 1, 0.2, grid=grid, measurements=[reading(0.1, "x", 1, 1e-3)]), out="out")
    assert "From t = 0.1, the readings leave too few" in pkvn.compare("out", samples=10_000)["verdict"]


@pytest.mark.parametrize(
    "what, change", [("noise", "model.noise=0.1"), ("measurements", 'measurements=[{time=0,likelihood="a1>0"}]')]
)
@pytest.mark.parametrize(
    "command",
    [
        ("run", "--set", "grid={basis='hermite',degree=4}"),
        *(("quantum", each) for each in ("resources", "export", "circuit")),
    ],
    ids=lambda words: words[1].strip("-"),
)
def test_a_series_and_the_quantum_commands_refuse(command, what, change):
    status, _, err = team_command(*command, "quantum-triad", "--set", change)
    assert status == 2
    assert what in err


@pytest.mark.parametrize(
    "noise, calculus, words",
    [
        ("0.2", "ito", "1 Wiener process\n"),
        ("0.2 x", "ito", "in Itô's"),
        ("0.2 x", "stratonovich", "in Stratonovich's"),
    ],
)
def test_the_header_names_the_calculus_when_it_matters(noise, calculus, words, caplog):
    with caplog.at_level("INFO", "pkvn"):
        pkvn.run(noisy_case(["x' = -x"], [1], 0.2, 0, {"x": noise}, model={"calculus": calculus}))
    assert words in caplog.text
