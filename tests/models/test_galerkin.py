import numpy as np
import pytest
from helpers import assert_same_numbers
from hypothesis import given
from hypothesis import strategies as st

import pkvn
from pkvn.case.schema import Model
from pkvn.models.field import build_field

HALF_PLANE = [[kx, ky] for kx in range(3) for ky in range(-2, 3) if (kx, ky) > (0, 0)]


@given(
    st.lists(st.sampled_from(HALF_PLANE), min_size=1, max_size=10, unique_by=tuple),
    st.sampled_from(["euler", "hasegawa-mima"]),
    st.integers(0, 99),
)
def test_any_wavevectors_conserve_z_and_e_whatever_their_signs(wavevectors, kind, seed):
    random = np.random.default_rng(seed)
    signed = np.array(wavevectors) * random.choice([-1, 1], (len(wavevectors), 1))
    field, unsigned = (build_field(Model(kind=kind, wavevectors=k), None) for k in (signed.tolist(), wavevectors))
    a = random.normal(size=(len(wavevectors), 5))
    q = 1 / ((signed**2).sum(axis=1) + (kind == "hasegawa-mima"))
    assert np.abs((a * field(a, 0.0)).sum(axis=0)).max() < 1e-12
    assert np.abs(q @ (a * field(a, 0.0))).max() < 1e-12
    np.testing.assert_allclose(field(a, 0.0), unsigned(a, 0.0), rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind, expected", [("euler", [0.3, -0.8, 0.5]), ("hasegawa-mima", [1 / 6, -1 / 3, 1 / 6])])
def test_triad_couplings_are_the_papers(kind, expected):
    field = build_field(Model(kind=kind, wavevectors=[[1, 0], [1, 1], [-2, -1]]), None)
    np.testing.assert_allclose(field(np.ones((3, 1)), 0.0)[:, 0], expected)


@pytest.mark.parametrize("modes", [1, 2])
def test_modes_with_no_triad_decay_towards_their_forcing(modes):
    model = {
        "kind": "navier-stokes",
        "wavevectors": [[1, 0], [1, 1]][:modes],
        "damping": 0.5,
        "forcing": [0.25] * modes,
    }
    initial, grid = {"mean": [1.0] * modes, "sigma": 0.2}, {"points": 96, "order": 12, "margin": 8}
    summary = pkvn.run({"model": model, "initial": initial, "grid": grid, "time": {"end": 0.31}})
    rate = 0.5 * np.array([1, 2])[:modes]
    assert (summary["steps"], summary["time"]) == (16, 0.31)
    np.testing.assert_allclose(
        summary["mean"], 0.25 / rate + (1 - 0.25 / rate) * np.exp(-0.31 * rate), rtol=0, atol=1e-8
    )


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
def test_typed_equations_give_the_galerkin_result(engine):
    equations = ["x' = 0.3 y z - nu x", "y' = -0.8*x*z - 2 nu y", "z' = x y / 2 - 5 nu z"]
    case = pkvn.read_case("ns-triad", {"solver.engine": engine})
    typed = pkvn.run(
        pkvn.read_case(case, {"model": {"kind": "equations", "equations": equations, "parameters": {"nu": 0.1}}})
    )
    assert_same_numbers(typed, pkvn.run(case), 1e-12, ("p_ret", "p_lost", "mean", "covariance", "z"))
    assert typed["variables"] == ["x", "y", "z"]
    assert typed["energy"] is None
