import json
import resource

import pytest
from helpers import cli, summary_of


@pytest.fixture
def plan(command):
    def call(*words):
        status, out, err = command("plan", "--json", *words)
        assert status == 0, err
        assert command("plan", *words)[1].startswith("case")
        return json.loads(out)

    return call


def test_a_grid_far_beyond_the_machine_can_be_planned(plan):
    wavevectors = "model.wavevectors=[[1,0],[1,1],[-2,-1],[0,1],[1,2],[1,-1],[2,0],[0,2]]"
    words = ("--set", wavevectors, "--set", f"initial.mean={[0.5] * 8}")
    found = plan(*words, "-n", 100_000)
    assert found["points"] == 40**8
    assert found["usable_ranks"] == 100_000
    assert not found["warnings"]
    assert found["imbalance"] < 1.1
    stencil = plan(*words, "-n", 100_000, "--engine", "stencil")
    assert stencil["traffic"] <= 2
    assert stencil["memory_bytes_per_rank"]["stencil"] < 2e8 + 36 * 40**8 / 100_000
    assert found["needs_64_bit_indices"] == {"mfn": True, "stencil": True}


def test_confinement_follows_the_papers_analysis(plan):
    damped, inviscid, forced = (plan(name)["confinement"] for name in ("ns-triad", "euler-triad", "forced-triad"))
    assert damped["t_is_zero"]
    assert damped["gamma_min"] == pytest.approx(0.1)
    assert damped["layer_should_stay_inactive"]
    assert damped["norm_bound"] == pytest.approx((1.9**2 + 1.7**2 + 1.4**2) ** 0.5 * 0.951229, rel=1e-5)
    assert inviscid["norm_bound"] == inviscid["start_radius"]
    assert inviscid["layer_should_stay_inactive"]
    assert forced["forcing"] == 0.8
    assert not forced["layer_should_stay_inactive"]
    assert plan("--set", "grid.bounds=[-4,4]")["confinement"]["layer_proven_inactive"]
    assert not plan("linear-tail", "--set", 'model.equations=["x\' = x v", "v\' = 0"]')["confinement"]["t_is_zero"]
    assert plan("linear-tail", "--set", 'model.equations=["x\' = v", "v\' = sin(x)"]')["confinement"] is None


def test_the_planned_split_is_the_one_that_runs(plan):
    words = ("--set", "grid.points=[9,30,12]", "--set", "time.end=0")
    assert plan(*words, "-n", 6)["split"] == summary_of(*words, ranks=6)["split"]


def test_too_many_ranks_are_planned_as_the_most_that_work(plan):
    found = plan("-n", 100_000)
    assert found["usable_ranks"] == found["most_ranks"] == 20**3
    assert found["warning_codes"] == ["rank-count-unusable"]


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("distribution", ["halo", "transpose"])
def test_the_planned_traffic_and_imbalance_are_those_of_the_run(plan, engine, distribution):
    words = ("ns-4", "--engine", engine, "--set", f"solver.distribution={distribution}", "--set", "time.end=0.02")
    words += ("--set", "grid.points=[11,12,9,8]")
    planned, summary = plan(*words, "-n", 3), summary_of(*words, ranks=3)
    profile = summary["profile"]
    assert summary["distribution"] == planned["distribution"] == distribution
    assert (profile["traffic"], profile["imbalance"]) == pytest.approx((planned["traffic"], planned["imbalance"]))
    assert profile["bytes_sent"] == pytest.approx(8 * profile["traffic"] * profile["sweep_count"] * planned["points"])


@pytest.mark.parametrize("name, points", [("plan", 400), ("run", 400), ("run", 40)])
def test_a_limit_on_the_address_space_is_respected(name, points):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)

    done = cli(name, "--engine", "stencil", f"--set=grid.points={points}", "--set=time.end=0.02", preexec_fn=limit)
    assert ("'ulimit -v' leaves" in done.stderr) == (points == 400)
    assert done.returncode == (2 if (name, points) == ("run", 400) else 0)
