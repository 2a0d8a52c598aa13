import json

import numpy as np
import pytest
from helpers import equations_case, final_psi, summary_of

import pkvn

ENGINES = "mfn", "stencil"
PENDULUM = {
    "model": {"equations": ["x' = v", "v' = -sin(x)"]},
    "initial": {"mean": [1.0, 0.0], "sigma": 0.2},
    "time": {"end": 2},
}


def tolerance_in(folder):
    return pkvn.load(folder).case["solver"]["tolerance"]


@pytest.mark.parametrize("accuracy", [0.05, 1e-4])
def test_the_steps_spend_a_hundredth_of_an_accuracy_at_most(accuracy):
    loose = pkvn.run({**PENDULUM, "solver": {"engine": "stencil"}}, accuracy=accuracy, out="loose")
    assert 1e-12 < tolerance_in("loose") <= accuracy / 100 / loose["steps"]
    assert not loose["warnings"]
    states = [final_psi("loose/chosen.toml", {"solver.tolerance": each})[0] for each in (tolerance_in("loose"), 1e-14)]
    assert 0 < np.linalg.norm(states[0] - states[1]) < accuracy / 100 * np.linalg.norm(states[1])


def test_it_follows_on_a_grid_that_is_given_but_not_if_it_is_set_or_no_accuracy_is():
    grid = {"frame": "fixed", "points": 48, "order": "spectral", "layer": 1, "bounds": [-2.5, 2.5]}
    given = pkvn.read_case({**PENDULUM, "grid": grid, "solver": {"engine": "stencil"}}, {"time.step": 0.5})
    loose, tight = pkvn.run(given, accuracy=0.01, out="follows"), pkvn.run(given, out="default")
    pkvn.run(pkvn.read_case(PENDULUM, {"solver.tolerance": 1e-13}), accuracy=0.01, out="set")
    assert list(map(tolerance_in, ("follows", "default", "set"))) == [1e-6, 1e-14, 1e-13]
    assert loose["profile"]["sweep_count"] < 0.8 * tight["profile"]["sweep_count"]
    assert loose["residual"] > 1e-10 > tight["residual"]
    assert not loose["warnings"]


def test_a_residual_that_matters_to_the_accuracy_is_still_warned_of():
    case = pkvn.read_case(PENDULUM, {"solver.tolerance": 0.05, "solver.engine": "stencil", "time.step": 0.1})
    assert "inexact-steps" in pkvn.run(case, accuracy=0.01)["warning_codes"]


@pytest.mark.parametrize("points", [[21, 19], [61, 47]])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-11])
@pytest.mark.parametrize("sigma, step", [(0.4, 0.01), (0.4, 0.3), (0.03, 0.004), (0.03, 0.03)])
def test_mfn_meets_its_tolerance_for_smooth_and_rough_psi(points, tolerance, sigma, step):
    case = equations_case(["x' = y", "y' = -x - y^3"], points, 6, sigma=sigma, layer=0, step=step, end=step)
    exact, found = (final_psi(case, {"solver.tolerance": each})[0] for each in (1e-15, tolerance))
    assert np.linalg.norm(found - exact) < tolerance * np.linalg.norm(exact)


def test_mfn_takes_no_cycle_that_adds_nothing():
    products = [summary_of("--engine", engine, "--set=time.end=0.1")["profile"]["sweep_count"] for engine in ENGINES]
    assert products[0] <= products[1]


def test_the_substeps_of_a_long_step_share_mfns_tolerance():
    case = equations_case(["x' = 1 + 0 t"], 64, 2, sigma=0.04, layer=0, step=200.0, end=200.0)
    exact = final_psi(case, {"solver.engine": "stencil"})[0]
    assert np.linalg.norm(final_psi(case, {"solver.tolerance": 1e-6})[0] - exact) < 1e-6 * np.linalg.norm(exact)


def test_a_rare_region_or_stepping_by_hand_keeps_the_steps_tight():
    for name, region in (("common", "x < 0"), ("unreached", "x > 9")):
        pkvn.run({**PENDULUM, "regions": {name: region}}, accuracy=0.05, out=name)
    assert tolerance_in("unreached") <= tolerance_in("common") / 100
    with pkvn.Simulation({**PENDULUM, "solver": {"accuracy": 0.05}}) as simulation:
        assert simulation.case.solver.tolerance == 1e-14


def test_runs_of_a_scaling_study_need_agree_only_to_their_tolerance(command):
    case = equations_case(["x' = x - x^3"], 64, 8, end=1.0, solver={"tolerance": 1e-6})
    for engine in ENGINES:
        pkvn.run(pkvn.read_case(case, {"solver.engine": engine}), out=f"runs/{engine}")
    status, out, _ = command("study", "scaling", "--collect", "runs", "--out", "study", "--json")
    assert status == 0
    assert json.loads(out)["rows"][0]["difference"] > 1e-12
