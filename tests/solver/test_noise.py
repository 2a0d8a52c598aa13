"""The noisy step, against closed forms and against dense Kraus operators."""

import numpy as np
import pytest
import random_noise
from closed_forms import errors_at_the_end, gaussian, kalman, kramers, lognormal, noisy_case, true_error
from helpers import final_psi, on_ranks
from scipy.linalg import expm

import pkvn

WELL = ["x' = v", "dv = (x - x^3 - v) dt + 0.7 dW"]


def ornstein_uhlenbeck(step, points=32, order="spectral", frame="fixed"):
    grid = {"points": points, "order": order, "layer": 2, "frame": frame}
    grid["bounds"] = [-8, 8] if frame == "moving" else [-5.5, 7]
    case = noisy_case(["dx = -x dt + dW"], [2], 0.7, 1.6, grid=grid, time={"step": step})
    return case, gaussian(*kalman([[-1]], [[1]], [2], [[0.49]], 1.6)[:2])


def geometric(calculus, step, points=96, order="spectral"):
    grid = {"points": points, "order": order, "layer": 2, "bounds": [0, 7]}
    start = {"density": "exp(-log(max(x, 1e-9))^2 / 0.08) / max(x, 1e-9)"}
    model = {"equations": ["dx = 0.1 x dt + 0.3 x dW"], "calculus": calculus}
    case = pkvn.read_case({"model": model, "initial": start, "grid": grid, "time": {"step": step, "end": 0.8}})
    return case, lognormal(0.8 * (0.1 - 0.045 * (calculus == "ito")), 0.04 + 0.09 * 0.8)


def double_well(step, points, order="spectral"):
    grid = {"points": points, "order": order, "layer": 2, "bounds": [[-2.7, 2.7], [-3.6, 3.6]]}
    return noisy_case(WELL, [0, 0], 0.4, 30, grid=grid, time={"step": step}, solver={"engine": "stencil"}), kramers


@pytest.mark.parametrize(
    "case, density",
    [
        pytest.param(*ornstein_uhlenbeck(0.08), id="ou-steps"),
        pytest.param(*ornstein_uhlenbeck(0.02, 24, 4), id="ou-order"),
        pytest.param(*ornstein_uhlenbeck(0.05, frame="moving"), id="ou-moving"),
        pytest.param(*geometric("ito", 0.05), id="ito"),
        pytest.param(*geometric("stratonovich", 0.05), id="stratonovich"),
        pytest.param(*geometric("ito", 0.02, 64, 4), id="ito-order"),
        pytest.param(*double_well(0.08, 28), id="kramers-steps"),
        pytest.param(*double_well(0.04, 16), id="kramers-cells", marks=pytest.mark.slow),
        pytest.param(*double_well(0.04, 28, 4), id="kramers-order", marks=pytest.mark.slow),
    ],
)
def test_the_error_is_small_and_its_estimate_is_within_a_factor_of_two(case, density):
    true, estimate = errors_at_the_end(case, density)
    assert true < 0.03
    assert true / 2 < estimate < 2 * true


def test_the_two_calculi_differ_by_far_more_than_the_error():
    assert errors_at_the_end(geometric("ito", 0.05)[0], geometric("stratonovich", 0.05)[1])[0] > 0.04


@pytest.mark.parametrize("frame", ["fixed", "moving"])
def test_the_step_is_of_second_order(frame):
    errors = [errors_at_the_end(*ornstein_uhlenbeck(step, 48, frame=frame))[0] for step in (0.08, 0.04, 0.02)]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.2)


def test_it_stays_of_second_order_where_processes_do_not_commute_and_depend_on_time():
    equations = ["dx = -x dt + 0.5 cos(t) dW1", "dy = (0.3 x - y) dt + 0.4 sin(x) dW2 + 0.2 dW1"]
    grid = {"points": 40, "order": "spectral", "layer": 2, "bounds": [-4.5, 4.5]}
    case = noisy_case(equations, [0.3, 0], 0.5, 0.64, grid=grid, solver={"engine": "stencil"})
    coarse, middle, fine = (final_psi(case, {"time.step": step})[0] for step in (0.08, 0.04, 0.02))
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
def test_two_steps_are_those_of_dense_kraus_operators(engine):
    equations = ["dx = y dt + 0.2 dW1 + 0.1 y dW2", "dy = (-x - 0.3 y) dt + 0.3 dW1"]
    grid = {"points": [12, 11], "order": 4, "layer": 0, "bounds": [-3, 3]}
    case = noisy_case(equations, [0.2, 0], 0.7, 0.2, grid=grid, time={"step": 0.1}, solver={"engine": engine})
    x, y = (a.ravel() for a in np.meshgrid(*(np.linspace(-3, 3, n, endpoint=False) for n in (12, 11)), indexing="ij"))

    def derivative(n):
        return (
            sum(w * (np.roll(np.eye(n), k, 1) - np.roll(np.eye(n), -k, 1)) for k, w in ((1, 2 / 3), (2, -1 / 12)))
            * n
            / 6
        )

    def weyl(*field):
        pairs = zip(field, (np.kron(derivative(12), np.eye(11)), np.kron(np.eye(12), derivative(11))))
        return -sum(np.diag(f + 0 * x) @ d + d @ np.diag(f + 0 * x) for f, d in pairs) / 2

    half, kicks = expm(0.05 * weyl(y, -x - 0.3 * y)), [expm(0.3**0.5 * weyl(*b)) for b in ((0.2, 0.3), (0.1 * y, 0))]
    psi = np.exp(-((x - 0.2) ** 2 + y**2) / 4 / 0.49)
    psi /= np.sqrt(psi @ psi * 36 / 132)
    for order in (kicks, kicks[::-1]):
        psi = half @ psi
        for kick in order:
            psi = np.sqrt(2 / 3 * psi**2 + ((kick @ psi) ** 2 + (kick.T @ psi) ** 2) / 6)
        psi = half @ psi
    found, record = final_psi(case)
    np.testing.assert_allclose(found.ravel(), psi, atol=1e-12)
    assert record.residual < 1e-13


SHARED = ["dx = y dt + 0.3 dW1 + 0.1 z dW2", "dy = (x z - y) dt + 0.2 dW1", "dz = -z dt + 0.4 dW3"]


@pytest.mark.parametrize(
    "equations, ranks, changes",
    [
        (SHARED, 3, {"solver.engine": "stencil", "grid.order": "spectral"}),
        (SHARED, 2, {"grid.frame": "moving", "grid.bounds": [-6, 6]}),
        (["dx = -x dt + 0.5 dW"], 3, {"grid.points": 41}),
        pytest.param(SHARED, 4, {}, marks=pytest.mark.slow),
        pytest.param(
            SHARED, 5, {"solver.engine": "stencil", "solver.distribution": "transpose"}, marks=pytest.mark.slow
        ),
    ],
)
def test_psi_is_the_same_on_any_ranks_and_either_engine(equations, ranks, changes):
    grid = {"points": [13, 11, 12][: len(equations)], "layer": 1, "bounds": [-3, 3]}
    readings = [{"time": 0.07, "of": "x", "value": 0.3, "sigma": 0.8}]
    case = noisy_case(
        equations, [0.1] * len(equations), 0.6, 0.15, grid=grid, time={"step": 0.05}, measurements=readings
    )
    alone, record = final_psi(case, {**changes, "solver.engine": "mfn", "solver.distribution": "auto"})
    for psi, other in on_ranks(ranks, "helpers.shared_final_psi", case.as_dict(), changes):
        np.testing.assert_allclose(psi, alone, atol=1e-11)
        assert other.log_evidence == pytest.approx(record.log_evidence, abs=1e-11)
        assert other.residual < 1e-12


def test_a_narrow_start_gets_short_steps_only_while_it_is_narrow():
    grid = {"frame": "moving", "points": 24, "order": "spectral"}
    case = noisy_case(["dx = -x dt + dW"], [1], 1e-3, 1, grid=grid, time={"step": 0.05})
    with pkvn.Simulation(case) as simulation:
        times = [0.0]
        while not simulation.finished:
            times.append(simulation.step().time)
        assert true_error(simulation, gaussian(*kalman([[-1]], [[1]], [1], [[1e-6]], 1)[:2])) < 2e-3
    assert times[1] < 1e-6
    assert times[-1] - times[-2] == pytest.approx(0.05)
    assert len(times) < 150
    assert set(np.arange(21) * 0.05) <= set(times)


def test_an_angle_spreads_round_its_circle():
    grid = {"points": 32, "order": "spectral", "periodic": ["th"]}
    summary = pkvn.run(noisy_case(["dth = 2 dt + dW"], [3], 0.5, 2, grid=grid))
    assert summary["mean"][0] == pytest.approx(7 - 2 * np.pi, abs=1e-4)
    assert summary["std"][0] == pytest.approx(1.5, abs=1e-4)
    assert summary["p_lost"] == 0
    assert not summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2008))
def test_a_random_problem_with_noise_and_readings_is_right_or_not_trusted(seed):
    summary, error, _ = random_noise.trial(seed)
    assert random_noise.outcome(summary, error) != "TRUSTED AND WRONG"
