"""Fields that depend on t, and the spectral derivative, in a fixed box."""

import numpy as np
import pytest
from helpers import advice_in, equations_case, final_psi, on_ranks, warning_of
from numpy import cos, sin
from oracle import Oracle
from scipy import sparse
from scipy.integrate import solve_ivp

import pkvn
from pkvn.runtime.jit import machine_code

WAYS = [("mfn", "auto"), ("stencil", "halo"), ("stencil", "transpose")]
DRIVEN = ["x' = y + sin(2 t) (1 + x y/4) - x cos(t)/3", "y' = -x + cos(3 t + y/2) sin(x - t) + t"]


def driven(t):
    return lambda x, y: [y + sin(2 * t) * (1 + x * y / 4) - x * cos(t) / 3, -x + cos(3 * t + y / 2) * sin(x - t) + t]


def way(engine, distribution):
    return {"solver.engine": engine, "solver.distribution": distribution}


@pytest.mark.parametrize("engine, distribution", WAYS)
def test_steps_are_fourth_order_in_time_and_orthogonal(engine, distribution):
    case = equations_case(DRIVEN, [11, 10], layer=0, end=0.8)
    start = Oracle(case, None).start()
    exact = solve_ivp(
        lambda t, psi: Oracle(case, driven(t)).generator() @ psi, (0, 0.8), start, "DOP853", rtol=1e-10, atol=1e-11
    ).y[:, -1]
    found = [final_psi(case, {**way(engine, distribution), "time.step": step}) for step in (0.1, 0.05)]
    coarse, fine = (np.linalg.norm(psi.ravel() - exact) for psi, _ in found)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.1)
    assert found[1][1].residual < 1e-13


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
def test_a_step_compiles_nothing_and_keeps_the_matrix(monkeypatch, engine):
    with pkvn.Simulation(equations_case(DRIVEN, [11, 10], solver={"engine": engine})) as simulation:
        matrix, own = simulation.generator(), getattr(simulation._run.basis.engine, "matrix", None)
        monkeypatch.setattr(machine_code, "_compiler", None)
        simulation.step()
        assert simulation.generator() is matrix
        assert getattr(simulation._run.basis.engine, "matrix", None) is own
        assert own is None or own.getInfo()["mallocs"] == 0
        now = sparse.csr_matrix(matrix.getValuesCSR()[::-1])
        assert abs(now - Oracle(simulation.case, driven(0.05)).generator()).max() < 1e-13


def test_a_driven_oscillator_keeps_its_spread_and_its_questions_know_the_time():
    questions = {"regions": {"ahead": "x > 0.3 cos(t) + 0.2 sin(t) + t sin(t)/2"}, "observables": {"xt": "x t"}}
    case = equations_case(["x' = v", "v' = -x + cos(t)"], 48, 12, half=4.0, step=0.1, end=2.0, **questions)
    summary = pkvn.run(case)
    mean = 0.3 * cos(2) + 0.2 * sin(2) + sin(2)
    assert summary["mean"][0] == pytest.approx(mean, abs=1e-6)
    assert summary["std"] == pytest.approx([0.4] * 2, abs=1e-6)
    assert summary["regions"]["ahead"] == pytest.approx(0.5, abs=1e-5)
    assert summary["observables"]["xt"] == pytest.approx(2 * mean, abs=1e-5)
    assert summary["l2_error"] < 1e-4
    assert not summary["warnings"]


def test_a_forcing_and_a_python_field_take_the_time_too():
    def expected(t):
        return lambda a: [0 * a[0] + cos(2 * t)]

    case = pkvn.read_case(equations_case(["x' = cos(2 t)"], 40))
    models = [
        {"kind": "euler", "wavevectors": [[1, 0]], "forcing": ["cos(w t)"], "parameters": {"w": 2}},
        {"kind": "function", "field": lambda a, t: expected(t)(a)},
        {"kind": "function", "field": lambda t, a: expected(t)(a)},
    ]
    for model in models:
        np.testing.assert_allclose(final_psi(case, {"model": model})[0], final_psi(case)[0], rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "model",
    [
        {"kind": "equations", "equations": ["x' = t"], "parameters": {"t": 0.5}},
        {"kind": "equations", "equations": ["t' = 0.5 + 0 t"]},
        {"kind": "function", "field": lambda a, t=0.5: [t + 0 * a[0]]},
    ],
)
def test_a_case_with_its_own_t_means_what_it_did(model):
    case = equations_case(["x' = 0.5"], 40)
    np.testing.assert_allclose(final_psi(case, {"model": model})[0], final_psi(case)[0], rtol=0, atol=1e-14)


@pytest.mark.parametrize("frame, equation", [("fixed", "x' = 3 cos(20 t)"), ("moving", "x' = 3 sin(4 x) cos(20 t)")])
def test_too_long_a_step_is_told_from_too_coarse_a_grid_and_the_advice_helps(frame, equation):
    case = equations_case([equation], 96, 12, half=5.0, sigma=0.25, step=0.4, end=0.4)
    case = pkvn.read_case(case, {"grid.frame": frame})
    warning = warning_of(pkvn.run(case), "step-too-long")
    assert pkvn.run(pkvn.read_case(case, advice_in(warning)))["l2_error"] < 0.05


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("shape", [[37], [8, 7], [31, 4, 26]])
def test_the_spectral_derivative_is_fouriers(engine, shape):
    n = len(shape)
    equations = [f"a{j}' = a{j - 1 if j else n - 1} (1 - a{j}/3) - a{j}" for j in range(n)]
    case = equations_case(equations, shape, "spectral", layer=1, end=0.05, solver={"engine": engine})
    expected, _ = Oracle(case, lambda *a: [a[j - 1] * (1 - a[j] / 3) - a[j] for j in range(n)]).solve()
    np.testing.assert_allclose(final_psi(case)[0], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("ranks", [2, 5])
def test_any_rank_count_gives_the_same_psi(ranks):
    cases = [equations_case(DRIVEN, [11, 10], end=0.05), equations_case(["x' = sin(t) - x"], 29, "spectral")]
    for case, ways in zip(cases, (WAYS, WAYS[::2])):
        for each in ways:
            psi, _ = on_ranks(ranks, "helpers.shared_final_psi", case.as_dict(), way(*each))[0]
            np.testing.assert_allclose(psi, final_psi(case)[0], rtol=0, atol=1e-12)
