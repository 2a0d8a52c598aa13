import json
from pathlib import Path

import numpy as np
import pytest
from helpers import equations_case, final_psi
from oracle import Oracle
from qiskit import qasm3
from qiskit.quantum_info import Operator, Statevector
from scipy.linalg import expm

import pkvn
from pkvn.problem.building import build_problem
from pkvn.quantum import estimation, verify
from pkvn.quantum.circuits import Circuits, elementary
from pkvn.runtime import startup

PLANE = ["x' = 0.4 + y - x y + 0.3 x^2", "y' = -x - 0.5 y^2"]


def circuits_of(case, overrides=None, substeps=1):
    return Circuits(build_problem(pkvn.read_case(case, overrides)), substeps)


@pytest.mark.parametrize("points, layer", [(4, 1), (8, 2), (8, 3), (32, 3), (32, 5), (32, 15)])
def test_the_dilation_is_an_isometry_made_of_the_two_kraus_operators(points, layer):
    case = equations_case(["x' = 1"], [points], 2, layer=layer)
    v, w = Operator(circuits_of(case).dilation(0)).data[:, :points], Oracle(case, None).weight()
    np.testing.assert_allclose(v.T @ v, np.eye(points), rtol=0, atol=1e-12)
    np.testing.assert_allclose(v, np.vstack([np.diag(np.sqrt(w)), np.diag(np.sqrt(1 - w))]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("points", [8, [32, 8, 16]])
def test_the_start_and_one_steps_loss_are_the_solvers(points):
    case = pkvn.read_case("quantum-triad", {"grid.points": points, "time.end": 0.1})
    circuits = circuits_of(case)
    root = np.sqrt(circuits.box.cell_volume)
    start = final_psi(case, {"time.end": 0})[0].ravel() * root
    np.testing.assert_allclose(Statevector(circuits.preparation()).data, start, rtol=0, atol=1e-12)
    kept, lost = verify.post_select(circuits, final_psi(case, {"grid.layer": 0})[0].ravel() * root)
    psi, record = final_psi(case)
    assert lost == pytest.approx(record.p_lost, abs=1e-12)
    assert lost > 1e-3
    np.testing.assert_allclose(kept, psi.ravel() * root, rtol=0, atol=1e-12)


@pytest.mark.parametrize("order, shape", [(2, [4, 8]), (4, [8, 8])])
def test_the_product_formula_is_second_order_as_an_operator_wrapped_pairs_included(order, shape):
    case = equations_case(PLANE, shape, order, layer=1)
    exact = expm(
        0.05 * Oracle(case, lambda x, y: [0.4 + y - x * y + 0.3 * x**2, -x - 0.5 * y**2]).generator().toarray()
    )
    errors = [np.linalg.norm(Operator(circuits_of(case, substeps=n).propagator(0.05)).data - exact) for n in (1, 2)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("order", [2, 4])
def test_the_triads_circuit_converges_to_the_solver_at_second_order(command, order):
    settings = f"--set=grid.order={order}", f"--set=time.end={0.4 / order}"
    status, out, err = command("quantum", "verify", "quantum-triad", *settings, "--substeps", "1,2,4", "--json")
    assert status == 0, err
    assert [row["rate"] for row in json.loads(out)["rows"][1:]] == pytest.approx([2, 2], abs=0.02)


@pytest.mark.slow
def test_openqasm_reads_back_as_the_same_run(command):
    assert command("quantum", "circuit", "quantum-triad", "--set", "time.end=0.15", "--qasm", "run.qasm")[0] == 0
    circuit = qasm3.loads(Path("run.qasm").read_text())
    assert circuit.count_ops()["measure"] == circuit.count_ops()["reset"] == 6
    state = Statevector.from_int(0, 2**10)
    for item in circuit.data:
        if item.operation.name == "measure":  # keep the branch in which the ancilla reads 0
            state = Statevector(state.data * np.repeat([1, 0], 2**9))
        elif item.operation.name != "reset":
            state = state.evolve(item.operation.definition, [circuit.find_bit(qubit).index for qubit in item.qubits])
    expected = verify.circuit_state(circuits_of("quantum-triad", {"time.end": 0.15}))[0]
    np.testing.assert_allclose(np.abs(state.data[: 2**9]), np.abs(expected), rtol=0, atol=1e-10)
    assert abs(np.vdot(state.data[: 2**9], expected)) == pytest.approx(np.vdot(expected, expected).real, abs=1e-10)


def test_gate_counts_grow_with_the_qubits_and_not_with_the_points():
    small, large = (elementary(circuits_of("ns-triad", {"grid.points": n}).propagator(0.02)) for n in (32, 1024))
    assert large.size() < 2**3 * small.size()
    assert all(len(item.qubits) <= 2 for item in large.data)


def test_amplitude_estimation_covers_the_solver_and_beats_the_square_root():
    case = equations_case(
        PLANE, [8, 4], 2, half=1.2, layer=1, step=0.02, end=0.04, regions={"a": "x > 0.1 and y < 0.5"}
    )
    circuits = circuits_of(case)
    record = verify.solver_state(circuits.problem, startup.start())[1]
    truth, powers = record.regions_nodes["a"], estimation.schedule(7)
    assert record.p_lost > 1e-3
    # Deeper circuits only repeat the same rotation, so they are given its law and not simulated.
    simulated = estimation.hit_chances(circuits, circuits.problem.regions["a"], powers[:4])
    chances = np.sin((2 * np.array(powers) + 1) * np.arcsin(np.sqrt(simulated[0]))) ** 2
    np.testing.assert_allclose(simulated, chances[:4], rtol=0, atol=1e-9)
    rows = estimation.experiment(chances, truth, shots=100, repeats=200, seed=0)
    assert rows[-1]["low"] <= truth <= rows[-1]["high"]
    assert rows[-1]["coverage"] > 0.9
    slopes = [
        np.polyfit(*np.log([[row["queries"], row[key]] for row in rows[2:]]).T, 1)[0]
        for key in ("median_error", "sampling_error")
    ]
    assert slopes == pytest.approx([-1, -0.5], abs=0.15)
