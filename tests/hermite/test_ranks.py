import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import team
from helpers import assert_same_numbers, finish, on_ranks, start, summary_of
from series import CUBIC, MIXTURE, QUADRATIC, final_state

import pkvn
from pkvn.case.writer import as_toml

QUESTIONS = {
    "regions": {"half": "x > 1", "corner": "x > 1 and y < 0.9", "box": "x > 0.9 and y > 0.7 and z < 0"},
    "observables": {"cubic": "x y z", "square": "x^2"},
}


def saved(case):
    Path("case.toml").write_text(as_toml(case))
    return "case.toml"


def assert_same_run(first, second):
    assert_same_numbers(first, second, 1e-10, ("mean", "covariance", "p_ret", "l2_error", "l2_error_max", "degree"))
    for key in ("regions", "region_errors", "observables"):
        assert first[key] == pytest.approx(second[key], abs=1e-10), key


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("ranks", [3, pytest.param(64, marks=pytest.mark.slow)])
def test_any_rank_count_gives_the_same_run(ranks, engine):
    case = saved({**QUADRATIC, **QUESTIONS, "grid": {"degree": 9, "tail": 1e-4}, "output": {"state": True}})
    words = case, "--engine", engine, "--set=time.step=0.2", f"--set=time.end={0.4 if ranks < 64 else 0.2}"
    alone, shared = (summary_of(*words, "--out", f"n{n}", ranks=n) for n in (1, ranks))
    if ranks == 64:
        team.dismiss(ranks)
    assert_same_run(alone, shared)
    first, second = pkvn.load("n1"), pkvn.load(f"n{ranks}")
    np.testing.assert_allclose(second.psi, first.psi, atol=1e-10)
    np.testing.assert_allclose(second.marginal("x", "z"), first.marginal("x", "z"), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize(("case", "degree"), [(MIXTURE, 7), (CUBIC, 1)])
def test_cubic_fields_mixtures_and_idle_ranks_give_the_same_psi(case, degree, engine):
    changes = {"grid.degree": degree, "solver.engine": engine, "time.end": 0.2}
    expected, _ = final_state(case, changes)
    for psi, _ in on_ranks(5, "series.final_state", case, changes):
        np.testing.assert_allclose(psi, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", [{**QUADRATIC, **QUESTIONS}, MIXTURE])
def test_a_run_resumes_on_other_ranks_and_with_the_other_engine(case):
    case = saved({**case, "grid": {"degree": 14, "tail": 1e-4}, "checkpoint": {"every": 1}})
    whole = summary_of(case, "--out", "whole")
    summary_of(case, "--out", "parts", "--set", "time.end=0.2", ranks=3)
    first_degree = pkvn.load("parts").degree[-1]
    resumed = summary_of(case, "--out", "parts", "--resume", "--engine", "stencil", ranks=2)
    assert 4 < first_degree < resumed["degree"]
    assert_same_numbers(whole, resumed, 1e-10, ("mean", "covariance", "l2_error"))
    np.testing.assert_allclose(pkvn.load("parts").psi, pkvn.load("whole").psi, atol=1e-10)
    assert (pkvn.load("parts").degree == pkvn.load("whole").degree).all()


def test_a_damaged_checkpoint_falls_back_to_one_of_a_lower_degree():
    case = saved({**QUADRATIC, "grid": {"degree": 14, "tail": 1e-4}, "checkpoint": {"every": 1}})
    summary_of(case, "--out", "out", "--set", "time.end=0.2")
    shutil.copytree("out", "clean")
    assert len(set(pkvn.load("out").degree[-2:])) == 2
    with h5py.File("out/checkpoint-00000002.h5", "r+") as file:
        file["psi"][0, 3] += 1e-9
    mended, clean = (summary_of(case, "--out", out, "--resume", ranks=2) for out in ("out", "clean"))
    assert mended["warning_codes"] == ["damaged-checkpoint"]
    assert_same_numbers(mended, clean, 1e-12, ("mean", "std"))


def test_psi_goes_through_rank_0_in_bounded_slabs():
    program = """
import numpy as np, pkvn, series
from pkvn.hermite import slabs
slabs.SLAB_POINTS = 5
with pkvn.Simulation(series.MIXTURE) as simulation:
    simulation.step()
    basis, expected = simulation._run.basis, series.whole(simulation)
    pieces = list(filter(None, basis.gather(through_root=True)))
    assert sum(values.size for _, values in pieces) == expected.size * (basis.comm.rank == 0)
    assert all(values.size <= 5 and (values == expected[place]).all() for place, values in pieces)
    for place, values in filter(None, basis.scatter(through_root=True)):
        values[...] = 2 * expected[place]
    assert (series.whole(simulation) == 2 * expected).all()
"""
    done = finish(start("-c", program, ranks=3), timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["mfn", "stencil"])
def test_memory_for_each_rank_falls_as_ranks_are_added_and_is_as_planned(engine, command):
    changes = {"grid.degree": 12, "solver.engine": engine, "time.end": 0.01}
    program = f"import series; open('grown', 'w').write(str(series.growth_in_memory('ns-10', {changes})))"
    growth = {}
    for ranks in (1, 3, 8):
        assert finish(start("-c", program, ranks=ranks)).returncode == 0
        growth[ranks] = int(Path("grown").read_text())
    assert growth[8] < 0.7 * growth[3] < 0.49 * growth[1]
    for ranks, grown in growth.items():
        plan = json.loads(command("plan", "ns-10", "--set=grid.degree=12", "-n", ranks, "--json")[1])
        assert grown < plan["memory_bytes_per_rank"][engine] - 182e6
