from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from pkvn.case.schema import Model
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame
from pkvn.ensemble.integrator import TooMuchWork, WorkLimit
from pkvn.ensemble.rosenbrock import Rosenbrock
from pkvn.ensemble.trajectories import Ensemble
from pkvn.models.field import build_field

POINTS = np.random.default_rng(0).normal(size=(2, 9))
SPIRAL, RATES = ["x' = 2 y - x", "y' = -3 x + y / 4"], np.array([[-1, 2], [-3, 0.25]])


def ensemble_of(equations, points, **options):
    modes = len(equations)
    norm = ErrorNorm(FixedFrame(modes), np.zeros(modes), np.eye(modes), 1e-10)
    return Ensemble(build_field(Model(equations=equations), None), points, norm, **options)


def test_it_goes_forwards_and_back_with_its_divergence():
    ensemble = ensemble_of(SPIRAL, POINTS)
    ensemble.carry_divergence(np.ones(2))
    ensemble.advance(2.0)
    np.testing.assert_allclose(ensemble.points, expm(2 * RATES) @ POINTS, atol=1e-8)
    np.testing.assert_allclose(ensemble.carried, 2 * np.trace(RATES))
    ensemble.advance(0.0)
    np.testing.assert_allclose(ensemble.points, POINTS, atol=1e-8)


def test_wavevectors_turn_against_the_flow():
    ensemble = ensemble_of(SPIRAL, POINTS)
    ensemble.carry_waves(POINTS[::-1], np.ones(2))
    ensemble.advance(2.0)
    np.testing.assert_allclose(ensemble.carried, expm(-2 * RATES.T) @ POINTS[::-1], atol=1e-7)


def test_a_blow_up_and_a_stiff_point_are_told_apart_and_spoil_no_other():
    ensemble = ensemble_of(["x' = x^2", "y' = 1e6 y^2 (1 - y)"], np.array([[0.5, 2.0, 0.5], [0, 0, 0.9]]))
    ensemble.advance(1.0)
    assert ensemble.points[0, 0] == pytest.approx(1.0, abs=1e-8)
    assert np.isinf(ensemble.points[0, 1])
    assert np.isnan(ensemble.points[0, 2])


@pytest.mark.parametrize("carry", ["nothing", "divergence", "waves"])
def test_machine_code_and_numpy_follow_and_lose_the_same_points(carry):
    """Some blow up, some leave the root's domain, and some run far beyond the domain of interest."""
    field = build_field(Model(equations=["x' = x^2 y + sin(3 t)", "y' = sqrt(y + 2) - 1.5 - x"]), None)
    unit, points = np.array([[0.1, 0], [0.3, 2]]), np.random.default_rng(1).uniform(-1.9, 3, size=(2, 203))
    norm, found = ErrorNorm(FixedFrame(2), np.ones(2), unit, 1e-9, np.array([[-4.0, 4], [-3, 5]])), []
    for in_numpy in (False, True):
        ensemble = Ensemble(field, points, norm)
        if carry != "nothing":
            getattr(ensemble, f"carry_{carry}")(*[points[::-1]] * (carry == "waves"), np.ones(2))
        for time in (0.4, 1.0):
            ensemble.advance_by(partial(ensemble._rates) if in_numpy else ensemble._rates, time)
        found.append(np.vstack([ensemble.points, ensemble.carried]))
    assert 20 < np.isinf(found[0][0]).sum() < 150
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-6)


def test_work_can_be_limited_by_count():
    with pytest.raises(TooMuchWork):
        ensemble_of(SPIRAL, POINTS, poll=WorkLimit(20)).advance(2.0)


def test_a_very_short_interval_loses_no_point():
    ensemble = ensemble_of(["x' = -x"], np.ones((1, 4)))
    for time in (0.3, 0.3 + 1e-13, 1.0):
        ensemble.advance(time)
    np.testing.assert_allclose(ensemble.points, np.exp(-1), rtol=1e-5)


def test_the_implicit_method_is_of_fourth_order():
    field, errors = build_field(Model(equations=["x' = y + sin(3 t)", "y' = -x^3 - y"]), None), []
    exact = solve_ivp(lambda t, a: field(a[:, None], t)[:, 0], (0, 1), [1, 0.5], rtol=1e-12, atol=1e-14).y[:, -1:]
    for step in (1 / 16, 1 / 32):
        method = Rosenbrock(field, longest_step=step, widths=np.ones(2), has_time=True)
        method.integrate(
            state := np.array([[1], [0.5]]), np.array([step]), 0.0, 1.0, lambda error, _: 0 * error[0] + 1e-9
        )
        errors.append(np.abs(state - exact).max())
    assert 3.7 < np.log2(errors[0] / errors[1]) < 4.4
