import json

import numpy as np
import pytest
import series
from helpers import DATA, advice_in, warning_of
from scipy.stats import chi2, multivariate_normal, ncx2, norm
from series import CUBIC, MIXTURE, QUADRATIC

import pkvn
from pkvn.models.parser import parse
from pkvn.models.symbols import stored_symbols
from pkvn.problem.building import model_of

FORMULAS = {
    "square": "x y - 2 y^2 + 3 x + t",
    "quartic": "x^2 y^2 - x y^3",
    "line": "exp(x - y / 2)",
    "plane": "sin(3 x) cos(y)",
    "sum": "(tanh(x) + cos(y) + x y) / 3",
}


def exact_density(case, points):
    """By SciPy's trajectories back to the start, with the volume that they sweep."""
    case = pkvn.read_case(case)
    (field, start), modes = model_of(case), len(points)
    shifted = points[:, None] + 1e-5 * np.hstack([np.zeros((modes, 1)), np.eye(modes), -np.eye(modes)])[:, :, None]
    back = series.flow(field, shifted.reshape(modes, -1), 0.0, case.time.end).reshape(shifted.shape)
    jacobians = (back[:, 1 : modes + 1] - back[:, modes + 1 :]).transpose(2, 0, 1) / 2e-5
    return start.density(back[:, 0]) * np.abs(np.linalg.det(jacobians))


@pytest.mark.parametrize("case", [QUADRATIC, CUBIC, pytest.param(MIXTURE, marks=pytest.mark.slow)])
def test_moments_and_observables_are_those_of_trajectories(case):
    observables = {**FORMULAS, **({"triple": "x y z", "sampled": "cos(x y z)"} if case is QUADRATIC else {})}
    summary = pkvn.run(pkvn.read_case(case, {"observables": observables, "grid.degree": 16}))
    points, weights = series.ends_of_trajectories(case, 16)
    assert summary["warnings"] == []
    np.testing.assert_allclose(summary["mean"], points @ weights, atol=2e-7)
    np.testing.assert_allclose(summary["covariance"], np.cov(points, aweights=weights, ddof=0), atol=2e-7)
    for name, text in observables.items():
        values = parse(text, stored_symbols(summary["variables"], {}), name)(points, summary["time"])
        assert summary["observables"][name] == pytest.approx(values @ weights, abs=5e-3 if name == "sampled" else 1e-6)


@pytest.mark.parametrize("case", [CUBIC, pytest.param(MIXTURE, marks=pytest.mark.slow)])
def test_the_density_its_marginals_and_its_regions_are_exact(case):
    regions = {"half": "x + y > 1.4", "corner": "x > 1.1 and y < 0", "disc": "(x - 1)^2 + y^2 < 0.01"}
    summary = pkvn.run(pkvn.read_case(case, {"regions": regions, "output.state": True}), out="out")
    result = pkvn.load("out")
    mesh = np.array(np.meshgrid(result.axes["x"], result.axes["y"], indexing="ij"))
    held = result.marginal("x", "y")[-1] > 1e-6
    exact = exact_density(case, mesh[:, held])
    np.testing.assert_allclose(result.density(mesh[:, held]), exact, atol=1e-3 * exact.max())
    np.testing.assert_allclose(result.marginal("x", "y")[-1], result.density(mesh), atol=1e-9 * exact.max())
    assert result.density([[np.nan, 1e9], [0, 0]]).tolist() == [0, 0]
    across = np.linspace(-1.5, 1.5, 1500)
    lines = result.density(np.meshgrid(result.axes["x"], across, indexing="ij"))
    np.testing.assert_allclose(result.marginal("x")[-1], lines.sum(axis=1) * (across[1] - across[0]), atol=1e-6)
    from scipy.stats import qmc

    field, start = model_of(pkvn.read_case(case))
    normal = norm.ppf(qmc.Sobol(2, seed=0).random(2**16).T)
    ends = [series.flow(field, part.place(normal), 0.8) for part in start.parts]
    for name, text in regions.items():
        inside = parse(text, stored_symbols("xy", {}), name, conditions=True)
        truth = start.weights @ [inside(each).mean() for each in ends]
        assert 0.01 < summary["regions"][name] == pytest.approx(truth, abs=4e-4)
        assert summary["region_errors"][name] < 3e-4


def test_rare_thin_and_many_sided_regions_of_a_gaussian_lie_within_their_errors():
    names = "abcdef"
    case = {
        "model": {"equations": [f"{name}' = -{name}" for name in names]},
        "initial": {"mean": [0] * 6, "sigma": np.e},
        "grid": {"degree": 4},
        "time": {"step": 0.5, "end": 1},
    }
    truths = {
        "a > 6": (norm.sf(6), 1e-5),
        "a + b > 0.5 and a + b < 0.5001": (norm.cdf(0.5001 / 2**0.5) - norm.cdf(0.5 / 2**0.5), 1e-5),
        "a > 3 and b < -2": (norm.sf(3) * norm.sf(2), 1e-4),
        "a^2 + b^2 > 25": (chi2.sf(25, 2), 1e-4),
        "a^2 + b^2 > 8.2": (chi2.sf(8.2, 2), 1e-4),
        "a > 0 and b > 0 and c > 1": (norm.sf(1) / 4, 0.02),
        " + ".join(f"{name}^2" for name in names) + " > 38": (chi2.sf(38, 6), 0.05),
    }
    summary = pkvn.run({**case, "regions": {f"r{index}": text for index, text in enumerate(truths)}})
    assert summary["warnings"] == []
    for name, (truth, most) in zip(summary["regions"], truths.values()):
        error = summary["region_errors"][name]
        assert abs(summary["regions"][name] - truth) < 3 * error + 2e-6 * truth, name
        assert error < most * truth, name


STILL = {"model": {"equations": ["x' = 0", "y' = 0"]}, "initial": {"mean": [0, 0], "sigma": 1}, "time": {"end": 0.02}}


def test_thin_bands_and_small_islands_are_found():
    def band(middle, half):
        return norm.cdf(middle + half) - norm.cdf(middle - half)

    truths = {
        "abs(x - 0.3) < 0.0002 or x > 4": band(0.3, 0.0002) + norm.sf(4),
        "abs(y - 2.5) < 0.005 and x > 0": band(2.5, 0.005) / 2,
        "(x - 0.5)^2 + (y - 0.3)^2 < 0.00005 or x > 4": ncx2.cdf(0.00005, 2, 0.34) + norm.sf(4),
        "0.999 < x < 1.001 and -0.702 < y < -0.698": band(1, 0.001) * band(-0.7, 0.002),
        "(x - 0.664)^2 + (y + 0.076)^2 > 0.0002": ncx2.sf(0.0002, 2, 0.664**2 + 0.076**2),
        "not (x^2 + y^2 > 1e-6)": chi2.cdf(1e-6, 2),
    }
    summary = pkvn.run({**STILL, "grid": {"degree": 6}, "regions": {f"r{i}": text for i, text in enumerate(truths)}})
    assert summary["warnings"] == []
    for name, truth in zip(summary["regions"], truths.values()):
        assert abs(summary["regions"][name] - truth) < 3 * summary["region_errors"][name] < 1e-3 * truth, name


def test_a_sharp_observable_is_resolved_and_one_without_a_value_is_named():
    sharp = "exp(-10000 ((x - 0.5)^2 + (y - 0.3)^2))"
    summary = pkvn.run(
        {**STILL, "grid": {"degree": 6}, "observables": {"a": sharp, "b": "1 / x^2", "c": "sqrt(x + 5)"}}
    )
    exact = np.exp(-0.34 * 10000 / 20001) / 20001
    assert summary["observables"] == {"a": pytest.approx(exact, rel=1e-5), "b": None, "c": None}
    assert "observables.b, observables.c" in warning_of(summary, "observable-undefined")


@pytest.mark.parametrize("apart", [1, 1000])
def test_components_that_are_far_apart_keep_their_probability_in_the_marginals(apart):
    mixture = [{"mean": [sign * apart, 0], "sigma": 0.005} for sign in (-1, 1)]
    with pkvn.Simulation({**STILL, "initial": {"mixture": mixture}, "grid": {"degree": 3}}) as simulation:
        cells = [np.diff(simulation.axis(name))[0] for name in "xy"]
        assert simulation.marginal("x").sum() * cells[0] == pytest.approx(1, abs=1e-4)
        assert simulation.marginal("x", "y").sum() * np.prod(cells) == pytest.approx(1, abs=1e-4)


def test_a_run_that_fails_at_once_is_told_to_end_before_that():
    stiff = {"model.equations": ["x' = -1000 (x - y^2)", "y' = -y"], "initial.mean": [1, 1], "initial.sigma": 0.1}
    summary = pkvn.run(pkvn.read_case(STILL, {**stiff, "grid.degree": 6, "time.end": 1}))
    assert advice_in(summary["warnings"][-1])["time.end"] < summary["time"]


def test_a_thin_pair_keeps_its_probability():
    covariance = [[1, 0.999999], [0.999999, 1]]
    case = {"model": {"equations": ["x' = 0", "y' = 0"]}, "initial": {"mean": [0, 0], "covariance": covariance}}
    with pkvn.Simulation({**case, "grid": {"degree": 2}, "time": {"end": 0}}) as simulation:
        x, pair, single = simulation.axis("x"), simulation.marginal("x", "y"), simulation.marginal("x")
    assert pair.sum() * (x[1] - x[0]) ** 2 == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(single, multivariate_normal(0, 1).pdf(x), atol=1e-12)


def test_a_marginal_keeps_its_digits_at_the_highest_degree():
    case = {"model": {"equations": ["x' = -x^3"]}, "initial": {"mean": 0.3, "sigma": 0.5}, "output": {"state": True}}
    summary = pkvn.run({**case, "grid": {"degree": 32}, "time": {"step": 0.05, "end": 0.4}}, out="out")
    result = pkvn.load("out")
    direct = result.density(result.axes["x"][None])
    assert np.abs(result.marginal("x")[-1] - direct).max() < 0.01 * summary["l2_error"] * direct.max()


@pytest.mark.parametrize(
    ("case", "degree", "highest"),
    [(QUADRATIC, 3, 14), (CUBIC, 6, 24), ("ns-8", 6, 12), pytest.param("ns-20", 3, 7, marks=pytest.mark.slow)],
)
def test_the_error_estimate_is_within_a_quarter_of_the_difference_from_a_much_higher_degree(case, degree, highest):
    difference, _ = series.final_state(case, {"grid.degree": highest, "solver.engine": "stencil"})
    psi, _ = series.final_state(case, {"grid.degree": degree})
    difference[:, : psi.size] -= psi
    estimate = pkvn.run(pkvn.read_case(case, {"grid.degree": degree}))["l2_error"]
    assert estimate == pytest.approx(np.linalg.norm(difference), rel=0.25)


def test_a_mixtures_error_is_that_of_the_root_of_its_density():
    summary = pkvn.run(pkvn.read_case(MIXTURE, {"grid.degree": 4, "output.state": True}), out="out")
    x, y = np.linspace(-1.4, 1.6, 300), np.linspace(-0.9, 0.8, 120)
    points = np.reshape(np.meshgrid(x, y), (2, -1))
    squares = (np.sqrt(pkvn.load("out").density(points)) - np.sqrt(exact_density(MIXTURE, points))) ** 2
    assert summary["l2_error"] == pytest.approx(np.sqrt(squares.sum() * (x[1] - x[0]) * (y[1] - y[0])), rel=0.25)


@pytest.mark.slow
def test_too_low_a_degree_is_flagged_and_its_advice_cures_it():
    case = pkvn.read_case("ns-7", {"grid.degree": 2, "time.end": 1.25, "time.step": 0.25})
    summary = pkvn.run(case)
    assert summary["trusted_until"] < 1.25
    change = advice_in(warning_of(summary, "under-resolved"))
    assert change["grid.degree"] > 2
    assert pkvn.run(pkvn.read_case(case, change))["warnings"] == []


def test_far_from_a_gaussian_it_stops_and_says_so():
    summary = pkvn.run(pkvn.read_case(CUBIC, {"initial.mean": [0, 0], "time.end": 20}))
    assert summary["status"] == "abandoned"
    assert 0 < summary["trusted_until"] < summary["time"] < 10
    assert "too far from a Gaussian" in warning_of(summary, "under-resolved")


def test_what_runs_away_is_not_kept_in_silence():
    case = {"model": {"equations": ["x' = x^2"]}, "initial": {"mean": 0, "sigma": 0.25}, "grid": {"degree": 32}}
    summary = pkvn.run({**case, "time": {"step": 0.02, "end": 0.92}})
    assert {"probability-lost", "untrusted"} & set(summary["warning_codes"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ns-20", "ns-30"])
def test_the_bundled_cases_give_the_sampled_moments(name):
    from helpers import summary_of

    reference = json.loads((DATA / "reference" / f"{name}.json").read_text())
    summary = summary_of(name, "--out", "out", ranks=2)
    assert summary["warnings"] == []
    np.testing.assert_allclose(summary["mean"], reference["mean"], atol=3e-4)
    np.testing.assert_allclose(summary["std"], reference["std"], rtol=5e-3)
    assert summary["regions"]["r"] == pytest.approx(reference["regions"]["r"], rel=0.03)
