import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from helpers import DATA, NUMBERS, assert_same_numbers, final_psi, on_ranks, summary_of, warning_of
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal, norm, qmc

import pkvn
from pkvn.ensemble.frame_integrator import FrameIntegrator
from pkvn.grid.kernels import precision

START = {"mean": [1.0, -0.5], "covariance": [[0.04, 0.01], [0.01, 0.0225]]}
BENT = ["x' = v", "v' = -sin(x) - 0.3 v + 0.4 cos(t)"]


def moving(equations, points=16, step=0.1, end=1.0, initial=START, **sections):
    return pkvn.read_case(
        {
            "model": {"kind": "equations", "equations": equations},
            "initial": initial,
            "grid": {"frame": "moving", "points": points, "order": "spectral"},
            "time": {"step": step, "end": end},
            "solver": {"engine": "stencil"},
            **sections,
        }
    )


def trajectories(field, mean, covariance, end, count=2**15):
    normal = norm.ppf(qmc.Sobol(len(mean), seed=0).random(count)).T
    start = np.array(mean)[:, None] + np.linalg.cholesky(covariance) @ normal
    flow = solve_ivp(lambda t, a: np.ravel(field(t, *a.reshape(start.shape))), (0, end), start.ravel(), rtol=1e-7)
    return flow.y[:, -1].reshape(start.shape)


@pytest.mark.parametrize("engine", ["mfn", "stencil"])
@pytest.mark.parametrize("force", [0, 2])
def test_a_linear_flow_is_exact_through_a_ten_thousandfold_contraction(engine, force):
    rates = np.array([[-1.0, 2.0], [-0.5, -1.0]])
    case = moving(["x' = 2 v - x", f"v' = -x/2 - v + {force} cos(3 t) + 1"], step=0.5, end=10.0)
    summary = pkvn.run(pkvn.read_case(case, {"solver.engine": engine}))

    def moments(t, state):
        spread = rates @ state[2:].reshape(2, 2)
        return [*(rates @ state[:2] + [0, force * np.cos(3 * t) + 1]), *(spread + spread.T).ravel()]

    state = [*START["mean"], *np.ravel(START["covariance"])]
    exact = solve_ivp(moments, (0, 10), state, "DOP853", rtol=1e-13, atol=1e-22).y[:, -1]
    width = np.sqrt(exact[[2, 5]])
    assert width.max() < 0.2e-4
    assert summary["residual"] < 1e-12
    assert not summary["warnings"]
    assert np.abs((summary["mean"] - exact[:2]) / width).max() < 1e-6
    assert np.abs((summary["covariance"] - exact[2:].reshape(2, 2)) / np.outer(width, width)).max() < 1e-6
    assert summary["l2_error"] < 1e-3
    assert summary["trusted_until"] == 10


@pytest.mark.parametrize("equations", [BENT, ["x' = v - x^2/2", "v' = -x + x v"]], ids=["tabulated", "polynomial"])
def test_the_order_in_time_is_four_and_engines_and_ranks_agree(equations):
    case = pkvn.read_case(moving(equations, [13, 12]), {"grid.layer": 0, "grid.bounds": [-6, 6]})
    long, short, shortest = (final_psi(case, {"time.step": step})[0] for step in (0.25, 0.125, 1 / 64))
    assert np.log2(np.linalg.norm(long - shortest) / np.linalg.norm(short - shortest)) == pytest.approx(4, abs=0.15)
    for ranks, more in ((1, {"solver.engine": "mfn"}), (5, {"solver.engine": "mfn"}), (3, {})):
        psi, _ = on_ranks(ranks, "helpers.shared_final_psi", case.as_dict(), {**more, "time.step": 0.25})[0]
        np.testing.assert_allclose(psi, long, rtol=0, atol=1e-11)
    halos = {"time.step": 0.25, "grid.order": 6, "solver.distribution": "halo"}
    expected = final_psi(case, {**halos, "solver.engine": "mfn"})[0]
    psi, _ = on_ranks(2, "helpers.shared_final_psi", case.as_dict(), halos)[0]
    np.testing.assert_allclose(psi, expected, rtol=0, atol=1e-11)


def test_single_precision_does_not_show_in_a_frame(monkeypatch):
    case = pkvn.read_case("ns-4", {"grid": {"frame": "moving", "points": 7, "order": "spectral"}, "time.step": 0.25})
    expected = final_psi(case)[0]
    monkeypatch.setattr(precision, "FEWEST_POINTS", 0)
    monkeypatch.setattr(precision, "_TABLE_SHARE", 0)
    assert np.abs(final_psi(case, {"solver.engine": "stencil"})[0] - expected).max() < 1e-14
    halos = {"grid.order": 4, "solver.distribution": "halo"}
    assert np.abs(final_psi(case, {**halos, "solver.engine": "stencil"})[0] - final_psi(case, halos)[0]).max() < 1e-14


@pytest.mark.slow
def test_five_modes_give_marginals_and_regions_from_nine_points_an_axis():
    regions = {"tail": "a2 < LOW", "slanted": "a1 + a3 + a4 + a5 > HIGH", "corner": "a1 > 0.9 and a4 > EDGE"}
    settings = {"grid": {"frame": "moving", "points": 9, "order": "spectral"}, "time": {"step": 0.25, "end": 2.0}}
    case = pkvn.read_case("ns-5", {**settings, "solver.engine": "stencil"})
    k = np.array(case.model.wavevectors)
    squared = (k**2).sum(axis=1)
    couplings = np.zeros((5, 5, 5))
    for (j, m, n), u, v in ((index, u, v) for index in np.ndindex(5, 5, 5) for u in (1, -1) for v in (1, -1)):
        if m < n and not (u * k[m] + v * k[n] + k[j]).any():
            couplings[j, m, n] += u * v * (k[m, 0] * k[n, 1] - k[m, 1] * k[n, 0]) * (1 / squared[m] - 1 / squared[n])

    def field(_, *a):
        terms = (np.outer(np.eye(5)[j], couplings[j, m, n] * a[m] * a[n]) for j, m, n in np.argwhere(couplings))
        return sum(terms) - 0.1 * squared[:, None] * a

    a = trajectories(field, case.initial.mean, 0.15**2 * np.eye(5), 2.0, 2**18)
    edges = {"LOW": np.quantile(a[1], 0.01), "HIGH": np.quantile(a.sum(axis=0) - a[1], 0.99)}
    edges["EDGE"] = np.quantile(np.where(a[0] > 0.9, a[3], -9), 0.99)
    summary = pkvn.run(pkvn.read_case(case, {"regions": regions, "model.parameters": edges}), out="out")
    assert list(summary["regions"].values()) == pytest.approx([0.01] * 3, rel=0.02)
    assert summary["l2_error"] < 0.01
    result = pkvn.load("out")
    for j, name in enumerate(result.variables):
        # Both sides are smoothed alike, by far less than the density's width, to take the noise off the samples.
        nodes, blur = result.axes[name], 0.12 * result.std[-1, j]
        kernel = norm.pdf(nodes[:, None], nodes, blur) * (nodes[1] - nodes[0])
        counts, bins = np.histogram(a[j], 4000)
        sampled = norm.pdf(nodes[:, None], (bins[1:] + bins[:-1]) / 2, blur) @ counts / a.shape[1]
        assert np.abs(kernel @ result.marginal(name)[-1] - sampled).max() < 0.01 * sampled.max()
    assert np.isnan(result.regions["tail"][1:-1]).all()
    assert np.isfinite(result.regions_nodes["tail"]).all()


def test_what_is_stored_is_in_the_users_variables():
    questions = {"regions": {"far": "x + v > t/2"}, "observables": {"xv": "x v + t"}}
    pkvn.run(moving(["x' = v", "v' = -x - v"], output={"every": 5, "state": True}, **questions), out="out")
    result = pkvn.load("out")
    with xarray.open_dataset("out/state.h5", engine="h5netcdf") as data:
        assert {"nodes_x", "nodes_v"} <= set(data["marginal_x_v"].coords)
        assert data["psi"].dims[0] == "frame_axis_1"
    for frame, row in enumerate((0, 5, 10)):
        bell = multivariate_normal(result.mean[row], result.covariance[row])
        mesh = np.meshgrid(*(result.snapshot_axes[name][frame] for name in "xv"), indexing="ij")
        exact = bell.pdf(np.stack(mesh, -1))
        assert np.abs(result.marginal("x", "v")[frame] - exact).max() < 1e-3 * exact.max()
        assert exact[[0, -1]].max() < 1e-3 * exact.max()
    np.testing.assert_allclose(result.density(mesh), exact, rtol=0, atol=1e-4 * exact.max())
    assert result.density([99.0, 0.0]) == 0
    assert result.frame_matrix.shape == (11, 2, 2)
    expected = norm.sf(result.time / 2, result.mean.sum(axis=1), np.sqrt(result.covariance.sum(axis=(1, 2))))
    np.testing.assert_allclose(result.regions["far"], expected, rtol=0, atol=5e-4)
    products = result.covariance[:, 0, 1] + result.mean.prod(axis=1) + result.time
    np.testing.assert_allclose(result.observables["xv"], products, rtol=0, atol=1e-12)


def test_a_pair_thinner_than_its_axes_cells_still_holds_all_the_probability():
    with pkvn.Simulation(moving(["x' = 5 (v - x)", "v' = 5 (x - v)"], step=1.0)) as simulation:
        simulation.step()
        cell = np.prod([np.diff(simulation.axis(name))[0] for name in "xv"])
        assert simulation.marginal("v", "x").sum() * cell == pytest.approx(1, abs=1e-4)


def test_regions_of_three_and_of_four_directions():
    start = {"mean": [0.0] * 4, "sigma": 1.0}
    regions = {"box": "a > 0.5 and b < 0.2 and c > -1", "ball": "a^2 + b^2 + c^2 + d^2 > 9.487729"}
    found = pkvn.run(moving(["a' = 0", "b' = 0", "c' = 0", "d' = 0"], 12, end=0, initial=start, regions=regions))
    assert found["regions"]["box"] == pytest.approx(norm.sf(0.5) * norm.cdf(0.2) * norm.sf(-1), rel=0.01)
    assert found["regions"]["ball"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    "initial, more",
    [
        ({"mixture": [{"mean": [1, 0], "sigma": 0.2}, {"mean": [0.6, 0.2], "sigma": 0.15, "weight": 0.5}]}, {}),
        ({"density": "exp(-50 (x - 1)^4 - 12 (v - x/2)^2)"}, {"grid.bounds": [[-1, 3], [-2, 3]]}),
    ],
    ids=["mixture", "density"],
)
def test_other_starts_agree_with_trajectories_and_resume_without_their_case(command, initial, more):
    case = pkvn.read_case(moving(BENT, 40, initial=initial, regions={"up": "v > -0.3"}), more)
    first = pkvn.run(pkvn.read_case(case, {"time.end": 0.5}), out="out", resume=True)
    status, out, err = command("run", "--resume", "--out", "out", "--set", "time.end=1", "--json")
    assert status == 0, err
    assert json.loads(out)["bounds"] == first["bounds"]
    assert json.loads(out)["l2_error"] < 0.01
    rows = json.loads(command("compare", "out", "--samples", 20000, "--json")[1])["final"]
    assert all(abs(row["grid"] - row["ensemble"]) < 4 * row["standard_error"] + 1e-4 for row in rows.values())


def test_a_resume_on_other_ranks_carries_the_frame_on():
    words = (
        "driven-oscillator",
        "--set=grid.points=20",
        "--set=grid.bounds=[-7,7]",
        "--set=output.every=3",
        "--resume",
    )
    whole = summary_of(*words, "--set=time.end=1", "--out", "whole")
    summary_of(*words, "--set=time.end=0.4", "--engine=mfn", "--out", "out", ranks=2)
    resumed = summary_of(*words, "--set=time.end=1", "--out", "out", ranks=3)
    assert_same_numbers(resumed, whole, 1e-11, (*NUMBERS[:-1], "l2_error", "frame_matrix"))
    assert resumed["regions"] == pytest.approx(whole["regions"], abs=1e-11)
    runs = pkvn.load("out"), pkvn.load("whole")
    for pair in zip(*([run.psi, run.frame_centre, run.marginal("x", "v")[-1]] for run in runs)):
        np.testing.assert_allclose(*pair, rtol=0, atol=1e-10)


def test_a_checkpoint_of_the_release_resumes_to_the_answer_of_an_unbroken_run():
    shutil.copytree(DATA / "format-2-moving", "out")
    stored = pkvn.load("out")
    resumed = summary_of("--resume", "--out=out", "--set=time.end=1", ranks=2)
    whole = pkvn.run(pkvn.read_case(stored.case, {"time.end": 1}))
    np.testing.assert_array_equal(pkvn.load("out").mean[:5], stored.mean)
    assert resumed["steps"] == 10
    assert_same_numbers(resumed, whole, 1e-8, ("mean", "covariance", "p_lost", "frame_matrix"))


def test_the_field_is_not_asked_about_a_time_outside_the_run():
    from scipy.interpolate import interp1d

    force = interp1d([0, 0.7], [0, 1.4])
    case = pkvn.read_case(moving(BENT, end=0.7), {"model": {"field": lambda a, t: [a[1], force(t) + 0 * a[0]]}})
    assert pkvn.run(case)["mean"] == pytest.approx([1 - 0.35 + 0.7**3 / 3, -0.5 + 0.49], abs=1e-7)


def test_a_resume_keeps_to_the_stored_frame_if_its_ensemble_comes_out_otherwise(monkeypatch):
    whole = pkvn.run(moving(BENT, 24))
    pkvn.run(moving(BENT, 24, end=0.5), out="out", resume=True)
    rates = FrameIntegrator._rates
    monkeypatch.setattr(FrameIntegrator, "_rates", lambda *arguments: 1.02 * rates(*arguments))
    resumed = pkvn.run(moving(BENT, 24), out="out", resume=True)
    assert np.abs(np.subtract(resumed["frame_centre"], whole["frame_centre"])).max() > 1e-3
    assert_same_numbers(resumed, whole, 1e-5, ("mean", "covariance"))


@pytest.mark.parametrize(
    "equations, reason",
    [
        (["x' = 10 (v - x)", "v' = x (28 - z) - v", "z' = x v - 8/3 z"], "L2 error has reached"),
        (["x' = x^2", "v' = 0", "z' = 0"], "as "),
        (["x' = 20 (1 - x)", "v' = 0", "z' = 0"], "too thin for double precision"),
    ],
)
def test_a_run_that_loses_the_density_ends_early_and_says_from_when(command, equations, reason):
    lines = ["[model]", 'kind = "equations"', f"equations = {json.dumps(equations)}", "[initial]", "mean = [1, 1, 20]"]
    Path("case.toml").write_text("\n".join([*lines, "sigma = 0.2", "[time]", "end = 10", "[grid]", "points = 14"]))
    status, out, err = command("run", "case.toml", "--set=grid.frame=moving", "--engine=stencil", "--out=out", "--json")
    summary = json.loads(out)
    assert (status, summary["status"]) == (1, "abandoned")
    assert reason in warning_of(summary, "abandoned")
    assert 0 < summary["trusted_until"] <= summary["time"] < 5
    assert f"warning: {warning_of(summary, 'untrusted')}" in err
    assert pkvn.load("out").time[-1] == summary["time"]


@pytest.mark.slow
def test_the_other_commands_understand_the_frame_or_say_that_they_do_not(command):
    small = ("driven-oscillator", "--set=grid.points=16", "--set=time.end=0.5", "--set=regions={}")
    assert "moves with the density" in command("plan", *small)[1]
    resources = json.loads(command("quantum", "resources", "ns-8", "--json")[1])
    assert (resources["qubits"], resources["nonzeros_per_row"], resources["time_dependent"]) == (24, 48, True)
    for what in ("circuit", "export"):
        status, _, err = command("quantum", what, *small)
        assert status == 2
        assert "change with time" in err
    rows = json.loads(command("study", "convergence", *small, "--points", 6, 9, 12, "--json")[1])["rows"]
    assert rows[2]["l2_error"] < rows[1]["l2_error"] / 3 < rows[0]["l2_error"] / 9
    assert rows[2]["error"] < 1e-6
    rows = json.loads(command("study", "domain", *small, "--margins", 3, 7, "--json")[1])["rows"]
    assert rows[1]["error"] < rows[0]["error"] / 100


@pytest.mark.parametrize("frame", ["fixed", "moving"])
def test_only_the_chosen_marginals_are_stored_and_drawn(command, frame):
    words = ("--set=grid.points=12", f"--set=grid.frame={frame}", "--set=time.end=0.04", "--out=out", "--resume")
    assert command("run", *words, '--set=output.marginals=[["a3", "a2"]]')[0] == 0
    with h5py.File("out/result.h5") as file:
        assert [name for name in file if "marginal" in name] == ["marginal_a2", "marginal_a2_a3", "marginal_a3"]
    assert len(command("plot", "out")[1].split()) == 4
    assert "output.marginals" in command("plot", "out", "--axes", "a1")[2]
    assert "output.marginals was" in command("run", "ns-triad", *words)[2]
