"""Named distributions for single variables, on a grid."""

import numpy as np
import pytest
from scipy import stats

import pkvn

LAWS = [
    ({"kind": "lognormal", "median": 0.5, "sigma": 0.25}, stats.lognorm(0.25, scale=0.5)),
    ({"kind": "Gamma", "shape": 9, "scale": 0.05}, stats.gamma(9, scale=0.05)),
    ({"kind": "beta", "a": 5, "b": 7, "low": 0.2, "high": 1}, stats.beta(5, 7, 0.2, 0.8)),
    ({"kind": "triangular", "low": 0.2, "mode": 0.4, "high": 1}, stats.triang(0.25, 0.2, 0.8)),
    ({"kind": "uniform", "low": 0.2, "high": 0.7}, stats.uniform(0.2, 0.5)),
    ({"kind": "normal", "mean": 0.5, "sigma": 0.1}, stats.norm(0.5, 0.1)),
    (stats.weibull_min(6, scale=0.5), stats.weibull_min(6, scale=0.5)),
]


def decay(given, **initial):
    return {
        "model": {"equations": ["x' = -k x", "k' = 0"]},
        "initial": {"mean": [1], "sigma": 0.1, "distributions": {"k": given}, **initial},
        "time": {"end": 1},
    }


def exact_mean(law):
    return [law.expect(lambda k: np.exp(-k)), law.mean()]


@pytest.mark.parametrize("given, law", LAWS, ids=lambda each: each["kind"] if isinstance(each, dict) else "")
def test_a_grid_carries_each_distribution(given, law):
    grid = {"points": 96, "order": 8, "bounds": "fit"}
    summary = pkvn.run({**decay(given), "grid": grid, "solver": {"engine": "stencil"}}, out="out")
    assert summary["mean"] == pytest.approx(exact_mean(law), abs=0.003 * law.std())
    assert summary["std"][1] == pytest.approx(law.std(), rel=0.003)
    assert [summary[key][1] for key in ("q05", "median", "q95")] == pytest.approx(
        law.ppf([0.05, 0.5, 0.95]), abs=0.02 * law.std()
    )
    assert pkvn.compare("out", samples=2000, case=decay(given))["agrees"]


@pytest.mark.parametrize("given, law", [LAWS[0], *(pytest.param(*each, marks=pytest.mark.slow) for each in LAWS[1:])])
def test_an_accuracy_chooses_a_grid_for_it(given, law):
    summary = pkvn.run(decay(given), accuracy=0.02)
    assert (summary["status"], summary["warning_codes"]) == ("complete", [])
    assert summary["mean"] == pytest.approx(exact_mean(law), abs=0.01 * law.std())


def test_scipys_normal_and_uniform_are_stored_as_tables():
    for given, law in LAWS[4:6]:
        assert pkvn.read_case(decay(law)).as_dict()["initial"]["distributions"]["k"] == pytest.approx(given)


@pytest.mark.parametrize(
    "case, words",
    [
        (decay({"kind": "lognormol", "median": 1, "sigma": 1}), "did you mean 'lognormal'"),
        (decay({"kind": "lognormal", "mean": 1, "sigma": 1}), "takes median, sigma; found mean, sigma"),
        (decay({"kind": "gamma", "shape": -1, "scale": 1}), "shape must be positive"),
        (decay({"kind": "gamma", "shape": "many", "scale": 1}), r"distributions\.k.*must be a number"),
        (decay({"kind": "triangular", "low": 0, "mode": 2, "high": 1}), "mode between"),
        (decay(stats.poisson(3)), "frozen continuous"),
        (decay(stats.gamma), "no quantiles"),
        (decay(stats.gamma(-1)), "no quantiles"),
        (decay(LAWS[0][0], uniform={"k": [0, 1]}), "in both"),
        (decay(LAWS[0][0], distributions={"K": LAWS[0][0]}), "no variable 'K'"),
        ({**decay(LAWS[0][0]), "grid": {"degree": 4}}, "initial.distributions is none"),
    ],
)
def test_bad_ones_are_refused(case, words):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.run(case)
