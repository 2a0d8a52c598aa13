import numpy as np
import pytest

from pkvn.case.schema import Model
from pkvn.models.differentiation import derivative
from pkvn.models.expression import FUNCTIONS
from pkvn.models.field import build_field

OF_ONE = sorted(set(FUNCTIONS) - {"atan2", "min", "max"})
OF_TWO = ["atan2(x, x y)", "min(x, y, x^2)", "max(x y, 0.2, x / 2)", "x^y", "y^x", "y / x / (1 + x)", "x^3 y x", "t x"]
POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 40))


def field_of(text):
    return build_field(Model(equations=[f"x' = {text}", "y' = 0"]), None)


@pytest.mark.parametrize("text", [*(f"{name}({int('cosh' in name)} + x y)" for name in OF_ONE), *OF_TWO])
def test_every_operation_agrees_with_a_difference_both_compiled_and_not(text):
    field, shift = field_of(text), np.array([[1e-6], [0]])
    expected = (field(POINTS + shift, 0.7) - field(POINTS - shift, 0.7))[0] / 2e-6
    np.testing.assert_allclose(derivative(field.components[0], 0)(POINTS, 0.7), expected, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(field.with_divergence(np.ones(2))(POINTS, 0.7)[-1], expected, rtol=1e-7, atol=1e-8)


def test_a_clipped_root_has_no_slope_where_it_is_flat():
    found = field_of("sqrt(max(x, 0))").with_divergence(np.ones(2))(np.array([[-1.0, 4.0], [0, 0]]), 0.0)
    assert found[-1].tolist() == [0, 0.25]


def test_a_python_function_is_differenced():
    field = build_field(Model(field=lambda a: [a[0] ** 2 * a[1], np.sin(a[1])]), 2)
    x, y = POINTS
    np.testing.assert_allclose(field.with_divergence(np.ones(2))(POINTS, 0.0)[-1], 2 * x * y + np.cos(y), rtol=1e-8)
