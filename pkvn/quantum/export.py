"""H = iL, the start and the layer's angles, on the padded register, in files that SciPy and NumPy read."""

import math
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pkvn import text
from pkvn.errors import InputError
from pkvn.problem.definition import Problem
from pkvn.quantum.resources import register_sizes
from pkvn.runtime.memory import room_for_one_process
from pkvn.storage import files

_BYTES_PER_NONZERO = 72  # the MatAIJ, its copy, and the complex matrix with its indices


def ancilla_angles(weights: np.ndarray) -> np.ndarray:
    """R_y(angle) leaves the ancilla in |0> with amplitude sqrt(W), for R_y(x) = exp(-i x Y / 2)."""
    return 2 * np.arctan2(np.sqrt(1 - weights), np.sqrt(weights))


def check_fits(problem: Problem) -> None:
    box = problem.box
    needed = box.points * box.nonzeros_per_row * _BYTES_PER_NONZERO + 40 * 2 ** sum(register_sizes(box))
    if needed > (room := room_for_one_process()):
        raise InputError(
            f"an export is one whole matrix, which needs {text.size(needed)} of the {text.size(room)} available; "
            "lower grid.points. 'pkvn quantum resources' works at any size."
        )


def export(problem: Problem, folder: Path, comm: Any) -> list[Path]:
    """The solver's own matrix and start, on a communicator of one rank."""
    from pkvn.api import Simulation

    box, bits = problem.box, register_sizes(problem.box)
    padded = tuple(2**n for n in bits)
    with Simulation(problem.case, comm=comm) as simulation:
        starts, columns, values = simulation.generator().getValuesCSR()
        amplitudes = simulation.block()[1].ravel() * math.sqrt(box.cell_volume)
    size = math.prod(padded)
    place = np.ravel_multi_index(np.ix_(*map(np.arange, box.shape)), padded).ravel()
    lengths = np.zeros(size + 1, dtype=np.int64)
    lengths[place + 1] = np.diff(starts)
    hamiltonian = sparse.csr_matrix((1j * values, place[columns], np.cumsum(lengths)), shape=(size, size))
    hamiltonian.eliminate_zeros()
    weights = [np.pad(box.node_weights(j), (0, n - box.shape[j]), constant_values=1) for j, n in enumerate(padded)]
    state = np.zeros(size)
    state[place] = amplitudes
    paths = [folder / name for name in ("hamiltonian.npz", "state.npy", "angles.npz", "register.json")]
    sparse.save_npz(paths[0], hamiltonian, compressed=False)
    np.save(paths[1], state)
    angles: dict[str, Any] = {f"axis_{j}": ancilla_angles(w) for j, w in enumerate(weights)}
    np.savez(paths[2], all=ancilla_angles(reduce(np.multiply.outer, weights).ravel()), **angles)
    description = {
        "variables": problem.field.names,
        "shape": box.shape,
        "padded_shape": padded,
        "qubits_per_axis": bits,
        "bit_order": "C order over padded_shape: the last variable holds the lowest bits, and qubit 0 is the lowest",
        "step": "state <- cos(angles / 2) * (expm(-1j * H * dt) @ state)",
        "case": problem.case.as_dict(),
    }
    files.write_json(paths[3], description)
    return paths
