import json
from functools import cache

import numpy as np
import pytest
import team
from helpers import DATA, NUMBERS, assert_same_numbers, on_ranks, summary_of
from oracle import Oracle
from programs import ragged

import pkvn

WAYS = [(engine, distribution) for engine in ("mfn", "stencil") for distribution in ("halo", "transpose")]


@cache
def expected(modes):
    return Oracle(ragged.case(modes), ragged.field).solve()[0]


def check(ranks, modes, ways):
    for way in (way for way in ways if modes > 1 or way[1] == "halo"):
        psi = on_ranks(ranks, "programs.ragged.final_psi", modes, *way)[0]
        np.testing.assert_allclose(psi, expected(modes), rtol=0, atol=5e-13, err_msg=f"{modes} modes, {way}")


def two_ways(modes):
    """Each rank compiles its own kernels, so many ranks take turns: between them, the four ways meet every size."""
    return [WAYS[0], WAYS[3]] if modes % 2 == 0 else [WAYS[1], WAYS[2]]


@pytest.mark.parametrize("ranks", [1, *(pytest.param(ranks, marks=pytest.mark.slow) for ranks in (2, 5))])
def test_psi_is_the_same_on_both_engines_and_distributions(ranks):
    for modes in range(1, 8):
        in_floats = [("stencil", way, True) for way in ("halo", "transpose")[: 2 if ranks > 1 or modes < 4 else 0]]
        check(ranks, modes, [*(WAYS if ranks < 5 else two_ways(modes + 1)), *in_floats])


@pytest.mark.slow
def test_thirteen_ranks():
    for modes in range(1, 8):
        check(13, modes, two_ways(modes))
    team.dismiss(13)


@pytest.mark.slow
def test_sixty_four_ranks():
    """In one test, as their launch is long."""
    summary = summary_of(ranks=64)
    assert summary["ranks"] == 64
    assert summary["residual"] < 1e-14
    assert_same_numbers(summary, pkvn.run("ns-triad"), 1e-12, (*NUMBERS, "covariance", "l2_error"))
    assert_same_numbers(summary, json.loads((DATA / "reference" / "ns-triad.json").read_text()), 1e-10)
    for modes, way in ((1, WAYS[2]), (2, WAYS[3]), (3, WAYS[2]), (4, WAYS[0]), (7, WAYS[1])):
        check(64, modes, [way])
    six = on_ranks(64, "programs.ragged.six_short_axes")[0]
    team.dismiss(64)
    assert six["profile"]["traffic"] <= 2
    assert six["profile"]["imbalance"] == 1
    assert six["distribution"] == "transpose"
    assert_same_numbers(six, ragged.six_short_axes(), 1e-12, (*NUMBERS, "l2_error"))


@pytest.mark.parametrize("first, second", [("halo", "transpose"), ("transpose", "halo")])
def test_a_checkpoint_of_one_distribution_resumes_on_the_other(first, second):
    words = ["ns-4", "--set=grid.points=[11,9,10,12]", "--set=initial.sigma=0.4", "--set=grid.margin=3", "--resume"]
    words += ["--set=regions.up=a1 + a3 > 1.5", "--set=observables.flux=a2 a4", "--set=output.every=1"]
    whole = summary_of(*words, "--set=time.end=0.08", "--out", "whole")
    summary_of(*words, "--set=time.end=0.04", f"--set=solver.distribution={first}", "--out", "out", ranks=5)
    last = ["--set=time.end=0.08", f"--set=solver.distribution={second}", "--engine=stencil"]
    resumed = summary_of(*words, *last, "--out", "out", ranks=3)
    assert resumed["distribution"] == second
    assert_same_numbers(resumed, whole, 1e-12, (*NUMBERS, "l2_error"))
    runs = pkvn.load("out"), pkvn.load("whole")
    stored = [[run.psi, run.marginal("a2", "a4"), run.regions["up"], run.observables["flux"]] for run in runs]
    for pair in zip(*stored):
        np.testing.assert_allclose(*pair, rtol=0, atol=1e-12)


def test_block_says_so_where_there_is_no_one_block():
    assert "use blocks()" in on_ranks(5, "programs.ragged.refusal_of_block")[0]
