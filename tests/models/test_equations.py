import math
import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pkvn import InputError
from pkvn.case.schema import Model
from pkvn.models.expression import from_polynomial, to_polynomial
from pkvn.models.field import build_field
from pkvn.models.separation import separate

X, Y = 0.7, -1.3
PARAMETERS = {"gamma": 2, "lambda": 3, "E": 5, "I": 7, "N": 11, "S": 13, "β": 17}


def first_component(text):
    return build_field(Model(kind="equations", equations=[text, "y' = 0"], parameters=PARAMETERS), None).components[0]


@pytest.mark.parametrize(
    "text, expected",
    [
        (
            "(x0)' = -38.454 1 + 1.105 x0 +  0.441 x0^2 + -0.510 x0 y",
            -38.454 + 1.105 * X + 0.441 * X**2 - 0.510 * X * Y,
        ),
        ("x' = -2.000 x", -2 * X),
        ("x' = 0.000", 0),
        ("x' = 1.5 sin(1 x) + -2.0 cos(2 y)", 1.5 * math.sin(X) - 2 * math.cos(2 * Y)),
        ("dx/dt = gamma*lambda + E - I*N/S", 11 - 77 / 13),
        ("d(θ)/dt = −γ·θ² + beta", -2 * X**2 + 17),
        ("x₁′ = λ(y - x1)", 3 * (Y - X)),
        ("x' = -x**2", -(X**2)),
        ("x' = 2^2^0 x^-2", 2 / X**2),
        ("x' = 1/2 x - y/4/x", X / 2 - Y / 4 / X),
        ("x' = 2x + 1e-1 + .5 - - y", 2 * X + 0.6 + Y),
        ("x' = pi*tanh(x)/sqrt(1 + y^2)\n + max(x, y)", math.pi * math.tanh(X) / math.sqrt(1 + Y**2) + X),
    ],
)
def test_equations_as_people_write_and_paste_them(text, expected):
    assert first_component(text)([X, Y]) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    "text, message",
    [
        ("x' = gama*x", "did you mean 'gamma'"),
        ("x' = sine(x)", "did you mean 'sin"),
        ("x' = (x + 1", "expected ')'"),
        ("x' = x +", "expected a number"),
        ("x' = 1 000 x", "two numbers in a row"),
        ("x' = 0,5 x", "unexpected ','"),
        ("x' = x > 1", "put a comparison in brackets"),
        ("2 x = 1", "must begin like"),
        ("y' = 1", "second equation for y"),
        ("E' = 1", "both a variable and"),
        ("x' = __import__('os').system('true')", "unknown name"),
        ("x' = x.real", "unexpected '.'"),
        ("x' = 9^9^9", "too large"),
        ("x' = 1/0", "undefined"),
        ("x' = x^1000000", "the limit is 32"),
        ("x' = ((x + y)^30)^30", "too large when expanded"),
        ("x' = " + "(" * 500 + "x" + ")" * 500, "nested more than 32"),
        ("x' = " + "x^" * 500 + "x", "nested more than 32"),
        ("x' = " + "x + " * 10**4 + "x", "the limit is 20,000"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_equations_are_refused_with_their_cause(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        first_component(text)


def test_the_caret_points_at_the_fault():
    with pytest.raises(InputError) as caught:
        first_component("x' = 2*x + rho*y")
    _, line, caret = str(caught.value).splitlines()
    assert line[caret.index("^") :].startswith("rho")


@settings(max_examples=300)
@given(st.text("xy0129.e+-*/^() ,<²sin", max_size=20))
@example("(" * 31 + "x" + "+y)/y" * 31)
def test_any_text_parses_or_is_refused(text):
    try:
        component = first_component(f"x' = {text}")
    except InputError as error:
        assert "model.equations[0]" in str(error)
    else:
        assert component([X, Y]).shape == ()


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["({}+{})", "({}-{})", "{}*{}", "({})^2", "sin({})", "{}/(3+({})^2)"]),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_separating_and_expanding_keep_the_value(text):
    node = first_component(f"x' = {text}")
    terms = separate(node, (10, 10))
    assert sum(c * np.prod([f([X, Y]) for f in factors]) for c, factors in terms) == pytest.approx(node([X, Y]))
    if (polynomial := to_polynomial(node)) is not None:
        assert from_polynomial(polynomial)([X, Y]) == pytest.approx(node([X, Y]))
