"""Quantiles, random points and xarray's coordinates, of every method."""

import shutil

import numpy as np
import pytest
from helpers import DATA, summary_of
from matplotlib.figure import Figure
from scipy import stats

import pkvn
from pkvn.case.writer import as_toml

GRIDS = {
    "fixed": {"points": [40, 72], "order": "spectral", "bounds": [[-3.2, 3.2], [-2.5, 5]], "layer": 1},
    "moving": {"frame": "moving", "points": 28, "order": "spectral"},
    "hermite": {"degree": 24},
    "trajectories": {},
}
LEVELS = np.array([0.001, 0.05, 0.333, 0.5, 0.95])


def bent(method):
    """y = y0 + 0.5 x^2, whose distribution is skewed."""
    return {
        "model": {"equations": ["x' = 0", "y' = x^2"]},
        "initial": {"mean": [0, 0], "sigma": [0.5, 0.3]},
        "grid": GRIDS[method],
        "time": {"end": 0.5, "step": 0.1},
        "output": {"every": 2, "state": True},
    }


def chance_below(y):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    return stats.norm.cdf((np.asarray(y)[..., None] - nodes**2 / 8) / 0.3) @ weights / weights.sum()


@pytest.fixture(scope="module", params=GRIDS)
def result(request, tmp_path_factory):
    (pkvn.sample if request.param == "trajectories" else pkvn.run)(
        bent(request.param), out=(out := tmp_path_factory.mktemp("out"))
    )
    return pkvn.load(out)


def test_the_quantiles_are_the_exact_ones(result):
    series = result.quantile("y", LEVELS)
    assert series.shape == (len(result.quantile_time), len(LEVELS))
    np.testing.assert_allclose(
        stats.norm.ppf(chance_below(series[-1])),
        stats.norm.ppf(LEVELS),
        atol=0.01 + 0.04 * (result.method == "trajectories"),
    )
    np.testing.assert_allclose(result.quantile("x", 0.95), 0.5 * stats.norm.ppf(0.95), atol=0.003)
    assert [result.summary[key][1] for key in ("q05", "median", "q95")] == pytest.approx(series[-1, [1, 3, 4]])
    with pytest.raises(pkvn.InputError, match="q is a probability"):
        result.quantile("y", 95)


def test_draws_have_the_whole_density(result):
    x, y = points = result.draw(20_000)
    assert min(stats.kstest(each, "norm").pvalue for each in (x / 0.5, (y - x * x / 2) / 0.3)) > 0.001
    assert (y - x * x / 2).std() == pytest.approx(0.3, rel=0.015)
    assert len(np.unique(x)) == len(x)
    assert np.array_equal(result.draw(7, seed=1), result.draw(7, seed=1))
    assert not np.array_equal(points[:, :7], result.draw(7, seed=1))


def test_a_marginal_plots_against_its_true_coordinates(result):
    dataset = result.to_xarray()
    (line,) = dataset["marginal_y"].isel(frame_time=-1).plot(ax=Figure().subplots())
    np.testing.assert_array_equal(line.get_xdata(), result.axes["y"])
    dataset["marginal_x_y"].isel(frame_time=1).plot(ax=(ax := Figure().subplots()))
    np.testing.assert_allclose(ax.get_xlim(), result.snapshot_axes["y"][1, [0, -1]], atol=0.06)
    assert dataset.attrs["method"] == result.method == result.summary["method"]


def test_the_series_picture_has_the_bands_and_no_z(result):
    figure = result.plot()["series"]
    assert len(figure.axes) == 2
    band = figure.axes[0].collections[-1].get_paths()[0].vertices
    assert band[band[:, 0] == 0.5, 1].max() == pytest.approx(result.summary["q95"][1])


def test_draws_are_not_widened_by_coarse_cells():
    pkvn.run(pkvn.read_case(bent("moving"), {"model.equations": ["x' = y", "y' = -x"], "grid.points": 9}), out="out")
    result = pkvn.load("out")
    np.testing.assert_allclose(result.draw(40_000).std(axis=1), result.std[-1], rtol=0.015)


def test_an_angles_quantiles_lie_about_its_mean_on_any_rank_count(tmp_path):
    case = {
        "model": {"equations": ["th' = 1"]},
        "initial": {"mean": [2.6], "sigma": 0.3},
        "grid": {"periodic": ["th"], "points": 64, "order": 8},
        "time": {"end": 0.5},
    }
    (tmp_path / "case.toml").write_text(as_toml(case))
    for summary in (summary_of("case.toml", ranks=3), pkvn.run(case), pkvn.sample(case, samples=8192)):
        assert summary["q05"] + summary["q95"] == pytest.approx(stats.norm(3.1, 0.3).ppf([0.05, 0.95]), abs=0.004)


def test_the_first_format_has_quantiles_too():
    shutil.copytree(DATA / "format-1", "old")
    result = pkvn.load("old")
    assert result.quantile("a1", 0.5)[0] == pytest.approx(result.mean[0, 0], abs=0.02)


def test_z_is_printed_only_for_a_galerkin_model(command, tmp_path):
    (tmp_path / "case.toml").write_text(as_toml(bent("fixed")))
    assert "\nZ " not in command("run", "case.toml", "--out", "out")[1] + command("compare", "out", "--samples", 500)[1]
    assert "\nZ " in command("run", "--set", "time.end=0", "--engine", "stencil")[1]
