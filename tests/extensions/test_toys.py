"""A new operator and a new engine are one file each, and all the rest works with them."""

import json
from pathlib import Path

import numpy as np
import pytest
from extensions import registered
from extensions.decay import Decay
from helpers import assert_same_numbers, on_ranks

import pkvn
from pkvn.case.writer import as_toml
from pkvn.solver import operators

DECAYING = {
    "model": {"equations": ["x' = v", "v' = -x - v / 2"], "parameters": {"decay": 0.8}},
    "initial": {"mean": [1.0, 0.0], "sigma": 0.3},
    "time": {"end": 1.0, "step": 0.05},
}
SWINGING = {**DECAYING, "model": {"equations": ["x' = v", "v' = -sin(x)"]}, "time": {"end": 1.0}}


@pytest.fixture(autouse=True)
def with_toys():
    with registered.toys():
        yield


def exactly(steps=20):
    """A linear flow and a Gaussian weight keep a Gaussian: its probability, mean and covariance."""
    from scipy.linalg import expm

    flow, p, mean, covariance = expm(0.05 * np.array([[0, 1], [-1, -0.5]])), 1.0, np.array([1.0, 0]), 0.09 * np.eye(2)
    for _ in range(steps):
        mean, covariance = flow @ mean, flow @ covariance @ flow.T
        spread = covariance[0, 0] + (variance := 1 / (2 * 0.8 * 0.05))
        p *= np.sqrt(variance / spread) * np.exp(-(mean[0] ** 2) / (2 * spread))
        gain = covariance[0] / spread
        mean, covariance = mean - gain * mean[0], covariance - np.outer(gain, covariance[0])
    return {"p_ret": p, "p_lost": 1 - p, "mean": mean, "covariance": covariance}


@pytest.mark.parametrize("frame, ranks", [("fixed", 1), ("moving", 3)])
def test_an_operator_meets_an_accuracy_and_its_loss_is_no_error(frame, ranks):
    case = {**DECAYING, "grid": {"frame": frame}}
    summary = on_ranks(ranks, "extensions.registered.run", case, {"accuracy": 0.003, "out": "out"})[0]
    assert (summary["status"], summary["warning_codes"]) == ("complete", [])
    assert summary["residual"] < 1e-13
    assert_same_numbers(summary, exactly(), 1e-4, exactly())
    assert pkvn.compare("out", samples=4000)["agrees"]


def test_an_operator_whose_two_actions_differ_is_found_out(monkeypatch):
    monkeypatch.setattr(Decay, "apply", lambda self, basis, step: 0.0)
    assert pkvn.run(DECAYING, accuracy=0.01)["status"] == "abandoned"


def test_an_operator_resumes_with_its_own_entry_in_the_ledger():
    case = pkvn.read_case(DECAYING, {"grid": {"frame": "moving", "points": 20, "order": "spectral"}})
    pkvn.run(pkvn.read_case(case, {"time.end": 0.5}), out="out", resume=True)
    summary = pkvn.run(case, out="out", resume=True)
    assert (summary["trusted_until"], summary["warning_codes"]) == (1, [])
    assert pkvn.load("out").to_xarray()["p_lost_decay"][-1] == pytest.approx(exactly()["p_lost"], abs=1e-6)


def test_an_added_engine_takes_noise_that_depends_on_the_state():
    case = pkvn.read_case(SWINGING, {"model.noise": {"v": "0.2 x"}, "time.end": 0.1, "grid.points": 24})
    by_toy, by_default = (pkvn.run(pkvn.read_case(case, {"solver.engine": name})) for name in ("taylor", "mfn"))
    assert_same_numbers(by_toy, by_default, 1e-12, ("mean", "std", "p_lost"))


def test_an_operator_may_come_after_the_layer():
    operators.OPERATORS[:] = [operators.Transport, operators.Layer, Decay]  # the toys' own list
    assert_same_numbers(pkvn.run(DECAYING, accuracy=0.003), exactly(), 1e-4, exactly())


@pytest.mark.parametrize("frame, ranks", [("fixed", 3), ("moving", 1)])
@pytest.mark.slow
def test_an_engine_meets_an_accuracy_with_the_answer_of_mfn(frame, ranks):
    case = {**SWINGING, "grid": {"frame": frame}, "solver": {"engine": "taylor"}}
    summary = on_ranks(ranks, "extensions.registered.run", case, {"accuracy": 0.01, "out": "out"})[0]
    assert (summary["status"], summary["engine"]) == ("complete", "taylor")
    assert summary["profile"]["sweep_count"] % 18 == 0
    by_mfn = pkvn.run(pkvn.read_case("out/chosen.toml", {"solver.engine": "mfn"}))
    assert_same_numbers(summary, by_mfn, 1e-12, ("mean", "covariance", "p_lost"))


def test_an_engine_is_planned_and_is_not_chosen_unasked(command):
    Path("case.toml").write_text(as_toml(SWINGING))
    plan = json.loads(command("plan", "case.toml", "--accuracy=0.01", "--json")[1])
    assert plan["engine"] != "taylor"
    assert plan["memory_bytes_per_rank"]["taylor"] == plan["memory_bytes_per_rank"]["mfn"]
