"""A series of Hermite functions as N oscillators with a limit on their quanta: its sizes, and its Hamiltonian."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from pkvn import text
from pkvn.ensemble.frame import FrameEnded
from pkvn.errors import InputError
from pkvn.hermite.coupling import NormalOrdering
from pkvn.hermite.hamiltonian import assembled, half_steps, most_nonzeros
from pkvn.hermite.indexing import occupations_of
from pkvn.problem.definition import Problem
from pkvn.problem.expansion import Expansion
from pkvn.runtime.memory import room_for_one_process
from pkvn.storage import files

_MOST_STEPS = 64  # at which the norm is bounded
_BYTES_PER_NONZERO = 72  # the sums, their transposes, and the complex matrix with its indices
_STORED_BYTES_PER_NONZERO = 20


def sizes(problem: Problem, expansion: Expansion) -> dict[str, Any]:
    """The keys of ``resources`` that depend on the basis."""
    modes, degree, states = expansion.modes, expansion.degree, expansion.functions * expansion.components
    ordering, (row, whole) = NormalOrdering(modes, expansion.depth), most_nonzeros(expansion)
    is_whole, norms = problem.clock.count() <= _MOST_STEPS, [0.0]
    times = problem.clock.times() if is_whole else np.linspace(0, problem.clock.end, _MOST_STEPS + 1)
    try:
        for _, coefficients in half_steps(problem, ordering, times.tolist()):
            norms += [ordering.coupling(each).norm_bound(modes, degree, expansion.depth) for each in coefficients]
    except FrameEnded as reason:
        raise InputError(f"the frame ends before time.end, as {reason}; lower time.end.") from None
    return {
        "basis": "hermite",
        "degree": degree,
        "functions": expansion.functions,
        "shape": [degree + 1] * modes,
        "qubits": (states - 1).bit_length(),
        "qubits_by_mode": modes * degree.bit_length() + (expansion.components - 1).bit_length(),
        "oscillators": modes,
        "ancillas": 0,
        "reversible_ancillas": 0,
        "nonzeros_per_row": row,
        "sparse_bytes": 8 * whole,
        "dense_bytes": 8 * states**2,
        "norm_bound": max(norms),
        "norm_bound_is_rigorous": is_whole,
    }


def check_export(problem: Problem, expansion: Expansion, place: Path) -> None:
    """``place`` is a folder on the disk that will be written to."""
    if expansion.components > 1:
        raise InputError("each component of a mixture has a Hamiltonian of its own; export them one at a time.")
    nonzeros, matrices = most_nonzeros(expansion)[1], 2 * problem.clock.count()
    needs = (
        ("memory", nonzeros * _BYTES_PER_NONZERO, room_for_one_process()),
        ("disk", nonzeros * _STORED_BYTES_PER_NONZERO * matrices, shutil.disk_usage(place).free),
    )
    for what, needed, room in needs:
        if needed > room:
            raise InputError(
                f"an export is {matrices} whole matrices, which need up to {text.size(needed)} of {what}, and "
                f"{text.size(room)} is available; lower grid.degree. terms.npz is the same at any degree."
            )


def export(problem: Problem, expansion: Expansion, folder: Path) -> list[Path]:
    """H changes, so there is one for each half of a step."""
    from scipy import sparse

    ordering, qubits = NormalOrdering(expansion.modes, expansion.depth), (expansion.functions - 1).bit_length()
    stages, paths = list(half_steps(problem, ordering, problem.clock.times().tolist())), []
    for number, (_, (coefficients,)) in enumerate(stages, start=1):
        hamiltonian = 1j * assembled(expansion, ordering.coupling(coefficients))
        hamiltonian.resize(2**qubits, 2**qubits)
        paths.append(folder / f"hamiltonian-{number:05d}.npz")
        sparse.save_npz(paths[-1], hamiltonian, compressed=False)
    description = {
        "variables": problem.field.names,
        "degree": expansion.degree,
        "qubits": qubits,
        "hamiltonians": [path.name for path in paths],
        "durations": [duration for duration, _ in stages],
        "bit_order": "the register holds a row's number in occupations.npy; the states beyond those are idle",
        "step": "state <- expm(-1j * H * duration) @ state, for each Hamiltonian in turn",
        "terms": "H = i (K - K'), K = sum_j b_j' g_j / 2, g_j = sum_n coefficients[half, n, j] He_powers[n](b + b')",
        "case": problem.case.as_dict(),
    }
    paths += [folder / name for name in ("state.npy", "occupations.npy", "terms.npz", "register.json")]
    np.save(paths[-4], np.eye(1, 2**qubits)[0])
    np.save(paths[-3], occupations_of(np.arange(expansion.functions), expansion.modes, expansion.degree).T)
    np.savez(paths[-2], powers=ordering.monomials.T, coefficients=np.array([each[0] for _, each in stages]))
    files.write_json(paths[-1], description)
    return paths
