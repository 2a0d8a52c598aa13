"""A case with no grid, and an accuracy."""

import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import advice_in, assert_same_numbers, summary_of, warning_of
from scipy.integrate import solve_ivp
from scipy.stats import norm

import pkvn
from pkvn.accuracy.choice import offers, planner
from pkvn.accuracy.choice.constraints import Resources
from pkvn.accuracy.choice.correction import Miss, correct
from pkvn.case.writer import as_toml
from pkvn.job import lifecycle
from pkvn.problem.building import model_of
from pkvn.runtime import memory as system

VAN_DER_POL = {
    "model": {"equations": ["x' = v", "v' = (1 - x^2) v - x"]},
    "initial": {"mean": [1.0, 0.0], "sigma": 0.1},
    "time": {"end": 2.0},
    "output": {"state": True},
}
LORENZ = {
    "model": {"equations": ["x' = 10 (y - x)", "y' = x (28 - z) - y", "z' = x y - 8 z / 3"]},
    "initial": {"mean": [1, 1, 20], "sigma": 0.5},
    "time": {"end": 50.0},
}


def saved(case):
    Path("case.toml").write_text(as_toml(case))
    return "case.toml"


def true_error(result):
    """Of van der Pol's psi, on a quadrature of trajectories that carry the divergence."""
    z = np.stack(np.meshgrid(*[np.linspace(-5, 5, 41)] * 2)).reshape(2, -1)
    weights, first = norm.pdf(z).prod(axis=0), np.vstack([[[1.0], [0.0]] + 0.1 * z, 0 * z[0]])

    def rates(_, state):
        x, v, _ = state.reshape(3, -1)
        return np.concatenate([v, (1 - x * x) * v - x, 1 - x * x])

    last = solve_ivp(rates, (0, result.time[-1]), first.ravel(), rtol=1e-9, atol=1e-11).y[:, -1].reshape(3, -1)
    ratio = np.sqrt(result.density(last[:2]) / (100 * weights * np.exp(-last[2])))
    return np.sqrt(np.average((ratio - 1) ** 2, weights=weights))


def first_choice(case, overrides=(), ranks=1, room=10**10, seconds=None):
    case = pkvn.read_case(case, {"solver.accuracy": 0.02, **dict(overrides)})
    found = planner.GridPlanner(case, *model_of(case), Resources(ranks, room, 2**31, lambda: seconds))
    return found.best(), found


def test_the_accuracy_is_met_and_both_forms_of_the_choice_repeat_the_run(command):
    status, out, _ = command("run", saved(VAN_DER_POL), "--accuracy", "0.2%", "--out", "out")
    result = pkvn.load("out")
    assert status == 0
    assert result.summary["trusted_until"] == 2
    assert not result.summary["warnings"]
    assert true_error(result) < 0.002
    assert result.summary["chosen"] in out
    Path("pasted.toml").write_text(
        as_toml({k: VAN_DER_POL[k] for k in ("model", "initial")}) + result.summary["chosen"]
    )
    for path in ("out/chosen.toml", "pasted.toml"):
        again = pkvn.run(path)
        assert again["profile"]["search"] == 0
        assert_same_numbers(again, result.summary, 0, ("mean", "std", "p_lost", "l2_error"))


@pytest.mark.slow
def test_a_search_on_three_ranks_and_a_resume_that_does_not_search(monkeypatch):
    first = summary_of(saved(VAN_DER_POL), "--accuracy=0.02", "--out=out", "--set=time.end=1", ranks=3)
    monkeypatch.setattr(lifecycle, "Search", None)
    later = pkvn.run(pkvn.read_case(VAN_DER_POL, {"time.end": 1.1}), accuracy=0.02, out="out", resume=True)
    assert (first["ranks"], later["status"], later["bounds"]) == (3, "complete", first["bounds"])
    assert true_error(pkvn.load("out")) < 0.02


@pytest.mark.parametrize(
    "key, value",
    [
        ("grid.frame", "fixed"),
        ("grid.points", [40, 50]),
        ("grid.order", 6),
        ("grid.layer", 4),
        ("grid.bounds", [[-2.0, 2.0], [-3.0, 1.0]]),
        ("time.step", 0.03),
        ("solver.engine", "mfn"),
    ],
)
def test_what_the_case_sets_is_kept(key, value):
    found, _ = first_choice(VAN_DER_POL, {key: value})
    assert found.choices[key] == value
    assert found.reach == 2


def test_without_an_accuracy_the_defaults_stand_and_other_commands_ask_for_the_chosen_case(command):
    case = pkvn.read_case(VAN_DER_POL)
    assert (case.grid.frame, case.grid.points, case.time.step, case.solver.engine) == ("fixed", [40], 0.02, "mfn")
    status, _, err = command("quantum", "resources", saved(VAN_DER_POL), "--set=solver.accuracy=0.01")
    assert status == 2
    assert "chosen.toml" in err


def test_an_angle_that_spreads_gets_a_fixed_box_and_more_points_than_its_speed():
    case = {**VAN_DER_POL, "model": {"equations": ["th' = w", "w' = 0"]}, "initial": {"mean": [0, 1], "sigma": 0.3}}
    summary = pkvn.run(pkvn.read_case(case, {"grid.periodic": "th", "time.end": 6}), accuracy=0.01)
    assert (summary["frame"], summary["status"]) == ("fixed", "complete")
    assert [summary["mean"][0], summary["std"][0]] == pytest.approx([6 - 2 * np.pi, 0.3 * 37**0.5], abs=0.01)


def test_two_far_lobes_are_cheaper_in_a_fixed_box_and_a_rare_region_is_reached():
    lobes = {"mixture": [{"mean": [m], "sigma": 0.05} for m in (-2, 0.2, 2)]}
    assert (
        first_choice(VAN_DER_POL, {"model.equations": ["x' = sin(3 x)/3"], "initial": lobes})[0].problem.frame.name
        == "fixed"
    )
    tail = pkvn.run(pkvn.read_case("linear-tail", {"grid": {}, "time": {"end": 1}}), accuracy=0.05)
    assert tail["regions"]["tail"] == pytest.approx(1.132119e-6, rel=0.05)


@pytest.mark.slow
def test_the_choice_keeps_within_the_memory_and_the_time_and_has_a_share_for_every_rank():
    free = first_choice(LORENZ)[0]
    assert first_choice(LORENZ, room=182_400_000)[0].bytes_per_rank <= 182_400_000 < free.bytes_per_rank
    assert first_choice(LORENZ, seconds=3.0)[0].seconds < 3.0 < free.seconds
    line = {"model.equations": ["x' = -x"], "initial.mean": [1]}
    assert first_choice(VAN_DER_POL, line, ranks=64)[0].problem.box.points >= 64


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("field", ["x (28 - z) - y", "x (28 - z) - sin(y)"])
def test_the_memory_of_a_choice_is_that_of_its_plan(command, engine, field):
    equations = [*LORENZ["model"]["equations"][::2], f"y' = {field}"]
    settings = {"model.equations": equations, "grid.points": 60, "time.end": 0.05, "solver.engine": engine}
    found, _ = first_choice(LORENZ, settings)
    chosen = saved(pkvn.read_case(LORENZ, {**settings, **found.choices}).as_dict())
    planned = json.loads(command("plan", chosen, "--json")[1])["memory_bytes_per_rank"][engine]
    assert found.bytes_per_rank == planned


def test_a_run_that_misses_starts_again_on_a_finer_grid(monkeypatch):
    monkeypatch.setattr(planner, "_TARGET_SHARE", 3.0)
    monkeypatch.setattr(planner, "_FINER_TARGETS", ())
    times = []
    summary = pkvn.run(VAN_DER_POL, accuracy=0.01, out="out", callback=lambda record: times.append(record.time))
    result = pkvn.load("out")
    assert (np.diff(times) < 0).any()
    assert (np.diff(result.time) > 0).all()
    assert summary["status"] == "complete"
    assert true_error(result) < 0.01


def test_out_of_reach_it_runs_as_far_as_it_holds_and_exits_with_1(command, monkeypatch):
    monkeypatch.setattr(offers, "SHORT_SECONDS", 1.5)
    status, out, _ = command("run", saved(LORENZ), "--accuracy=0.05", "--out=out", "--json")
    summary = json.loads(out)
    assert (status, summary["status"]) == (1, "abandoned")
    assert 0.1 < summary["trusted_until"] < summary["time"] < 3
    assert summary["warning_codes"] == ["abandoned", "untrusted", "accuracy-out-of-reach"]
    assert pkvn.load("out").trusted_until == summary["trusted_until"]


def test_a_run_that_outlasts_its_forecast_ends_before_it_costs_too_much(monkeypatch):
    monkeypatch.setattr(offers, "BUDGET_SECONDS", 0.8)
    summary = pkvn.run(pkvn.read_case(line("x' = 1", 0.1, 200, frame="moving"), {"time.step": 0.01}), accuracy=0.05)
    assert summary["status"] == "abandoned"
    assert summary["trusted_until"] == summary["time"] < 5
    assert summary["l2_error_max"] < 0.05
    assert "walltime=" in warning_of(summary, "accuracy-out-of-reach")


def test_a_grid_that_the_case_fixes_is_only_judged(command):
    status, out, _ = command("run", "ns-triad", "--accuracy=0.001", "--engine=stencil", "--json")
    summary = json.loads(out)
    assert status == 1
    assert summary["shape"] == [40] * 3
    assert summary["status"] == "abandoned"
    assert summary["trusted_until"] < summary["time"] < 0.5


def test_a_start_that_no_memory_holds_is_refused(monkeypatch):
    monkeypatch.setattr(system, "room_per_rank", lambda *_: 183_000_000)
    with pytest.raises(pkvn.InputError, match="for the start alone"):
        pkvn.run(pkvn.read_case("ns-8", {"grid": {"basis": "grid"}}), accuracy=0.01)


def test_a_start_whose_jumps_would_take_hours_is_refused_at_once():
    with pytest.raises(pkvn.InputError, match="uniform ends are jumps"):
        first_choice(VAN_DER_POL, {"initial": {"uniform": [0, 1]}})


def test_the_plan_speaks_in_plain_words(command):
    status, out, _ = command("plan", saved(VAN_DER_POL), "--accuracy", "0.01")
    assert status == 0
    assert re.search(r"should reach the end in about \d+ s and \d+ MB", out)
    assert "[grid]" in out
    assert "the layer        should stay inactive" in command("plan", "ns-triad")[1]


def line(field, sigma, end, **grid):
    model = {"field": field} if callable(field) else {"equations": [field]}
    return {"model": model, "initial": {"mean": [0], "sigma": sigma}, "time": {"end": end}, "grid": grid}


def test_a_short_pulse_is_not_stepped_over_in_silence():
    pulse = line("x' = 5 (tanh(1000 (t - 1.3731)) - tanh(1000 (t - 1.4231)))", 0.1, 2)  # a step would end on a switch
    assert pkvn.run(pulse, accuracy=0.01)["mean"] == pytest.approx([0.5], abs=1e-3)
    blind = pkvn.run(pkvn.read_case(pulse, {"time.step": 1.0, "grid": {"bounds": [-0.8, 1.2], "order": 8}}), out="out")
    assert blind["mean"] == pytest.approx([0], abs=1e-6)
    assert "step-too-long" in blind["warning_codes"]
    assert not pkvn.compare("out", samples=500)["agrees"]


@pytest.mark.slow
def test_a_python_function_has_a_grid_chosen_and_a_simulation_warns_of_what_will_not_hold():
    assert pkvn.run(line(lambda a: 1 - a, 0.1, 1), accuracy=0.01)["mean"] == pytest.approx([1 - np.exp(-1)], abs=1e-4)
    with pytest.warns(pkvn.RunWarning) as caught:
        pkvn.Simulation(pkvn.read_case(line("x' = 1 - 9 x", 0.1, 9), {"solver.accuracy": 0.05})).close()
    assert [each.message.code for each in caught if each.category is pkvn.RunWarning] == ["accuracy-out-of-reach"]


@pytest.mark.slow
def test_a_simulation_gets_a_grid_that_holds_and_then_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pkvn.RunWarning)
        simulation = pkvn.Simulation(pkvn.read_case(VAN_DER_POL, {"solver.accuracy": 0.001}))
    with simulation:
        while not simulation.finished:
            simulation.step()
        assert simulation.l2_error() < 0.001


@pytest.mark.slow
def test_the_choice_is_the_same_on_a_machine_that_is_slow_and_short_of_memory(monkeypatch):
    monkeypatch.setattr(planner, "_TARGET_SHARE", 3.0)  # so that the choice includes a correction
    monkeypatch.setattr(planner, "_FINER_TARGETS", ())
    idle = pkvn.run(VAN_DER_POL, accuracy=0.01)
    real, free = time.perf_counter, system._kilobytes
    for module in (each for name, each in sys.modules.items() if name.startswith("pkvn.")):
        if hasattr(module, "perf_counter"):
            monkeypatch.setattr(module, "perf_counter", lambda: 1e4 * real())
    monkeypatch.setattr(system, "_kilobytes", lambda path, key: 10**7 if key == "MemAvailable" else free(path, key))
    busy = pkvn.run(VAN_DER_POL, accuracy=0.01)
    assert busy["seconds"]["total"] > 1000
    assert (busy["status"], busy["chosen"]) == ("complete", idle["chosen"])


def test_a_step_that_is_too_long_is_shortened_and_the_grid_is_left_alone():
    first, _ = first_choice(VAN_DER_POL)
    nothing = np.zeros(2)
    miss = Miss(2.0, 0.04, 0.039, 0.0, 0.0, nothing, nothing, trusted_until=1.0, reached=2.0, frame_ending=None)
    correct(first, miss)
    assert first.model.longest_step == pytest.approx(first.problem.clock.step * (0.003 / 0.039) ** 0.25)
    assert first.model.box(first.upto, first.target, first.problem.box.order).shape == first.problem.box.shape


@pytest.mark.slow
def test_bounds_that_cut_the_start_are_named_and_a_box_may_empty():
    cut = line("x' = -x", 1, 0.2, bounds=[-3, 3])
    summary = pkvn.run(cut, accuracy=0.01)
    assert summary["status"] == "abandoned"
    assert "accuracy-out-of-reach" not in summary["warning_codes"]
    assert (
        pkvn.run(pkvn.read_case(cut, advice_in(warning_of(summary, "start-cut-off"))), accuracy=0.01)["status"]
        == "complete"
    )
    emptied = pkvn.run(line("x' = 1", 0.2, 3.5, bounds=[-2, 2]), accuracy=0.01)
    assert emptied["status"] == "complete"
    assert emptied["warning_codes"][0] == "probability-lost"


def test_a_run_that_gives_up_prints_and_stores_the_last_trusted_numbers(command):
    grid = {"frame": "moving", "points": 24, "order": "spectral"}
    case = saved(pkvn.read_case(VAN_DER_POL, {"grid": grid, "time.end": 5, "regions.r": "x > 0"}).as_dict())
    status, out, _ = command("run", case, "--accuracy=0.01", "--out=out")
    result = pkvn.load("out")
    trusted, row = result.summary["trusted"], np.searchsorted(result.time, result.trusted_until)
    assert status == 1
    assert 0 < trusted["time"] == result.trusted_until < result.summary["time"]
    assert 0 < trusted["l2_error"] <= 0.01
    assert trusted["mean"] == result.mean[row].tolist()
    assert f"{trusted['mean'][0]:.6g}" in out
    assert f"{result.summary['mean'][0]:.6g}" not in out


def test_a_uniform_start_is_held_whole_and_its_jumps_count_however_many_the_points():
    flow = {"model": {"equations": ["x' = -x"]}, "initial": {"uniform": [-1, 1]}, "time": {"end": 2}}
    case = {**flow, "regions": {"ends": f"abs(x) > {0.99 * np.exp(-2)}"}}
    assert np.abs(first_choice(pkvn.read_case(case))[0].problem.box.bounds).min() > 3**0.5
    grid = {"frame": "moving", "points": 300_000, "order": 12, "bounds": [-2, 1.99]}
    summary = pkvn.run(pkvn.read_case(case, {"grid": grid, "time.step": 0.4, "solver.engine": "stencil"}))
    assert 5e-4 < summary["l2_error"] < 2e-3
    assert abs(summary["regions"]["ends"] - 0.01) < 3 * summary["region_errors"]["ends"] < 1e-5


def test_a_rare_region_earns_a_finer_grid(monkeypatch):
    monkeypatch.setattr(planner, "_FINER_TARGETS", ())
    common, rare = (first_choice(VAN_DER_POL, {"regions.r": f"v < {edge}"})[0] for edge in (-1.2, -2.3))
    assert rare.problem.box.points > common.problem.box.points


def test_the_step_is_shorter_than_a_pulse():
    pulse = line("x' = 0.1 exp(-((t - 13.731)/0.02)^2)", 0.1, 20, frame="fixed")
    assert first_choice(pulse)[0].problem.clock.step < 0.05


def test_loss_is_not_error_where_the_case_places_the_bounds_and_the_points():
    summary = pkvn.run(line("x' = 1", 0.2, 1.7, bounds=[-2, 2], points=300, layer=40), accuracy=0.05)
    assert summary["status"] == "complete"
    assert summary["p_lost"] > 0.1


LOGISTIC = {
    "model": {"equations": ["N' = 0.8 N (1 - N/100)"]},
    "initial": {"mean": [10], "sigma": 1.5},
    "regions": {"low": "N < 50"},
}


@pytest.mark.parametrize("end", [5, 6, 7])
def test_a_tails_error_bar_covers_a_loss_too_rare_for_the_ensemble_to_place(end):
    summary = pkvn.run({**LOGISTIC, "time": {"end": end}}, accuracy=0.001)
    exact, error = norm.cdf(100 / (1 + np.exp(0.8 * end)), 10, 1.5), summary["region_errors"]["low"]
    assert abs(summary["regions"]["low"] - exact) < 3 * error < 2e-10
    assert summary["warning_codes"] == ["region-shifted-by-loss"] * int(error > 0.08 * exact)


def test_a_run_resumed_beyond_its_grid_says_to_start_afresh():
    for end in (1, 4):
        summary = pkvn.run({**LOGISTIC, "time": {"end": end}}, accuracy=0.01, out="out", resume=True)
    assert "start afresh" in warning_of(summary, "accuracy-out-of-reach")
    assert not any("set grid." in warning for warning in summary["warnings"])
