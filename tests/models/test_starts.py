import numpy as np
import pytest
from helpers import assert_same_numbers
from scipy.linalg import expm

import pkvn

A = np.array([[-0.3, 1.0], [-1.0, -0.1]])
MEAN, COVARIANCE = np.array([0.5, -0.2]), np.array([[0.09, 0.04], [0.04, 0.05]])
FLOW = expm(0.5 * A)


def run(initial, model=None, engine="mfn"):
    return pkvn.run(
        {
            "model": model or {"kind": "quadratic", "linear": A, "variables": ["x", "y"]},
            "initial": initial,
            "grid": {"points": 128, "order": 12, "bounds": [-3, 3]},
            "time": {"step": 0.1, "end": 0.5},
            "solver": {"engine": engine},
        }
    )


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("model", [None, {"kind": "function", "field": lambda a: A @ a}])
def test_a_correlated_gaussian_follows_its_exact_solution(engine, model):
    summary = run({"mean": MEAN, "covariance": COVARIANCE}, model, engine)
    exact = {"mean": FLOW @ MEAN, "covariance": FLOW @ COVARIANCE @ FLOW.T}
    assert_same_numbers(summary, exact, 1e-9, exact)
    assert summary["l2_error"] < 1e-6


def test_a_mixture_weighs_its_parts_by_probability():
    summary = run({"mixture": [{"weight": 3, "mean": MEAN, "covariance": COVARIANCE}, {"mean": [0, 0], "sigma": 0.4}]})
    np.testing.assert_allclose(summary["mean"], 0.75 * FLOW @ MEAN, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "density",
    ["7 exp(-((x - 0.5)^2 + y^2) / 0.18)", lambda a: np.exp(-((a[0] - 0.5) ** 2 + a[1] ** 2) / 0.18)],
)
def test_a_density_given_as_a_formula_is_normalised(density):
    summary = run({"density": density})
    assert_same_numbers(summary, run({"mean": [0.5, 0], "sigma": 0.3}), 1e-12, ("p_ret", "mean", "covariance"))
    assert summary["l2_error"] < 1e-6
    assert not summary["warnings"]


def test_a_function_of_the_wrong_shape_is_named():
    with pytest.raises(pkvn.InputError, match=r"model.field must map .* shape \(2, n\)"):
        run({"mean": MEAN, "sigma": 0.3}, {"kind": "function", "field": lambda a: [a[0], a[1], a[0]]})
