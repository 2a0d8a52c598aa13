import json

import numpy as np
import pytest
from helpers import SMALL, summary_of
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, svds

import pkvn


def test_the_papers_triad_and_a_grid_beyond_any_memory(command):
    found = json.loads(command("quantum", "resources", "ns-triad", "--json")[1])
    assert (found["qubits"], found["ancillas"], found["nonzeros_per_row"]) == (18, 1, 12)
    assert (found["sparse_bytes"], found["dense_bytes"]) == (6_144_000, 32_768_000_000)
    finer = json.loads(command("quantum", "resources", "--accuracy", "1e-4", "--json")[1])
    assert finer["amplitude_estimation_queries"] / found["amplitude_estimation_queries"] == pytest.approx(10, rel=0.01)
    assert finer["monte_carlo_samples"] / found["monte_carlo_samples"] == pytest.approx(100, rel=0.01)
    assert "140 + 1 ancilla" in command("quantum", "resources", "ns-7", "--set", "grid.points=1000000")[1]


def test_the_export_replays_the_run_in_scipy(command):
    words = (*SMALL, "--set", "time.end=0.06")
    summary_of(*words, "--set", "output.state=true", "--out", "run", ranks=2)
    assert command("quantum", "export", *words, "--out", "export")[0] == 0
    h, state, angles = (
        sparse.load_npz("export/hamiltonian.npz"),
        np.load("export/state.npy"),
        np.load("export/angles.npz"),
    )
    assert h.shape == (16**3, 16**3)
    assert (h != h.conj().T).nnz == 0
    chances = []
    for _ in range(3):
        before, state = np.linalg.norm(state), np.cos(angles["all"] / 2) * expm_multiply(-0.02j * h, state)
        chances.append((np.linalg.norm(state) / before) ** 2)
    result = pkvn.load("run")
    volume = np.prod([axis[1] - axis[0] for axis in result.axes.values()])
    np.testing.assert_allclose(
        state.reshape(16, 16, 16)[:12, :11, :13], np.asarray(result.psi) * np.sqrt(volume), rtol=0, atol=1e-13
    )
    found = json.loads(command("quantum", "resources", "run", "--json")[1])
    assert found["post_selection"]["per_step"] == pytest.approx(chances, abs=1e-13)
    assert found["post_selection"]["overall"] == pytest.approx(np.prod(chances), abs=1e-13)
    assert (
        1 <= found["norm_bound"] / svds(h.imag, k=1, return_singular_vectors=False, v0=np.cos(np.arange(16**3)))[0] < 3
    )


@pytest.mark.parametrize(
    "words, expected",
    [
        (["ns-triad"], "power of two"),
        (["ns-6", "--set", "grid.points=32"], "grid.order 2 or 4"),
        (["linear-tail"], "product Gaussian"),
        (["linear-tail", "--set", 'model.equations=["x\' = v", "v\' = -x^3"]'], "v' is not quadratic"),
    ],
)
def test_cases_without_circuits_get_a_clear_message(command, words, expected):
    status, _, err = command("quantum", "circuit", *words)
    assert status == 2
    assert expected in err
