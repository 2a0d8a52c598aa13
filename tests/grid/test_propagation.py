import numpy as np
import pytest
import team
from helpers import SMALL, assert_same_numbers, cli, equations_case, final_psi, launched_summary, on_ranks, summary_of
from oracle import Oracle
from scipy.linalg import expm

import pkvn
from pkvn.runtime.jit import builder

both_engines = pytest.mark.parametrize("engine", ["mfn", "stencil"])
TRIAD = ["x' = 0.3 y z - 0.1 x", "y' = -0.8 x z - 0.2 y", "z' = 0.5 x y - 0.5 z"]


def triad(x, y, z):
    return [0.3 * y * z - 0.1 * x, -0.8 * x * z - 0.2 * y, 0.5 * x * y - 0.5 * z]


@both_engines
@pytest.mark.parametrize("dt", [0.02, 1.0, 10.0])
def test_one_step_equals_the_dense_exponential(engine, dt):
    case = equations_case(TRIAD, [9, 8, 10], layer=0, step=dt, end=dt)
    oracle = Oracle(case, triad)
    psi, record = final_psi(case, {"solver.engine": engine})
    assert np.abs(psi.ravel() - expm(oracle.generator().toarray() * dt) @ oracle.start()).max() < 1e-13
    assert record.residual < 1e-14


@both_engines
def test_a_long_step_keeps_its_digits_on_a_start_one_node_wide(engine):
    case = equations_case(["x' = 1"], [400], sigma=0.002, layer=0, step=1.0, end=1.0)
    oracle = Oracle(case, lambda x: [1])
    psi, record = final_psi(case, {"solver.engine": engine})
    # A circulant, so its Fourier transform is exact where the dense exponential is only good to 1e-12.
    rates = 1j * np.fft.fft(oracle.generator().toarray()[:, 0]).imag
    exact = np.fft.ifft(np.exp(rates) * np.fft.fft(oracle.start())).real
    assert np.linalg.norm(psi - exact) < 2e-13 * np.linalg.norm(exact)
    assert record.residual < 1e-13


@pytest.mark.parametrize(
    "ranks, models",
    [(1, range(7)), (2, range(7)), (3, [0, 2, 4, 6]), (4, [1, 5]), pytest.param(8, [3, 4], marks=pytest.mark.slow)],
)
def test_both_engines_match_the_oracle_on_uneven_splits(ranks, models):
    assert on_ranks(ranks, "programs.against_oracle.check_some", models) == [len(models)] * ranks
    if ranks == 8:
        team.dismiss(ranks)


@pytest.mark.parametrize("lanes", [4, 8])
@pytest.mark.parametrize("row", [13, 16, 23, 171])
def test_the_kernels_of_either_vector_width_handle_any_row_length(monkeypatch, lanes, row):
    monkeypatch.setattr(builder, "vector_lanes", lambda features: lanes)
    case = equations_case(["x' = y", "y' = x y - y^3"], [13, row], 12, end=0.05)
    psi, record = final_psi(case, {"solver.engine": "stencil", "solver.distribution": "halo"})
    expected, numbers = Oracle(case, lambda x, y: [y, x * y - y**3]).solve()
    np.testing.assert_allclose(psi, expected, rtol=0, atol=1e-13)
    assert_same_numbers(vars(record), numbers, 1e-13, numbers)


@pytest.mark.parametrize("order", [2, 4, 6, 8, 10, 12])
def test_the_design_order_is_reached_on_an_exact_linear_flow(order):
    errors = []
    for points in (120, 160):
        case = equations_case(["x' = 1 - x/2"], [points], order, half=6.0, layer=0, step=0.5, end=0.5)
        x = Oracle(case, None).nodes[0]
        mean, sigma = 2 - 1.7 * np.exp(-0.25), 0.4 * np.exp(-0.25)
        exact = (2 * np.pi * sigma**2) ** -0.25 * np.exp(-((x - mean) ** 2) / (4 * sigma**2))
        errors.append(np.sqrt(np.mean((final_psi(case)[0] - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(160 / 120) == pytest.approx(order, rel=0.04)


@both_engines
def test_the_residual_rises_when_the_step_is_inexact(engine):
    case = equations_case(TRIAD, 13, step=0.25, end=0.5, solver={"engine": engine})
    exact, sloppy = (pkvn.run(pkvn.read_case(case, {"solver.tolerance": tolerance})) for tolerance in (1e-14, 0.1))
    assert exact["residual"] < 1e-14
    assert sloppy["residual"] > 1e-9
    assert "inexact-steps" in sloppy["warning_codes"]


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-10])
def test_the_stencil_engine_keeps_its_error_below_the_tolerance(tolerance):
    case = equations_case(TRIAD, 12, layer=0, step=3.0, end=3.0)
    exact, (psi, _) = (
        final_psi(case)[0],
        final_psi(case, {"solver.engine": "stencil", "solver.tolerance": tolerance}),
    )
    assert 1e-4 * tolerance < np.linalg.norm(psi - exact) / np.linalg.norm(exact) < tolerance


@both_engines
def test_a_field_of_zero_moves_nothing(engine):
    case = equations_case(["x' = 0", "y' = 0.000"], [9, 8], layer=0)
    psi, _ = final_psi(case, {"solver.engine": engine})
    np.testing.assert_allclose(psi.ravel(), Oracle(case, None).start(), rtol=0, atol=1e-15)


def test_a_step_that_does_not_converge_is_an_error_and_no_result(tmp_path):
    done = cli("run", *SMALL, "-mfn_ncv", "2", "-mfn_max_it", "2", "--out", "out", "--json", ranks=2)
    assert (done.returncode, done.stdout, done.stderr.count("did not converge")) == (1, "", 1)
    assert not (tmp_path / "out" / "summary.json").exists()


def test_petsc_options_pass_through_and_win():
    plain = summary_of(*SMALL)
    summary = launched_summary(
        "-log_view", "-mfn_ncv", "9", "-da_processors_x", "2", "ns-triad", *SMALL, "--engine", "mfn", ranks=2
    )
    assert summary["split"] == [1, 1, 2]
    assert summary["profile"]["sweep_count"] == 25 * 2 * 9
    assert summary["p_lost"] == pytest.approx(plain["p_lost"], abs=1e-13)


def test_steps_are_stages_of_log_view():
    log = cli("run", *SMALL, "-log_view").stdout
    assert "MatMult" in log.split(": Step\n")[1].partition("Event Stage")[0]
    assert "MFNSolve" in log


@both_engines
def test_a_step_shorter_than_the_tolerance_still_moves(engine):
    case = equations_case(["x' = 1"], 40, step=1e-4, end=0.01, solver={"engine": engine, "tolerance": 1e-2})
    assert final_psi(case)[1].mean[0] == pytest.approx(0.31, abs=1e-3)


@pytest.mark.parametrize("option", [("-mfn_type", "other"), ("-mat_type", "baij"), ("-mfn_ncv", "many")])
def test_a_bad_petsc_option_is_bad_input(option):
    done = cli("run", *SMALL, *option)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert option[0][:4] in done.stderr
