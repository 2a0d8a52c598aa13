import numpy as np
import pytest
from helpers import SMALL, equations_case, launched_summary, summary_of
from scipy.linalg import expm
from scipy.stats import chi2, norm

import pkvn

EXACT = {
    "x > 0.37": norm.sf(0.37),
    "0.37 < x and y <= -0.21": norm.sf(0.37) * norm.cdf(-0.21),
    "0.1 < x < 0.15": norm.cdf(0.15) - norm.cdf(0.1),
    "not (abs(x) < 1.1) or 2 y > 1": 1 - (1 - 2 * norm.sf(1.1)) * norm.cdf(0.5),
    "x > 99 or 1 > 2": 0.0,
    "x + y > 0.83": norm.sf(0.83 / np.sqrt(2)),
    "x^2 + y^2 < 2 and x > 0": chi2.cdf(2, 2) / 2,
}


def at_rest(points):
    return pkvn.run(
        {
            "model": {"kind": "equations", "equations": ["x' = 0", "y' = 0"]},
            "initial": {"mean": [0, 0], "sigma": 1},
            "grid": {"points": points, "bounds": [-8, 8]},
            "time": {"end": 0},
            "regions": {str(index): text for index, text in enumerate(EXACT)},
            "observables": {"cosine": "cos(x)", "product": "x^2 y^2", "two": "2"},
        }
    )


def test_region_edges_converge_at_high_order_and_node_sums_stay_available():
    coarse, fine = at_rest(64), at_rest(128)
    errors = np.abs([np.array(list(run["regions"].values())) - list(EXACT.values()) for run in (coarse, fine)])
    assert errors[1, :5].max() < 1e-7
    assert errors[:, 5:].max() < 1e-6
    assert (errors[1, :5] <= errors[0, :5] / 8).all()
    nodes = -8 + np.arange(128) / 8
    assert fine["regions_nodes"]["0"] == pytest.approx(norm.pdf(nodes[nodes > 0.37]).sum() / 8, abs=1e-13)
    assert fine["observables"] == pytest.approx({"cosine": np.exp(-0.5), "product": 1, "two": 2}, abs=1e-10)


def test_a_tail_of_one_in_a_million_matches_its_exact_value():
    case = pkvn.read_case("linear-tail")
    flow = expm(np.array([[0, 1], [-1, -0.2]]))
    exact = norm.sf(1.45, (flow @ case.initial.mean)[0], np.sqrt((flow @ case.initial.covariance @ flow.T)[0, 0]))
    assert 1e-6 < exact < 2e-6
    assert pkvn.run(case)["regions"]["tail"] == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_questions_do_not_depend_on_the_split_or_the_engine():
    words = (
        *SMALL,
        "--set",
        "regions.box=a1 > 1.1 and a3 < 0.4",
        "--set",
        "regions.ball=a1^2 + a2^2 + a3^2 < 2",
    )
    words += ("--set", "observables.flux=a1 a2 sin(a3)", "--set", "observables.one=a2^3")
    one, many = (
        summary_of(*words),
        launched_summary(*words, "--engine", "stencil", "-da_processors_x", "3", ranks=6),
    )
    for key in ("regions", "regions_nodes", "observables"):
        assert many[key] == pytest.approx(one[key], abs=1e-12)
        assert all(one[key].values())


def test_the_seam_of_an_angle_is_an_edge_too():
    case = equations_case(["x' = 1"], 32, 8, half=np.pi, layer=0, end=0, initial={"density": "2 + sin(x) - cos(x)"})
    summary = pkvn.run(pkvn.read_case(case, {"regions": {"upper": "x > 0"}}))
    assert summary["regions"]["upper"] == pytest.approx(0.5 + 0.5 / np.pi, abs=1e-9)
