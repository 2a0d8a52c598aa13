"""Equations as other tools print them."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pkvn
from pkvn.case.schema import Model
from pkvn.models.field import build_field

X, Y, T = 0.7, -1.3, 0.4


def field_of(equations, **parameters):
    return build_field(Model(equations=equations, parameters=parameters), None)


def rates(equations, **parameters):
    field = field_of(equations, **parameters)
    return [float(f([X, Y], T)) for f in field.components], list(field.doubts)


@pytest.mark.parametrize(
    "left",
    [
        *("x0_dot =", "x0dot =", "dx0dt =", "dx0_dt =", "x0'(t) =", "dx0(t)/dt =", "d/dt x0 =", "dxdt(0) =", "dx[0] ="),
        *("D(x0) ~", "Differential(t)(x0(t)) ~", "Differential(t, 1)(x0(t)) ~", "x0ˍt(t) ~", "diff(x0(t), t) =="),
        "Derivative(x0(t), t) =",
    ],
)
def test_left_sides(left):
    assert field_of([f"{left} 1"]).names == ("x0",)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("ẋ = -x.^3;\ny' = x.*y./2; % shear", [-(X**3), X * Y / 2]),
        ("% a model\nx' = y ...\n  - x; y' = 1 % decay, per day", [Y - X, 1]),
        (
            "x' = 1d-3*x**2 & ! drag\n  & + 2.5D0\ny' = DSQRT(x) * 0.5_dp + sign(x, y)",
            [1e-3 * X**2 + 2.5, X**0.5 / 2 - X],
        ),
        (
            "D(x) ~ (1//2)*x(t) - 2.0f0*y(t),  # damped\nD(y) ~ sin.(x) .+ atan(y, x) + ℯ",
            [X / 2 - 2 * Y, math.sin(X) + math.atan2(Y, X) + math.e],
        ),
        ("Eq(Derivative(x(t), t), Max(x(t), 2)*Abs(y(t)))\ny' = np.cos(t) + Heaviside(x)", [2.6, math.cos(T) + 1]),
        (
            "x' = -x*Abs(x) + cot(x) + sign(y)\ny' = sec(x) csc(y)",
            [-X * X + 1 / math.tan(X) - 1, 1 / math.cos(X) / math.sin(Y)],
        ),
        ("(x0)' = -0.400 x0x1 + x0x1^2\n(x1)' = 1/x0x1", [-0.4 * X * Y + X * Y**2, 1 / (X * Y)]),
        ("dydt(2,1) = -y(1);\ndydt(1,1) = y(2);", [Y, -X]),
        ("dydt = [y(2)  % speed\n  -y(1) ... spring\n  + 1];", [Y, 1 - X]),
        ("du[1] = u[1] #= gain =# - u[2]\ndu[2] = dble(2)!drag", [X - Y, 2]),
    ],
)
def test_pasted_models_read_in_silence(text, expected):
    assert rates(text) == (pytest.approx(expected, abs=1e-14), [])


@pytest.mark.parametrize(
    "right, readings",
    [
        ("y(2)", "y*2, or entry 2 of a vector y"),
        ("-d*x + 1d-3*x^2", "the number 1e-3, or 1*d - 3"),
        ("d(t) x", "d*t, or d at the time t"),
        ("-x(t - 1)", "x times the bracket, or x at another time"),
        ("x % 2", "a comment, or a remainder"),
    ],
)
def test_text_with_two_readings_is_refused_with_both(right, readings):
    with pytest.raises(pkvn.InputError, match="two readings: " + re.escape(readings)):
        field_of([f"x' = {right}", "y' = 0"], d=0.5)


@pytest.mark.parametrize(
    "right, expected, words",
    [
        ("-x/2π", -X / 2 * math.pi, "π multiplies, and only 2 divides"),
        ("1/f(1 + x)", (1 + X) / 3, "(1 + x) multiplies"),
        ("2^x^2", 2 ** (X**2), "MATLAB reads (a^b)^c"),
        ("2f-3", 3, "f as a factor"),
        ("xy", X * Y, "read as x*y"),
    ],
)
def test_a_documented_meaning_that_another_tool_does_not_share_is_kept_with_a_warning(right, expected, words):
    (value, _), (warning,) = rates([f"x' = {right}", "y' = 0"], f=3)
    assert value == pytest.approx(expected)
    assert words in warning


def test_a_cases_own_names_keep_their_meanings():
    assert rates(["x' = sign(x) + cot(y + 1)", "y' = 1/2 x"], sign=3, cot=2) == (pytest.approx([1.5, X / 2]), [])
    assert rates(["x' = x(t)"], t=5)[0] == [5 * X]
    with pytest.raises(pkvn.InputError, match=r"unknown name 'mu'; if it is a product, write m\*u"):
        field_of(["u' = -mu"], m=2)


def test_parameters_may_be_expressions_in_any_order():
    assert rates(["z' = -b z + c"], c="2 β + pi", b="8/3", beta="b^2")[0] == [
        pytest.approx(-8 / 3 * X + 128 / 9 + math.pi)
    ]
    for parameters, cause in (({"a": "b", "b": "2 a"}, "through itself"), ({"a": "z"}, "must be a constant")):
        with pytest.raises(pkvn.InputError, match=cause):
            field_of(["z' = 0"], **parameters)


def test_the_plan_and_the_results_hold_the_model_as_it_was_read(command, tmp_path):
    (tmp_path / "z.toml").write_text(
        '[model]\nequations = "z\' = -b z"\nparameters = { b = "8/4" }\n[initial]\nmean = 3\nsigma = 1\n[time]\nend = 0'
    )
    assert re.search(r"z +3 +-6 +z' = -2\*z", command("plan", "z.toml")[1])
    summary, result = pkvn.run("z.toml", out="out"), pkvn.load("out")
    assert (
        (result.equations, result.field_at_mean)
        == (["z' = -2*z"], [-6])
        == (summary["equations"], summary["field_at_mean"])
    )


# Each operation, with its value and its form in MATLAB, Julia, Fortran, SymPy and PySINDy.
OPERATIONS = [
    (lambda a, b: a + b, ["({} + {})"] * 5),
    (lambda a, b: a - b, ["({} - {})", "({} - {})", "({}-{})", "({} - {})", "({} + -1.000 {})"]),
    (lambda a, b: a * b, ["({}.*{})", "({}*{})", "({}*{})", "({}*{})", "({} {})"]),
    (
        lambda a, b: a / (2 + b * b),
        ["({}./({}.^2 + 2))", "({} / (2 + {}^2))", *["({}/({}**2 + 2))"] * 2, "({}/(2 + {}^2))"],
    ),
    (lambda a, b: -(a**2), ["(-{}.^2)", "(-({}^2))", "(-{}**2)", "(-{}**2)", "(-1.000 {}^2)"]),
    (lambda a, b: a / 3, ["({}./3.0)", "((1//3)*{})", "((1.0d0/3.0d0)*{})", "({}/3)", "({}/3)"]),
    (max, ["max({},{})", "max({}, {})", "DMAX1({}, {})", "Max({}, {})", "max({}, {})"]),
    (lambda a, b: abs(a), ["abs({})", "abs({})", "dabs({})", "Abs({})", "abs({})"]),
    (lambda a, b: np.sign(a + 7.77), [f"{name}({{}} + 7.77)" for name in ("sign", "sign", "SIGN", "sign", "sgn")]),
    (lambda a, b: math.sin(a), ["sin({})", "sin.({})", "SIN({})", "sin({})", "sin(1 {})"]),
    (
        lambda a, b: math.atan2(a, 1 + b * b),
        [f"{n}({{}}, 1 + {{}}^2)" for n in ("atan2", "atan", "datan2", "atan2", "arctan2")],
    ),
    (
        lambda a, b: 1 / math.cos(math.tanh(a)),
        ["sec(tanh({}))", "sec(tanh({}))", "(1d0/cos(tanh({})))", *["sec(tanh({}))"] * 2],
    ),
]
LEAVES = [
    (X, ["x0", "x0(t)", "x0", "x0(t)", "x0"]),
    (Y, ["x1(t)", "x1(t)", "x1", "x1", "x1"]),
    (X * Y, ["(x0.*x1)", "(x0(t)*x1(t))", "(x0*x1)", "(x0*x1)", "(x0x1)"]),
    (0.025, ["2.5e-2", "2.5f-2", "2.5d-2", "0.0250000000000000", "(0.025 1)"]),
    (math.pi, ["pi", "π", "3.141592653589793_dp", "pi", "pi"]),
]
LINES = [
    "diff(x0(t), t) == {}; % of x0",
    "Differential(t)(x0(t)) ~ {}",
    "x0_dot = 0d0 + &\n  {} ! of x0",
    "Eq(Derivative(x0(t), t), {})",
    "(x0)' = {}",
]


def applied(operation, first, second):
    value, forms = operation
    return value(first[0], second[0]), [form.format(*texts) for form, *texts in zip(forms, first[1], second[1])]


@settings(max_examples=200)
@given(
    st.recursive(st.sampled_from(LEAVES), lambda x: st.builds(applied, st.sampled_from(OPERATIONS), x, x), max_leaves=6)
)
def test_random_expressions_read_back_from_every_dialect_and_from_our_own_print(expression):
    value, texts = expression
    for line, text in zip(LINES, texts):
        equations = line.format(text) + "\nx1' = 0"
        for lines in (equations, field_of(equations).equations):
            assert rates(lines) == (pytest.approx([value, 0], rel=1e-11, abs=1e-12), []), lines
