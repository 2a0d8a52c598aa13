"""Named terms, helper functions, equations of higher order and switches."""

import numpy as np
import pytest

import pkvn
from pkvn.case.schema import Model
from pkvn.models.field import build_field

POINTS = np.random.default_rng(0).uniform(-2, 2, (3, 9))
X, Y, Z = POINTS


def field_of(*equations, **parameters):
    return build_field(Model(equations=list(equations), parameters=parameters), None)


@pytest.mark.parametrize(
    "lines, expected",
    [
        (
            ["x' = -rate", "y' = rate - loss", "rate = k x y", "loss = rate^2"],
            [-3 * X * Y, 3 * X * Y - 9 * (X * Y) ** 2],
        ),
        (["gate(v) = 1/(1 + exp(-v))", "x' = gate(k y)", "y' = 0"], [1 / (1 + np.exp(-3 * Y)), 0 * Y]),
        (["f(x, y) = x - 2 y", "g(y) = f(y, x)", "x' = f(y, x)", "y' = g(k)"], [Y - 2 * X, 3 - 2 * X]),
        (["u(t) = sin(t)", "x' = u(t) + u(t - 1)", "y' = u x"], [np.sin(1.5) + np.sin(0.5) + 0 * X, np.sin(1.5) * X]),
        (["drag = k y abs(y)", "dx = 0.1", "x' = y / dx", "y' = -drag"], [10 * Y, -3 * Y * abs(Y)]),
        (["r = c(1) x", "c1 = 2 a", "a = k", "delta = 0", "x' = -r", "y' = delta"], [-6 * X, 0 * Y]),
        (["hill(s, n) = s^n / (1 + s^n)", "x' = hill(y, 2)", "y' = 1"], [Y**2 / (1 + Y**2), 1 + 0 * Y]),
        (["x' = 2 (t > 1) (y <= 0)", "y' = (0 < x < 1 or not y > 0)"], [2 * (Y <= 0), (X > 0) & (X < 1) | (Y <= 0)]),
        (["x' = heaviside(t - 1.5, 0.25)", "y' = np.heaviside(x, 0)"], [0.25 + 0 * X, X > 0]),
    ],
)
def test_they_mean_what_they_say_and_print_as_that(lines, expected):
    field = field_of(*lines, k=3)
    assert field.names == ("x", "y")
    np.testing.assert_allclose(field(POINTS[:2], 1.5), expected, atol=1e-14)
    np.testing.assert_allclose(field_of(*field.equations)(POINTS[:2], 1.5), expected, atol=1e-12)


@pytest.mark.parametrize(
    "line",
    [
        "x'' = -x - 0.5 x'",
        "x''(t) = -x(t) - 0.5 x'(t)",
        "x″ = -x - 0.5 x_dot",
        "ẍ = -x - 0.5 ẋ",
        "d2x/dt2 = -x - 0.5 dx/dt",
        "d²x/dt² = -x - 0.5 xdot",
        "d^2 x / dt^2 = -x - x'/2",
        "diff(x(t), t, 2) == -x(t) - 0.5*diff(x(t), t);",
        "Eq(Derivative(x(t), (t, 2)), -x(t) - Derivative(x(t), t)/2)",
        "D(D(x)) ~ -x - 0.5D(x)",
    ],
)
def test_an_equation_of_second_order_adds_the_rate_as_a_variable(line):
    field = field_of(line)
    assert field.names == ("x", "x_dot")
    np.testing.assert_allclose(field(POINTS[:2], 0.0), [Y, -X - Y / 2])


def test_an_equation_of_third_order_adds_two():
    field = field_of("x''' = x'' x' - x")
    assert field.names == ("x", "x_dot", "x_ddot")
    np.testing.assert_allclose(field(POINTS, 0.0), [Y, Z, Z * Y - X])


@pytest.mark.parametrize(
    "lines, words",
    [
        (["x = -x"], "must begin like x' ="),
        (["x' = v", "v = -x - v"], "for a rate, write v' ="),
        (["a = b", "b = a", "x' = a"], "defined through itself"),
        (["k = 2", "x' = k"], "both in model.parameters and"),
        (["x = 2", "x' = 1"], "both a variable"),
        (["f(a, b) = a b", "x' = f(x)"], "takes 2 arguments"),
        (["x' = -x", "x(0) = 1"], r"goes under \[initial\]"),
        (["x' = -x + t > 1"], "in brackets"),
        (["x' = y", "y' = -dx/dt"], "a rate can be used only"),
        (["x'' = 1", "x' = 2"], "second equation for x"),
        (["a0 = x", *(f"a{n + 1} = sin(a{n}) + cos(a{n})" for n in range(60)), "x' = a60"], "too large"),
        (["f0(s) = s", *(f"f{n + 1}(s) = f{n}(f{n}(sin(s)))" for n in range(40)), "x' = f40(x)"], "too deeply"),
    ],
)
def test_slips_are_refused_with_their_fix(lines, words):
    with pytest.raises(pkvn.InputError, match=words):
        field_of(*lines, k=3)


def test_terms_and_rates_serve_in_regions_and_observables_and_their_pictures():
    case = {
        "model": {"equations": ["x'' = -x", "energy = (x^2 + x'^2) / 2"]},
        "initial": {"mean": [1, 0], "sigma": 0.3},
        "time": {"end": 0.5},
        "regions": {"rising": "x' > 0"},
        "observables": {"E": "energy"},
    }
    summary = pkvn.run(case, out="out")
    assert summary["observables"]["E"] == pytest.approx(0.59, abs=1e-4)
    assert summary["regions"]["rising"] == pytest.approx(0.05501, abs=2e-4)
    assert "corner" in pkvn.load("out").plot()


@pytest.mark.parametrize("frame", ["fixed", "moving"])
def test_a_step_ends_on_each_switch_in_time(frame):
    case = {
        "model": {"equations": ["u' = -u + 20 (t > 1) (t < 1.05)"]},
        "initial": {"mean": [1], "sigma": 0.3},
        "grid": {"frame": frame, "points": 200, "order": 8, "bounds": "fit"},
        "time": {"end": 2, "step": 0.08},
    }
    summary = pkvn.run(case, out="out")
    assert {1.0, 1.05} <= set(pkvn.load("out").time)
    assert summary["mean"][0] == pytest.approx(np.exp(-2) + 20 * (np.exp(-0.95) - np.exp(-1)), abs=1e-6)


@pytest.mark.filterwarnings("ignore::pkvn.RunWarning")
def test_a_comparison_of_the_state_is_warned_of_as_a_jump():
    case = {
        "model": {"equations": ["x' = 1 + (x > 0)"]},
        "initial": {"mean": [-0.5], "sigma": 0.3},
        "time": {"end": 0.5},
    }
    assert "field-jumps" in pkvn.run(case)["warning_codes"]
