import json

import numpy as np
import pytest
from helpers import equations_case, team_command

import pkvn


def deviations(comparison):
    return {
        label: (row["grid"] - row["ensemble"]) / row["standard_error"] for label, row in comparison["final"].items()
    }


@pytest.mark.slow
def test_active_absorption_matches_weighted_trajectories_on_any_rank_count():
    questions = {"regions.high": "a1 > 1.7", "observables.flux": "a1 a2 a3", "solver.engine": "stencil"}
    pkvn.run(pkvn.read_case("forced-triad", questions), out="out")
    one, three = (json.loads(team_command("compare", "out", "--json", ranks=ranks)[1]) for ranks in (None, 3))
    assert one == three
    assert one["samples"] == 100_000
    assert one["final"]["p_lost"]["ensemble"] == pytest.approx(0.229, abs=0.004)
    assert len(deviations(one)) == 11
    assert max(map(abs, deviations(one).values())) < 4


def test_standard_errors_are_the_scatter_between_seeds_for_a_density_start(command):
    initial = {"density": "exp(-8 (x^2 + y^2 - 0.5)^2) (2 + x)"}
    case = equations_case(
        ["x' = y + 1", "y' = -x"],
        96,
        8,
        layer=20,
        step=0.25,
        end=0.5,
        initial=initial,
        regions={"up": "y > 0"},
    )
    pkvn.run(case, out="out")
    runs = [json.loads(command("compare", "out", "--json", "--samples", 4000, "--seed", seed)[1]) for seed in range(40)]
    scores = np.array([list(deviations(run).values()) for run in runs])
    assert np.abs(scores.mean(axis=0)).max() < 0.6
    assert scores.std(axis=0).min() > 0.65
    assert scores.std(axis=0).max() < 1.4
    assert "standard error" in command("compare", "out", "--samples", 100)[1]


@pytest.mark.parametrize("points, agrees", [(64, True), (9, False)])
def test_check_makes_the_verdict_the_exit_status(points, agrees):
    pkvn.run(equations_case(["x' = 3 y", "y' = -3 x"], points, 2, sigma=0.25, end=0.5), out="out")
    assert team_command("compare", "out", "--samples=5000")[0] == 0
    assert team_command("compare", "out", "--samples=5000", "--check", ranks=2)[0] == (0 if agrees else 1)
