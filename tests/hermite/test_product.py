"""The rest of the product, on a series: refusals, --accuracy, plans, pictures, studies and exports."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import series
from helpers import cli, warning_of
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from series import CUBIC, MIXTURE, QUADRATIC

import pkvn
from pkvn.accuracy.choice import degree_planner
from pkvn.accuracy.choice.preview import preview
from pkvn.case.writer import as_toml
from pkvn.problem.building import model_of


def saved(case):
    Path("case.toml").write_text(as_toml(case))
    return "case.toml"


def left_open(name, changes=None):
    """A bundled model, with nothing said of how to solve it."""
    case = pkvn.read_case(name, {"grid": None, "solver": None, "time.step": None})
    return pkvn.read_case(case, {"solver.accuracy": 0.02, **(changes or {})})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model.equations": ["x' = y", "y' = -sin(x)"]}, "y' is no such polynomial"),
        ({"model.equations": ["x' = y", "y' = -x^2 y^2"]}, "y' has degree 4"),
        ({"model": {"field": lambda a: np.array([a[1], -(a[0] ** 5)])}}, "a2' has degree 5"),
        ({"model": {"field": lambda a: np.array([np.tanh(a[1]), a[0]])}}, "a1' is no such polynomial"),
        ({"model": {"field": lambda a: [math.sqrt(a[0]), a[0]]}}, "a1' is no such polynomial"),
        ({"initial": {"uniform": [0, 1]}}, "initial.uniform is none"),
        ({"initial": {"density": "exp(-x^4 - y^4)"}}, "initial.density is none"),
        ({"grid.periodic": "x"}, "do not wrap"),
        ({"grid.frame": "fixed"}, "move with the density"),
        ({"grid.basis": "grid"}, "belongs to the Hermite basis"),
        ({"grid": {"basis": "hermite"}}, "needs grid.degree"),
        ({"grid.basis": "hermit"}, "hermite"),
        ({"grid.degree": 33}, "32"),
        ({"grid.degree": 0}, "grid.degree"),
    ],
)
def test_what_no_series_can_hold_is_refused_with_the_reason(changes, words):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.run(pkvn.read_case(CUBIC, changes), out="out")
    assert not Path("out/result.h5").exists()


def test_a_series_beyond_the_machine_is_refused_but_can_be_planned(command):
    with pytest.raises(pkvn.InputError, match=r"Hermite functions.*lower grid\.degree"):
        pkvn.run(pkvn.read_case("ns-30", {"grid.degree": 14}))
    plan = json.loads(command("plan", "ns-30", "--set=grid.degree=14", "-n", 4096, "--json")[1])
    assert plan["functions"] == plan["points"] == math.comb(44, 14)
    assert plan["needs_64_bit_indices"]["mfn"]
    assert plan.keys() == json.loads(command("plan", "ns-triad", "--json")[1]).keys()
    assert "1,947,792 Hermite functions" in command("plan", "ns-30")[1]


def test_every_key_of_a_grids_summary_has_a_value():
    grid, found = (
        pkvn.run(pkvn.read_case("ns-triad", {"time.end": 0.02})),
        pkvn.run(pkvn.read_case("ns-triad", {"grid.degree": 5})),
    )
    assert found.keys() == grid.keys()
    assert found["profile"].keys() == grid["profile"].keys()
    assert [key for key, value in found.items() if value is None and grid[key] is not None] == []
    assert (found["basis"], found["shape"], found["functions"], grid["basis"]) == ("hermite", [6] * 3, 56, "grid")


def test_a_simulation_of_a_series_has_no_dmda():
    with pkvn.Simulation(CUBIC) as simulation:
        assert simulation.psi.norm() == 1
        for wanted in (lambda: simulation.dmda, simulation.block):
            with pytest.raises(pkvn.InputError, match="needs a grid"):
                wanted()


@pytest.mark.parametrize(
    ("case", "basis"),
    [
        (left_open("ns-8"), "hermite"),
        (left_open("ns-30"), "hermite"),
        (left_open("ns-5", {"time.end": 0.1}), "grid"),
        (left_open("ns-6", {"time.end": 0.1, "output.state": True}), "grid"),
        (left_open("ns-6", {"time.end": 0.1, "grid.frame": "moving"}), "grid"),
        (left_open("ns-5", {"grid.basis": "hermite"}), "hermite"),
    ],
)
def test_an_accuracy_takes_a_series_from_six_modes_unless_a_grid_is_expected(case, basis):
    assert preview(case, 1, None)[0].grid.basis == basis


def test_a_short_time_limit_does_not_spoil_the_choice_that_a_resume_must_keep():
    hurried, unhurried = (preview(left_open("ns-8"), 1, seconds)[1]["chosen"] for seconds in (0.01, None))
    assert hurried == unhurried


def test_a_field_whose_highest_terms_cancel_is_taken():
    assert pkvn.run(pkvn.read_case(CUBIC, {"model.equations": ["x' = y", "y' = x^4 - (x + 0.1)^4"]}))["warnings"] == []


def test_a_field_that_is_no_polynomial_gets_a_grid_or_a_refusal():
    def case(modes):
        equations = [f"x{j}' = -sin(x{j})" for j in range(modes)]
        sections = {
            "initial": {"mean": [0.3] * modes, "sigma": 0.05},
            "time": {"end": 0.1},
            "solver": {"accuracy": 0.1},
        }
        return pkvn.read_case({"model": {"equations": equations}, **sections})

    assert preview(case(6), 1, None)[0].grid.basis == "grid"
    with pytest.raises(pkvn.InputError, match=r"no grid of 30 modes.*no such polynomial; follow trajectories"):
        pkvn.run(case(30))


def test_a_simulation_keeps_its_grid_unless_it_asks_for_a_series():
    with pkvn.Simulation(left_open("ns-6", {"time.end": 0.02, "solver.accuracy": 0.2})) as simulation:
        assert simulation.block()[1].ndim == 6


@pytest.mark.slow
def test_an_accuracy_is_met_with_a_rising_degree_and_its_settings_run_again_and_resume():
    summary = pkvn.run(case := left_open("ns-8", {"checkpoint.every": 100}), out="out")
    assert (summary["status"], summary["basis"], summary["warnings"]) == ("complete", "hermite", [])
    assert pkvn.load("out").degree[0] == 3 < summary["degree"]
    assert pkvn.run("out/chosen.toml")["mean"] == summary["mean"]
    longer = pkvn.run(pkvn.read_case(case, {"time.end": 1.1}), out="out", resume=True)
    assert (longer["chosen"].replace("end = 1.1", "end = 1.0"), longer["time"]) == (summary["chosen"], 1.1)
    assert longer["profile"]["sweep_count"] < summary["profile"]["sweep_count"] / 2
    exact, _ = series.final_state("ns-8", {"grid.degree": 14, "time.step": 0.125})
    psi, _ = series.final_state("out/chosen.toml", {"time.end": 1.0})
    exact[:, : psi.size] -= psi
    assert np.linalg.norm(exact) < 0.02


def test_a_missed_accuracy_is_tried_again_at_a_higher_degree(monkeypatch):
    monkeypatch.setattr(degree_planner, "_FINER", ())
    monkeypatch.setattr(degree_planner, "degree_for", lambda *_: 3)
    monkeypatch.setattr(degree_planner, "error_at", lambda *_: 0.001)
    times = []
    summary = pkvn.run(
        left_open("ns-8", {"grid.basis": "hermite", "time.end": 0.75}),
        accuracy=0.012,
        callback=lambda record: times.append(record.time),
    )
    assert (np.diff(times) < 0).any()
    assert summary["status"] == "complete"
    assert summary["l2_error_max"] < 0.012


def test_an_accuracy_that_no_degree_meets_stops_and_says_why():
    case = pkvn.read_case(CUBIC, {"grid": {"basis": "hermite"}, "initial.mean": [0, 0], "time": {"end": 50}})
    summary = pkvn.run(case, accuracy=0.01)
    assert summary["status"] == "abandoned"
    assert 1 < summary["trusted_until"] < 5
    assert "too far from a Gaussian" in warning_of(summary, "accuracy-out-of-reach")


def test_a_degree_that_the_case_sets_is_kept():
    summary = pkvn.run(pkvn.read_case(QUADRATIC, {"grid.degree": 3}), accuracy=1e-4)
    assert summary["degree"] == 3
    assert "remove grid.degree" in warning_of(summary, "accuracy-out-of-reach")


def test_a_dense_reduced_model_is_evaluated_as_its_arrays():
    random = np.random.default_rng(0)
    linear, quadratic, points = (random.standard_normal(shape) for shape in ((16, 16), (16, 16, 16), (16, 300)))
    case = {"model": {"linear": linear, "quadratic": quadratic}, "initial": {"mean": [0] * 16, "sigma": 1}}
    field, start = model_of(pkvn.read_case({**case, "time": {"end": 0}}))
    found = field.with_divergence(start.widths)(points, 0.0)
    np.testing.assert_allclose(found[:-1], linear @ points + np.einsum("ijk,jn,kn->in", quadratic, points, points))
    slopes = np.einsum("iik->k", quadratic) + np.einsum("iji->j", quadratic)
    np.testing.assert_allclose(found[-1], np.trace(linear) + slopes @ points)


def test_a_mixture_is_compared_drawn_and_labelled():
    pkvn.run({**MIXTURE, "regions": {"right": "x > 1"}, "output": {"every": 4}}, out="out")
    assert pkvn.compare("out", samples=20_000)["agrees"]
    result = pkvn.load("out")
    assert list(result.plot()) == ["series", "ledger", "corner", "evolution"]
    assert result.to_xarray()["component_matrix"].dims == ("time", "component", "mode", "mode_2")
    assert "degree up to 16" in repr(result)


def test_the_pictures_of_many_modes_show_only_what_is_stored():
    pkvn.run(pkvn.read_case("ns-20", {"grid.degree": 2, "output.marginals": "singles"}), out="out")
    figures = pkvn.load("out").plot()
    assert len(figures["corner"].axes) == 20
    assert "more" in figures["series"].axes[0].get_legend().get_texts()[0].get_text()


def test_the_convergence_study_raises_the_degree(command):
    status, out, _ = command("study", "convergence", saved(QUADRATIC), "--degrees", 3, 6, 9, "--json", "--out=study")
    errors = [row["l2_error"] for row in json.loads(out)["rows"]]
    assert status == 0
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert Path("study/convergence.png").exists()
    for words in (("domain",), ("convergence", "--points", 8, 16)):
        status, _, err = command("study", words[0], "case.toml", *words[1:])
        assert (status, "--degrees" in err) == (2, True)


@pytest.mark.slow
def test_the_scaling_study_raises_the_degree_with_the_ranks():
    done = cli("study", "scaling", saved(QUADRATIC), "--ranks", 1, 2, "--json", "--out=study")
    rows = json.loads(done.stdout)["rows"]
    assert {(row["mode"], row["ranks"], row["points"]) for row in rows} == {
        ("strong", 1, 220),
        ("strong", 2, 220),
        ("weak", 1, 220),
        ("weak", 2, 455),
    }
    assert max(row["difference"] for row in rows) < 1e-12


@pytest.mark.slow
def test_the_benchmark_sets_a_series_beside_a_dense_product_and_a_grid():
    case = saved({**QUADRATIC, "grid": {"frame": "moving", "points": 9, "order": "spectral"}})
    done = cli("benchmark", "--series", "6:5", "--equal-error", case, "--rounds", 1, "--json")
    found = json.loads(done.stdout)
    assert [(row["cores"], row["stencil / dense"] > 0) for row in found["hermite_products"]] == [(1, True), (2, True)]
    assert found["equal_error"][0]["series' error"] <= found["equal_error"][0]["grid's error"]


def test_qubits_are_counted_and_circuits_refused(command):
    found = json.loads(command("quantum", "resources", "ns-30", "--json")[1])
    assert (found["qubits"], found["qubits_by_mode"], found["oscillators"]) == (21, 90, 30)
    assert found.keys() >= json.loads(command("quantum", "resources", "ns-triad", "--json")[1]).keys()
    assert "30 oscillators" in command("quantum", "resources", "ns-30")[1]
    status, _, err = command("quantum", "circuit", "ns-30")
    assert (status, "built for a grid" in err) == (2, True)
    assert command("quantum", "export", saved(MIXTURE))[0] == 2


@pytest.mark.parametrize("case", [QUADRATIC, CUBIC])
def test_the_exported_hamiltonians_take_scipy_to_the_solvers_psi(case, command):
    case = {**case, "grid": {"degree": 5}, "time": {"step": 0.25, "end": 0.6}}
    assert command("quantum", "export", saved(case), "--out=out")[0] == 0
    register, state = json.loads(Path("out/register.json").read_text()), np.load("out/state.npy")
    bound = json.loads(command("quantum", "resources", "case.toml", "--json")[1])["norm_bound"]
    for name, duration in zip(register["hamiltonians"], register["durations"]):
        hamiltonian = sparse.load_npz(Path("out", name))
        assert abs(hamiltonian - hamiltonian.conj().T).max() == 0
        assert np.linalg.norm(hamiltonian.toarray(), 2) <= bound
        state = expm_multiply(-1j * duration * hamiltonian, state)
    (psi,), terms, modes = series.final_state(case)[0], np.load("out/terms.npz"), len(register["variables"])
    np.testing.assert_allclose(state, np.pad(psi, (0, len(state) - len(psi))), atol=1e-11)
    assert (np.load("out/occupations.npy") == series.occupations(modes, 5)).all()

    def velocity(u):
        tables = np.polynomial.hermite_e.hermevander(u, 3)
        monomials = np.prod([tables[j][:, terms["powers"][:, j]] for j in range(modes)], axis=0)
        return (monomials @ terms["coefficients"][-1]).T

    expected = 1j * series.generator(velocity, modes, 5)
    np.testing.assert_allclose(hamiltonian.toarray()[: len(psi), : len(psi)], expected, atol=1e-12)
