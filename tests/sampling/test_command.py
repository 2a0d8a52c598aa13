"""``pkvn sample`` as a command, and as the answer that ``pkvn run`` points to."""

import json
import shlex
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import DATA, finish, start, team_command
from scipy.integrate import solve_ivp
from scipy.special import ndtri
from scipy.stats import qmc

import pkvn

CASES = DATA / "cases"
QUICK = "measured-double-well", "--samples", 600, "--set", "time.step=1"
RATES = {
    "kepler": lambda x, y, u, v: [u, v, -x / np.hypot(x, y) ** 3, -y / np.hypot(x, y) ** 3],
    "noack": lambda u, v, w: [0.1 * u - v - u * w, 0.1 * v + u - v * w, u * u + v * v - w],
    "robertson": lambda a, b, c: [1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b],
}
KNOWN = {
    "known-start": ([20.0505], [2.8866]),
    "comparison-in-equation": ([0.51257], [0.013534]),
    "named-terms": ([6.0653, 1.7060], [0.060653]),
    "noise-term": ([0.6597, -0.5335], [0.2055, 0.3007]),
    "start-time": ([-0.49333], [0.000674]),
}


def by_scipy(name):
    case = pkvn.read_case(CASES / f"{name}.toml")
    normal = ndtri(qmc.Sobol(len(case.initial.mean), seed=1).random(2048))
    points = (case.initial.mean + normal * case.initial.sigma).T

    def rates(t, state):
        return np.ravel(RATES[name](*state.reshape(points.shape)))

    ends = solve_ivp(rates, (0, case.time.end), points.ravel(), t_eval=[case.time.end], rtol=1e-8, atol=1e-12).y
    return ends.reshape(points.shape).mean(axis=1), ends.reshape(points.shape).std(axis=1)


@pytest.mark.parametrize(
    "name", [name if name == "known-start" else pytest.param(name, marks=pytest.mark.slow) for name in (*KNOWN, *RATES)]
)
def test_a_run_gives_the_answer_or_ends_with_the_command_that_does(command, name):
    status, out, err = command("run", CASES / f"{name}.toml", "--accuracy", 0.05, "--out", "my run", "--json")
    if status:
        assert (words := shlex.split(err.splitlines()[-1]))[:2] == ["pkvn", "sample"]
        status, out, err = command(*words[1:])
    summary, (mean, std) = json.loads(out), KNOWN.get(name) or by_scipy(name)
    assert (status, summary["method"] == "trajectories") == (0, name in ("known-start", *RATES))
    assert (np.abs(summary["mean"][: len(mean)] - np.array(mean)) < 0.01 * np.array(summary["std"][: len(mean)])).all()
    assert summary["std"][: len(std)] == pytest.approx(std, rel=0.01)


def test_an_untrusted_run_ends_with_it_too(command):
    settings = "--set", 'model={equations=["x\' = -6 x"]}', "--set", "initial={mean=[1], sigma=0.3}"
    status, out, _ = command("run", *settings, "--out", "out")
    assert (status, shlex.split(out.splitlines()[-1])) == (0, ["pkvn", "sample", *settings, "--out", "out-sampled"])
    status, out, _ = command("sample", "out", "--samples", 1000)
    assert status == 0
    assert "trajectories; each +- is one standard error" in out
    assert float(out.split("\nx ")[1].split()[0]) == pytest.approx(np.exp(-3), abs=3e-4)


def test_any_rank_count_gives_the_same_file():
    for ranks in (1, 3):
        assert team_command("sample", *QUICK, "--out", ranks, ranks=ranks)[0] == 0
    one, three = (xarray.load_dataset(f"{ranks}/result.h5", engine="h5netcdf") for ranks in (1, 3))
    xarray.testing.assert_identical(one, three)
    assert pkvn.load("3").summary["ranks"] == 3


def test_its_result_is_never_taken_for_a_grids(command):
    assert command("sample", *QUICK, "--out", "out")[0] == 0
    before, result = Path("out/result.h5").read_bytes(), pkvn.load("out")
    assert all("method = trajectories" in figure._suptitle.get_text() for figure in result.plot().values())
    assert result.standard_errors["marginal_x_v"].shape == result.marginal("x", "v").shape
    for words in (["compare", "out"], ["run", "--resume", "--out", "out"], ["quantum", "resources", "out"]):
        status, _, err = command(*words)
        assert (status, "an answer from trajectories" in err) == (2, True)
    status, _, err = command("sample", *QUICK, "--out", "out")
    assert (status, "--overwrite" in err, "--resume" in err) == (2, True, False)
    with pytest.raises(pkvn.InputError, match="has no psi"):
        result.density([0, 0])
    assert Path("out/result.h5").read_bytes() == before


@pytest.mark.parametrize(
    "words, message",
    [
        (["--samples", 100, "--accuracy", 0.1], "not both"),
        (["--accuracy", 3], "from 1e-6 to 0.5"),
        (["--set", "initial.sigma=-1"], "sigma"),
        (["--set", "measurements=[{time=0.1, likelihood='a1 - 1'}]"], "negative or infinite"),
    ],
)
def test_bad_input_leaves_no_folder(command, words, message):
    status, _, err = command("sample", *words, "--out", "out")
    assert (status, message in err, Path("out").exists()) == (2, True, False)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths():
    case, peaks = pkvn.read_case("ns-triad", {"time.step": 0.5}), []
    for samples in (2**5, 2**18, 2**21):
        tracemalloc.start()
        pkvn.sample(case, samples=samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [["--walltime", 15], []])
def test_a_time_limit_or_a_signal_keeps_the_answer_so_far(limit):
    process = start("-m", "pkvn", "sample", "--samples", "1e12", "--out", "out", *limit, ranks=2)
    while not limit and not (line := process.stderr.readline()).startswith("batch"):
        assert line
    if not limit:
        process.send_signal(signal.SIGUSR1)
    assert finish(process).returncode == 75
    summary = pkvn.load("out").summary
    assert (summary["status"], summary["batches"] >= 4) == ("stopped", True)
    assert summary["energy"] == pytest.approx(0.615036, abs=1e-5)
