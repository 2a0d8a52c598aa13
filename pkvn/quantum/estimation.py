"""Maximum-likelihood amplitude estimation of a region's probability, from shots of simulated circuits."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from pkvn.models.expression import Node
from pkvn.quantum import gates
from pkvn.quantum.circuits import Circuits

_DROP_AT_95_PERCENT = 1.92  # of the log-likelihood: half the chi-squared quantile


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def region_mask(circuits: Circuits, region: Node) -> np.ndarray:
    box = circuits.box
    return np.broadcast_to(region(np.ix_(*map(box.nodes, range(box.modes)))), box.shape).ravel() > 0


def grover_operator(circuits: Circuits, run: QuantumCircuit, mask: np.ndarray) -> QuantumCircuit:
    """Mark the nodes of the region where nothing was absorbed, then reflect about the run's state."""
    circuit = QuantumCircuit(run.num_qubits)
    survived = dict.fromkeys(range(circuits.qubits + 1, run.num_qubits), 0)
    for cube in _cubes(mask, {}):
        gates.negate_if(circuit, {**cube, **survived})
    circuit.compose(run.inverse(), inplace=True)
    gates.negate_if(circuit, dict.fromkeys(range(run.num_qubits), 0))
    circuit.compose(run, inplace=True)
    return circuit


def _cubes(mask: np.ndarray, fixed: dict[int, int]) -> Iterator[dict[int, int]]:
    """Disjoint bit patterns that cover the mask. A bound on one axis takes at most one for each of its bits."""
    if mask.all():
        yield fixed
    elif mask.any():
        halves, qubit = np.split(mask, 2), len(mask).bit_length() - 2
        if np.array_equal(halves[0], halves[1]):
            yield from _cubes(halves[0], fixed)
        else:
            for bit, half in enumerate(halves):
                yield from _cubes(half, {**fixed, qubit: bit})


def schedule(rounds: int) -> list[int]:
    """The Grover iterations of each circuit: 0, 1, 2, 4, ..."""
    return [0, *(2**k for k in range(rounds - 1))]


def hit_chances(circuits: Circuits, region: Node, powers: Sequence[int]) -> np.ndarray:
    """The chance that a shot lands in the region unabsorbed, after each count of Grover iterations."""
    run, mask = circuits.reversible(), region_mask(circuits, region)
    grover, state, done, chances = grover_operator(circuits, run, mask), Statevector(run), 0, []
    for power in powers:
        for _ in range(power - done):
            state = state.evolve(grover)
        done = power
        chances.append(state.probabilities()[: len(mask)][mask].sum())
    return np.clip(chances, 0, 1)


def most_likely(powers: Sequence[int], hits: np.ndarray, shots: int) -> Estimate:
    """After m iterations a shot hits with chance sin^2((2 m + 1) theta), and the probability is sin^2 theta."""
    turns = 2 * np.array(powers) + 1
    theta = np.linspace(0, np.pi / 2, 40 * int(turns[-1] * np.sqrt(shots)) + 1)
    likelihood = np.zeros_like(theta)
    for turn, hit in zip(turns, hits):
        chance = np.clip(np.sin(turn * theta) ** 2, 1e-16, 1 - 1e-16)
        likelihood += hit * np.log(chance) + (shots - hit) * np.log1p(-chance)
    plausible = theta[likelihood >= likelihood.max() - _DROP_AT_95_PERCENT]
    return Estimate(*(np.sin([theta[likelihood.argmax()], plausible[0], plausible[-1]]) ** 2).tolist())


def experiment(chances: np.ndarray, truth: float, shots: int, repeats: int, seed: int) -> list[dict[str, Any]]:
    """For each depth of the schedule: one estimate, and the errors and coverage over ``repeats`` of them.

    A query is one use of the run's circuit or its inverse; plain sampling gets as many shots as queries.
    """
    random, powers = np.random.default_rng(seed), schedule(len(chances))
    hits = random.binomial(shots, chances, (repeats, len(chances)))
    rows = []
    for used in range(1, len(powers) + 1):
        queries = shots * sum(2 * power + 1 for power in powers[:used])
        values, lows, highs = np.array([most_likely(powers[:used], row[:used], shots) for row in hits]).T
        sampled = random.binomial(queries, chances[0], repeats) / queries
        rows.append(
            {
                "iterations": powers[used - 1],
                "queries": queries,
                "estimate": float(values[0]),
                "low": float(lows[0]),
                "high": float(highs[0]),
                "coverage": float(np.mean((lows <= truth) & (truth <= highs))),
                "median_error": float(np.median(np.abs(values - truth))),
                "sampling_error": float(np.median(np.abs(sampled - truth))),
            }
        )
    return rows
