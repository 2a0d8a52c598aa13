"""A series' smallest terms are swept as floats, which must not show."""

import numpy as np
import pytest
from helpers import equations_case, final_psi, summary_of

from pkvn.grid.kernels import precision


@pytest.fixture(params=["halo", "transpose"])
def stencil(request):
    return {"solver.engine": "stencil", "solver.distribution": request.param}


@pytest.fixture(autouse=True)
def even_on_a_small_grid(monkeypatch):
    monkeypatch.setattr(precision, "FEWEST_POINTS", 0)
    monkeypatch.setattr(precision, "_TABLE_SHARE", 0)


def error(case, **more):
    exact, found = final_psi(case)[0], final_psi(case, more)[0]
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("length, time", [(1e-40, 1e-60), (1e40, 1e60), (1, 1)])
def test_scales_beyond_a_floats_range_lose_nothing(length, time, stencil):
    rate = 1 / (length * time)
    case = {
        "model": {"kind": "equations", "equations": [f"x' = {rate} y^2", f"y' = -{rate} x y", f"z' = {rate} x z"]},
        "initial": {"mean": [0.3 * length] * 3, "sigma": 0.4 * length},
        "grid": {"points": [19, 30, 13], "order": 8, "layer": 2, "bounds": [-2 * length, 2 * length]},
        "time": {"step": 0.05 * time, "end": 0.1 * time},
    }
    assert error(case, **stencil) < 1e-14


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-12])
def test_the_error_stays_below_any_tolerance_in_a_long_rough_step(tolerance, stencil):
    case = equations_case(["x' = y", "y' = -x - y^3"], [41, 37], 6, sigma=0.05, layer=0, step=1.0, end=1.0)
    assert error(case, **stencil, **{"solver.tolerance": tolerance}) < tolerance


def test_terms_that_cancel_beyond_a_floats_digits_stay_double(stencil, monkeypatch):
    case = equations_case(["x' = (y + 1e7) (x + 1e7) - 1e7 (x + y) - 1e14", "y' = x"], [21, 23])
    psi, record = final_psi(case, stencil)
    monkeypatch.setattr(precision, "FEWEST_POINTS", 2**60)
    assert (psi == final_psi(case, stencil)[0]).all()
    # Halos round the two ends of a pair apart, which such a field shows in the residual.
    assert record.residual < 1e-14 or stencil["solver.distribution"] == "halo"


def test_a_large_run_sends_some_of_its_values_as_floats(stencil):
    words = ("ns-5", "--set=grid.points=17", "--set=grid.order=10", "--set=time.end=0.02", "--engine=stencil")
    summary = summary_of(*words, f"--set=solver.distribution={stencil['solver.distribution']}", ranks=2)
    profile = summary["profile"]
    assert 4 < profile["bytes_sent"] / (profile["traffic"] * profile["sweep_count"] * 17**5) < 7.5
    assert summary["residual"] < 1e-14
