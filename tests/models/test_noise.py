"""The ways to write noise, and Itô's drift in Stratonovich's form."""

import numpy as np
import pytest
from closed_forms import noisy_case

import pkvn
from pkvn.problem.building import model_of

POINTS = np.array([[0.5, 1.5, 2.0], [-1.0, 0.3, 0.7]])
X, V = POINTS


def field_of(second, noise=None, first="x' = v", **model):
    return model_of(noisy_case([first, second], [1, 0], 0.2, 1, noise, model=model))[0]


def covariances(field):
    return sum(np.einsum("in,jn->ijn", *[each(POINTS, 0.5)] * 2) for each in field.noise)


@pytest.mark.parametrize(
    "second, noise",
    [
        ("dv = (x - v) dt + 0.7 dW", None),
        ("dv = (x - v)*dt + 0.7*dW", None),
        ("dv = x dt - v dt + 0.7 dW1", None),
        ("dv = 0.7 dW + (x - v) dt", None),
        ("dv = (x - v)dt - 0.7dW_t", None),
        ("dv = (x - v) dt + 0.42 dW1 + 0.56 dW2", None),
        ("v' = x - v", {"v": 0.7}),
        ("v' = x - v", {"v": "1.4 t"}),
        ("v' = x - v", [0, 0.7]),
        ("v' = x - v", lambda a: [0, 0.7]),
        ("v' = x - v", lambda a, t: [[0 * a[0]], [1.4 * t + 0 * a[0]]]),
    ],
)
def test_these_are_one_model(second, noise):
    field = field_of(second, noise)
    np.testing.assert_allclose(field(POINTS, 0.5), [V, X - V], atol=1e-9)
    np.testing.assert_allclose(covariances(field), np.multiply.outer([[0, 0], [0, 0.49]], np.ones(3)))


def test_a_process_is_shared_by_its_name_and_each_entry_has_its_own():
    shared = field_of("dv = -x dt + 2 dW1", first="dx = v dt + dW1")
    np.testing.assert_allclose(covariances(shared)[..., 0], [[1, 2], [2, 4]])
    np.testing.assert_allclose(covariances(field_of("v' = -x", {"x": 1, "v": 2}))[..., 0], [[1, 0], [0, 4]])


@pytest.mark.parametrize("noise", [{"v": "x v"}, lambda a: [0 * a[0], a[0] * a[1]]], ids=["text", "function"])
def test_itos_drift_loses_half_of_b_along_b(noise):
    ito, other = (field_of("v' = -x", noise, calculus=calculus) for calculus in ("ito", "stratonovich"))
    np.testing.assert_allclose(ito(POINTS, 0.0), [V, -X - X * X * V / 2], atol=1e-8)
    np.testing.assert_allclose(other(POINTS, 0.0), [V, -X], atol=1e-12)
    assert (ito.calculus, other.calculus) == ("ito", "stratonovich")


def test_the_calculus_does_not_matter_for_noise_that_is_constant_along_itself():
    assert field_of("dv = -x dt + x dW").calculus is None


def test_the_equations_are_shown_as_they_were_written():
    assert field_of("dv = -x dt + 0.5 v dW").equations == ["x' = v", "dv = (-x) dt + (0.5*v) dW1"]


def test_any_kind_of_model_takes_noise():
    field, _ = model_of(pkvn.read_case("ns-triad", {"model.noise": {"a2": 0.3}}))
    assert [each(np.ones((3, 1)), 0.0).ravel().tolist() for each in field.noise] == [[0, 0.3, 0]]


@pytest.mark.parametrize(
    "second, noise, words",
    [
        ("v' = -x + 0.7 dW", None, "dt"),
        ("dv = -x + 0.7 dW", None, "dt"),
        ("dv = -x dt + sin(dW)", None, "dW"),
        ("dv = -x dt + dW dW", None, "dW"),
        ("v' = -x", {"w": 1}, "'w'"),
        ("v' = -x", {"v": "q"}, "unknown name 'q'"),
        ("v' = -x", [1, 2, 3], "3 values"),
        ("v' = -x", lambda a: [1, 2, 3], "model.noise"),
    ],
)
def test_bad_noise_is_refused(second, noise, words):
    with pytest.raises(pkvn.InputError, match=words):
        field_of(second, noise)
