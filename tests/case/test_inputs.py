"""Measured inputs u(t), in equations and through a model's B."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pkvn
from pkvn.models.field import build_field

TIMES, U, W = [0, 0.33, 0.5, 1.0], [1, -2, 0.5, 3], [0, 1, 1, -1]
CSV = "time,u,w\n" + "".join(f"{t},{u},{w}\n" for t, u, w in zip(TIMES, U, W))


def case_of(model, text=CSV, modes=1):
    Path("u.csv").write_text(text)
    sections = {"initial": {"mean": [0.5] * modes, "sigma": 0.3}, "time": {"end": 1, "step": 0.01}}
    return pkvn.read_case({"model": model, "grid": {"points": 48, "order": 8, "bounds": "fit"}, **sections})


def rates(inputs, times, text=CSV):
    field = build_field(case_of({"equations": ["x' = u"], "inputs": inputs}, text).model, None)
    by_machine = field(np.zeros((1, len(times))), np.array(times))[0]
    np.testing.assert_allclose(field.components[0]((), np.array(times)), by_machine, atol=1e-14)
    return by_machine


@pytest.mark.parametrize(
    "inputs, text, values",
    [
        ("u.csv", CSV, U),
        ({"u": "u.csv"}, CSV, U),
        ("u.csv", "t,u,status\n0,1,ok\n0.33,-2,ok # checked\n0.5,0.5,\n1,3,late\n", U),
        ({"u": {"file": "u.csv", "column": "w"}}, CSV, W),
        ({"u": "u.csv"}, "Logger 7\nTime (s);Flow rate (l/s)\n1,0;3\n0,5;0,5\n0,4;\n0,33;-2\n0;1\n", U),
        ({"u": {"time": np.array(TIMES), "value": U}}, "", U),
    ],
)
def test_an_input_is_a_line_through_its_rows(inputs, text, values):
    times = [*TIMES, *np.random.default_rng(0).random(20)]
    np.testing.assert_allclose(rates(inputs, times, text), np.interp(times, TIMES, values), atol=1e-14)


def test_it_jumps_at_a_repeated_time_or_holds_each_value():
    assert rates("u.csv", [0.25, 0.75], "t,u\n0,0\n0.5,1\n0.5,4\n1,2\n").tolist() == [0.5, 3]
    assert rates({"file": "u.csv", "interpolation": "previous"}, [0.3, 0.4, 0.9]).tolist() == [1, -2, 0.5]


@pytest.mark.parametrize("frame, engine", [("fixed", "mfn"), ("fixed", "stencil"), ("moving", "stencil")])
def test_a_run_follows_it_and_needs_no_file_afterwards(frame, engine):
    case = case_of({"equations": ["x' = -w x + u(t)"], "inputs": "u.csv"})
    summary = pkvn.run(pkvn.read_case(case, {"grid.frame": frame, "solver.engine": engine}), out="out")

    def field(t, x):
        return -np.interp(t, TIMES, W) * x + np.interp(t, TIMES, U)

    assert summary["mean"] == pytest.approx(solve_ivp(field, (0, 1), [0.5], rtol=1e-10, atol=1e-12).y[:, -1], abs=1e-5)
    Path("u.csv").unlink()
    assert pkvn.compare("out", samples=2000)["agrees"]
    assert "series" in pkvn.load("out").plot()


def test_the_inputs_drive_a_reduced_model_through_its_matrices():
    random = np.random.default_rng(0)
    a, b, n, mass = random.normal(size=(2, 2)), random.normal(size=(2, 2)), random.normal(size=(2, 4)), np.diag([2, 4])
    np.savez("rom.npz", A=a, B=b, N=n, E=mass)
    model = case_of({"file": "rom.npz", "inputs": {"u": "u.csv", "v": "sin(t)"}}, modes=2).model
    points, u = random.normal(size=(2, 1)), np.array([[np.interp(0.4, TIMES, U)], [np.sin(0.4)]])
    expected = np.linalg.solve(mass, a @ points + b @ u + n @ np.kron(u, points))
    np.testing.assert_allclose(build_field(model, None)(points, 0.4), expected)
    assert not model.doubts
    with pytest.raises(pkvn.InputError, match=r"input_matrix has shape \(2, 2\), where 2 modes and the inputs u need"):
        pkvn.run(case_of({"file": "rom.npz", "inputs": {"u": "u.csv"}}, modes=2))


@pytest.mark.parametrize(
    "equation, inputs, text, words",
    [
        ("x' = u", "u.csv", "t,u\n0,1\n0.9,2\n", "from t = 0 to 0.9, which does not cover the run"),
        ("x' = u", "u.csv", "t,u\n0.1,1\n2,2\n", "does not cover the run"),
        ("x' = u", "u.csv", "t,u\n0,1\n0.6,2\n0.4,1\n1,2\n", "line 4: the time 0.4 is out of order"),
        ("x' = u", "u.csv", "t,u\n0,1\n1,2 V\n", "line 3"),
        ("x' = u", "u.csv", "t,u\n0,1\n#DIV/0!,5\n1,2\n", "line 3: time is '#DIV/0!'"),
        ("x' = v", {"v": "u.csv"}, CSV, "no column 'v'"),
        ("x' = u", "gone.csv", CSV, "cannot read"),
        ("x' = u(t - 1)", "u.csv", CSV, "another time"),
        ("x' = 1", "u.csv", "t,x\n0,1\n1,2\n", "both a variable and in model.inputs"),
    ],
)
def test_bad_inputs_are_refused(equation, inputs, text, words):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.run(case_of({"equations": [equation], "inputs": inputs}, text))
