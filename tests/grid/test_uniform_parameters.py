"""psi jumps at the ends of a uniform parameter's range. Nothing that is read from it may ring."""

from pathlib import Path

import numpy as np
import pytest
from helpers import summary_of
from scipy.integrate import quad
from scipy.stats import norm

import pkvn
from pkvn.case.writer import as_toml

DECAY = {
    "model": {"equations": ["x' = -k x", "k' = 0"]},
    "initial": {"mean": [1, 1], "sigma": 0.05, "uniform": {"k": [0.5, 1.5]}},
    "time": {"end": 0.3},
    "regions": {"impossible": "k > 1.5", "inside": "0.5 < k < 1.5", "top": "k > 1.4", "tail": "x > 1"},
    "output": {"state": True},
}
GRIDS = {
    "fixed": {"solver.accuracy": 0.02, "grid.frame": "fixed"},
    "moving": {"solver.accuracy": 0.02, "grid.frame": "moving"},
    "by hand": {"grid": {"points": [96, 47], "order": 12, "bounds": [[0.2, 1.5], [0.13, 1.8]]}},
}


def exact_density(x, k):
    return norm.pdf(x, np.exp(-0.3 * k), 0.05 * np.exp(-0.3 * k)) * (np.abs(k - 1) < 0.5)


@pytest.mark.parametrize("grid", GRIDS)
def test_regions_marginals_and_the_density_keep_to_the_range(grid):
    summary, result = pkvn.run(pkvn.read_case(DECAY, GRIDS[grid]), out="out"), pkvn.load("out")
    tail = quad(lambda k: norm.sf(20 * (np.exp(0.3 * k) - 1)), 0.5, 1.5)[0]
    assert not summary["warnings"]
    assert summary["regions"]["impossible"] == 0
    for name, exact in {"inside": 1, "top": 0.1, "tail": tail}.items():
        assert abs(summary["regions"][name] - exact) < 3 * summary["region_errors"][name] < 0.1 * exact, name
    points = np.random.default_rng(0).uniform([0.5, 0.3], [1.1, 1.7], (400, 2)).T
    assert result.density(points) == pytest.approx(exact_density(*points), abs=0.1)
    assert not result.density(points)[np.abs(points[1] - 1) > 0.5].any()
    x, k = (result.snapshot_axes[name][-1] for name in "xk")
    whole = np.abs(np.abs(k - 1) - 0.5) > (k[1] - k[0]) * 0.499  # cells that no end of the range cuts
    assert result.marginal("k")[-1][whole] == pytest.approx(1.0 * (np.abs(k - 1) < 0.5)[whole], abs=2e-3)
    assert result.marginal("x", "k")[-1][:, whole] == pytest.approx(exact_density(x[:, None], k[whole]), abs=0.1)


@pytest.mark.parametrize("frame", ["moving", pytest.param("fixed", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_tail_that_comes_from_one_end_of_the_range_on_any_rank_count(frame):
    case = {
        "model": {"equations": ["x' = v", "v' = -k sin(x)", "k' = 0"]},
        "initial": {"mean": [1, 0, 1], "sigma": 0.05, "uniform": {"k": [0.8, 1.2]}},
        "time": {"end": 4},
        "grid": {"frame": frame},
        "regions": {"tail": "x > -0.42", "fast": "v > 0.95"},
    }
    Path("case.toml").write_text(as_toml(case))
    one = summary_of("case.toml", "--accuracy=0.05", "--out=one")
    three = summary_of("one/chosen.toml", "--out=three", ranks=3)
    # By error_bars.probability, on SciPy's trajectories.
    for name, sampled in {"tail": 2.8177e-4, "fast": 4.041e-5}.items():
        assert abs(one["regions"][name] - sampled) < 3 * one["region_errors"][name] < 0.05 * sampled
    assert three["regions"] == pytest.approx(one["regions"], rel=1e-7)
    assert three["region_errors"] == pytest.approx(one["region_errors"], rel=1e-4)


@pytest.mark.parametrize("start", [{"uniform": {"k": [1, 3]}}, {}])
def test_the_estimate_sees_the_error_between_nodes_that_are_exact(start):
    """Slices of psi along x drift apart until the nodes of k no longer join them up."""
    case = {
        "model": {"equations": ["x' = k", "k' = 0"]},
        "initial": {"mean": [0, 2], "sigma": [0.05, 0.3], **start},
        "grid": {"points": [400, 24], "order": 12, "bounds": [[-1, 9], [0, 4]], "layer": [3, 0]},
        "time": {"end": 2},
    }
    summary = pkvn.run(case)
    assert summary["l2_error"] > 0.3
    assert "under-resolved" in summary["warning_codes"]
