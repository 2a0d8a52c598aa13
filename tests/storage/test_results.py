import json
import shutil

import h5py
import numpy as np
import pytest
import xarray
from helpers import DATA, SMALL, equations_case, final_psi, on_ranks, summary_of

import pkvn
from pkvn.storage.files import FORMAT_VERSION


def test_the_result_opens_in_xarray_whatever_the_variables_are_called():
    case = equations_case(
        ["z' = time", "time' = -z", "θ' = z"],
        [12, 10, 11],
        end=0.25,
        output={"every": 2},
        regions={"up": "θ > 0"},
    )
    summary, result = pkvn.run(case, out="out"), pkvn.load("out")
    with xarray.open_dataset("out/result.h5", engine="h5netcdf") as data:
        assert data["mean"].sel(mode="θ")[-1] == summary["mean"][2] == result.mean[-1, 2]
        assert data["regions"].sel(region="up")[-1] == summary["regions"]["up"] == result.regions["up"][-1]
        assert data["marginal_z_θ"].dims == ("frame_time", "axis_z", "axis_θ")
        assert json.loads(data.attrs["case"])["grid"]["points"] == [12, 10, 11]
    np.testing.assert_allclose(result.frame_time, [0, 0.1, 0.2, 0.25])
    density, spacing = final_psi(case)[0] ** 2, [axis[1] - axis[0] for axis in result.axes.values()]
    np.testing.assert_allclose(result.marginal("θ", "z")[-1], density.sum(axis=1).T * spacing[1], rtol=0, atol=1e-14)
    np.testing.assert_allclose(result.marginal("time").sum(axis=1) * spacing[1], result.p_ret[[0, 2, 4, 5]])
    with pytest.raises(pkvn.InputError, match="output.state"):
        result.psi[0]


def test_marginals_larger_than_one_band_are_whole():
    pkvn.run(case := equations_case(["x' = y", "y' = -x"], [700, 500], step=0.001, end=0.001), out="out")
    np.testing.assert_allclose(pkvn.load("out").marginal("x", "y")[-1], final_psi(case)[0] ** 2, rtol=0, atol=1e-14)


@pytest.mark.parametrize("io", ["collective", "serial"])
@pytest.mark.parametrize("shape, ranks", [([12, 11, 13, 7], 6), ([5, 5, 5, 19], 3), ([5, 5, 160, 560], 2)])
def test_the_state_is_one_file_in_grid_order_either_way(io, shape, ranks):
    if io == "collective" and not on_ranks(ranks, "team.has_parallel_hdf5")[0]:
        pytest.skip("this h5py has no MPI")
    settings = {
        "grid.points": shape,
        "grid.layer": 1,
        "initial.sigma": 0.5,
        "time.end": 0.001,
        "solver.engine": "stencil",
    }
    words = [f"--set={key}={value}" for key, value in settings.items()]
    summary_of("ns-4", *words, "--set", "output.state=true", "--out", "out", ranks=ranks, env={"PKVN_IO": io})
    psi, expected = pkvn.load("out").psi, final_psi("ns-4", settings)[0]
    assert psi.shape == tuple(shape)
    np.testing.assert_allclose(psi, expected, rtol=0, atol=1e-13)
    np.testing.assert_allclose(psi[3, :, 1:4], expected[3, :, 1:4], rtol=0, atol=1e-13)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_each_format_open_whole_and_resume(version):
    shutil.copytree(DATA / f"format-{version}", "old")
    result = pkvn.load("old")
    fresh = pkvn.run(pkvn.read_case(result.case, {"time.end": 0.2}), out="fresh")
    again = pkvn.load("fresh")
    for name in ("time", "p_ret", "p_lost", "mean", "std", "covariance", "z", "energy"):
        np.testing.assert_allclose(getattr(result, name), getattr(again, name)[:5], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.regions["burst"], again.regions["burst"][:5], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.observables["flux"], again.observables["flux"][:5], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.marginal("a1", "a3"), again.marginal("a1", "a3")[:3], rtol=0, atol=1e-13)
    np.testing.assert_allclose(result.psi, final_psi(result.case)[0], rtol=0, atol=1e-13)
    assert result.summary["p_lost"] == result.p_lost[-1]
    resumed = summary_of("--resume", "--out", "old", "--set", "time.end=0.2", ranks=2)
    assert resumed["profile"]["sweep_count"] < fresh["profile"]["sweep_count"]
    assert resumed["p_lost"] == pytest.approx(fresh["p_lost"], abs=1e-13)


def test_a_stored_series_opens_whole_and_resumes():
    shutil.copytree(DATA / "format-3-hermite", "old")
    stored = pkvn.load("old")
    pkvn.run(stored.case, out="again")
    np.testing.assert_allclose(stored.density(stored.mean[-1]), pkvn.load("again").density(stored.mean[-1]), rtol=1e-6)
    resumed = summary_of("--resume", "--out=old", "--set=time.end=0.4", ranks=2)
    whole = pkvn.run(pkvn.read_case(stored.case, {"time.end": 0.4}))
    assert resumed["profile"]["sweep_count"] < whole["profile"]["sweep_count"]
    np.testing.assert_allclose(resumed["covariance"], whole["covariance"], atol=1e-8)


def test_a_stored_run_with_noise_and_a_reading_opens_whole_and_resumes():
    shutil.copytree(DATA / "format-4-measured", "old")
    stored = pkvn.load("old")
    assert stored.summary["log_evidence"] == pytest.approx(pkvn.run(stored.case)["log_evidence"], abs=1e-10)
    resumed = summary_of("--resume", "--out=old", "--set=time.end=0.4", ranks=2)
    whole = pkvn.run(pkvn.read_case(stored.case, {"time.end": 0.4}))
    for key in ("mean", "std", "log_evidence"):
        np.testing.assert_allclose(resumed[key], whole[key], atol=1e-10)


def test_stored_trajectories_open_whole():
    sampled, grid = pkvn.load(DATA / "format-4-sampled"), pkvn.load(DATA / "format-4-measured")
    assert (sampled.method, len(sampled.marginal("x"))) == ("trajectories", len(sampled.frame_time))
    assert abs(sampled.mean[-1] - grid.mean[-1]) < 4 * sampled.standard_errors["mean"][-1] < 0.05
    assert sampled.quantile("x", 0.5)[-1] == pytest.approx(grid.quantile("x", 0.5)[-1], abs=0.02)


@pytest.mark.parametrize("name", ["result.h5", "checkpoint-00000004.h5"])
def test_a_newer_format_is_refused_and_left_alone(command, name):
    shutil.copytree(DATA / "format-1", "new")
    with h5py.File(f"new/{name}", "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(pkvn.InputError, match="upgrade pkvn"):
        pkvn.load(f"new/{name}")
    status, _, err = command("run", *SMALL, "--resume", "--out", "new")
    assert status == 2
    assert f"format version {FORMAT_VERSION + 1}" in err
