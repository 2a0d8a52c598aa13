"""The circuits, simulated without noise, against the MPI solver."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from qiskit.quantum_info import Statevector

from pkvn.api import Simulation
from pkvn.problem.definition import Problem
from pkvn.quantum.circuits import Circuits


def solver_state(problem: Problem, comm: Any) -> tuple[np.ndarray, Any]:
    """The solver's final amplitudes, in the register's order, and its last record."""
    with Simulation(problem.case, comm=comm) as simulation:
        while not simulation.finished:
            simulation.step()
        state = np.zeros(problem.box.shape)
        for place, block in chain(*comm.allgather(simulation.blocks())):
            state[place] = block
        return state.ravel() * math.sqrt(problem.box.cell_volume), simulation.record


def post_select(circuits: Circuits, state: np.ndarray) -> tuple[np.ndarray, float]:
    """Run the layer: the unnormalised branch in which the ancilla always reads 0, and the chance that it does not."""
    lost = 0.0
    for mode in circuits.absorbing_modes:
        dilated = Statevector(np.concatenate([state, np.zeros_like(state)])).evolve(circuits.dilation(mode))
        state, absorbed = np.split(dilated.data, 2)
        lost += float(np.vdot(absorbed, absorbed).real)
    return state, lost


def circuit_state(circuits: Circuits) -> tuple[np.ndarray, float]:
    state, lost = Statevector(circuits.preparation()).data, 0.0
    for dt in circuits.intervals:
        state, loss = post_select(circuits, Statevector(state).evolve(circuits.propagator(dt)).data)
        lost += loss
    return state, lost


def convergence(problem: Problem, substeps: Sequence[int], comm: Any) -> list[dict[str, Any]]:
    exact, record = solver_state(problem, comm)
    rows: list[dict[str, Any]] = []
    for count in sorted(substeps):
        state, lost = circuit_state(Circuits(problem, count))
        error, rate = float(np.linalg.norm(state - exact)), None
        if rows and error and rows[-1]["error"]:
            rate = math.log(rows[-1]["error"] / error) / math.log(count / rows[-1]["substeps"])
        rows.append({"substeps": count, "error": error, "rate": rate, "p_lost": lost, "solver_p_lost": record.p_lost})
    return rows
