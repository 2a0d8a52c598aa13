"""Functions written as for SciPy, for one state at a time."""

import math

import numpy as np
import pytest
from helpers import warning_of
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import pkvn

MATRIX, PUSH = np.array([[0, 1], [-1, -1.0]]), np.array([0, 1.0])
FOR_ONE_STATE = {
    "sum": lambda t, y: [-2 * y[0] * y[1] / np.sum(y), 2 * y[0] * y[1] / np.sum(y)],
    "norm": lambda t, y: -y / np.linalg.norm(y),
    "max": lambda t, y: -y / np.max(y),
    "matrix": lambda t, y: MATRIX @ y + PUSH,
    "math": lambda t, y: [y[1], -math.sin(y[0])],
    "if": lambda t, y: [y[1], -y[0] if y[0] > 0 else 0],
}


def case_of(field, initial=None, variables=("x", "v"), end=0.2):
    start = initial or {"mean": [0.9, 0.4], "sigma": 0.005}
    return {"model": {"variables": list(variables), "field": field}, "initial": start, "time": {"end": end}}


@pytest.mark.parametrize(
    "name", ["if", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sum", "norm", "max", "matrix", "math"))]
)
def test_a_field_for_one_state_gives_scipys_answer_with_a_note_of_the_cost(name):
    summary = pkvn.run(case_of(FOR_ONE_STATE[name]), accuracy=0.05)
    expected = solve_ivp(FOR_ONE_STATE[name], (0, 0.2), [0.9, 0.4], rtol=1e-9).y[:, -1]
    assert summary["mean"] == pytest.approx(expected, abs=1e-4)
    assert summary["warning_codes"] == ["point-by-point"]
    assert "axis=0" in warning_of(summary, "point-by-point")


@pytest.mark.slow
def test_compare_does_not_mix_the_points_either():
    pkvn.run(case := case_of(FOR_ONE_STATE["sum"]), accuracy=0.05, out="out")
    comparison = pkvn.compare("out", case=case, samples=300)
    expected = solve_ivp(FOR_ONE_STATE["sum"], (0, 0.2), [0.9, 0.4], rtol=1e-9).y[1, -1]
    assert comparison["final"]["mean v"]["ensemble"] == pytest.approx(expected, abs=2e-3)


def test_a_vectorised_field_gets_no_note():
    assert not pkvn.run(case_of(lambda t, y: -y / np.linalg.norm(y, axis=0)), accuracy=0.05)["warnings"]


def test_a_field_that_mixes_points_only_later_is_refused():
    def late(t, y):
        return -y if t < 0.5 else -y * (1 + y[0] - np.mean(y[0]))

    with pytest.raises((pkvn.InputError, pkvn.RunError), match="mixes the points"):
        pkvn.run(case_of(late, {"mean": [1, 1], "sigma": 0.2}, end=1.0), accuracy=0.05)


@pytest.mark.parametrize(
    "law, bounds", [(stats.multivariate_normal([1, 2], 0.01), [[0, 3], [0, 3]]), (stats.gamma(5), [[0, 30]])]
)
def test_a_pdf_of_scipy_stats_is_a_start(law, bounds):
    case = case_of(lambda a: -a, {"density": law.pdf, "bounds": bounds}, "xv"[: len(bounds)])
    mean = np.ravel(law.mean() if callable(law.mean) else law.mean)
    assert pkvn.run(case, accuracy=0.05)["mean"] == pytest.approx(mean * np.exp(-0.2), rel=2e-3)


def test_a_uniform_parameter_of_a_python_field_is_seen_to_be_still():
    start = {"mean": [1, 1], "sigma": 0.05, "uniform": {"k": [0.5, 1.5]}}
    case = case_of(lambda a: [-a[1] * a[0], 0 * a[1]], start, "xk") | {
        "regions": {"beyond": "k > 1.5", "top": "k > 1.4"}
    }
    assert pkvn.run(case, accuracy=0.02)["regions"] == pytest.approx({"beyond": 0, "top": 0.1}, abs=1e-4)


@pytest.mark.parametrize("frame", ["fixed", "moving"])
def test_the_field_is_never_called_outside_the_runs_time(frame):
    ramp = interp1d(*[np.linspace(0, 1, 11)] * 2)  # which raises beyond its table
    case = case_of(lambda t, a: [ramp(t) - a[0]], {"mean": [1], "sigma": 0.1}, "x", 1.0) | {"grid": {"frame": frame}}
    summary = pkvn.run(case, accuracy=0.01, out="out")
    assert summary["mean"] + summary["std"] == pytest.approx([2 / math.e, 0.1 / math.e], rel=1e-3)
    assert pkvn.compare("out", case=case, samples=500)["agrees"]


@pytest.mark.parametrize(
    "field, is_clear",
    [(lambda _t, y: -y, True), (lambda _, y: -y, True), (lambda y, _: -y, True), (lambda y, s: -y, False)],
)
def test_the_time_is_told_from_the_state_by_its_name_or_else_with_a_warning(field, is_clear):
    case = {"model": {"field": field}, "initial": {"mean": [1.0], "sigma": 0.1}, "time": {"end": 0.2}}
    summary = pkvn.run({**case, "grid": {"points": 64, "order": 8, "bounds": [0, 2]}})
    assert summary["mean"][0] == pytest.approx(np.exp(-0.2), abs=1e-5)
    assert ("ambiguous-input" not in summary["warning_codes"]) == is_clear
