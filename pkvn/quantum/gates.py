"""Building blocks from X, R_y and multi-controlled X gates."""

from collections.abc import Iterable, Sequence

import numpy as np
from qiskit import QuantumCircuit

Parities = dict[frozenset[int], float]
"""A polynomial in qubits' bits, as the coefficient of each product of Z = 1 - 2 bit."""


def combination(terms: Iterable[tuple[float, Parities]]) -> Parities:
    total: Parities = {}
    for factor, polynomial in terms:
        for qubits, coefficient in polynomial.items():
            total[qubits] = total.get(qubits, 0.0) + factor * coefficient
    return total


def multiply(left: Parities, right: Parities) -> Parities:
    return combination((c, {a ^ b: d for b, d in right.items()}) for a, c in left.items())


def affine(origin: float, spacing: float, bits: dict[int, int]) -> Parities:
    """``origin + spacing * index``, where ``bits`` maps each qubit of the index to its place."""
    halves = {frozenset([qubit]): -spacing * 2**place / 2 for qubit, place in bits.items()}
    return {frozenset(): origin - sum(halves.values()), **halves}


def tabulated(values: np.ndarray, qubits: Sequence[int]) -> Parities:
    """Any function of a few qubits, lowest first, by its Walsh transform, in Gray-code order."""
    spectrum = np.array(values, dtype=float).reshape([2] * len(qubits))
    for axis in range(len(qubits)):
        zero, one = np.moveaxis(spectrum, axis, 0)
        spectrum = np.stack([zero + one, zero - one], axis) / 2
    codes = (index ^ (index >> 1) for index in range(spectrum.size))
    return {frozenset(q for b, q in enumerate(qubits) if code >> b & 1): float(spectrum.flat[code]) for code in codes}


def rotate(circuit: QuantumCircuit, target: int, angle: Parities) -> None:
    """R_y by an angle that depends on other qubits. A CX on either side of an R_y reverses it."""
    flipping: frozenset[int] = frozenset()
    for qubits, coefficient in angle.items():
        if coefficient:
            for qubit in sorted(flipping ^ qubits):
                circuit.cx(qubit, target)
            circuit.ry(coefficient, target)
            flipping = qubits
    for qubit in sorted(flipping):
        circuit.cx(qubit, target)


def rotate_if(
    circuit: QuantumCircuit,
    target: int,
    controls: dict[int, int],
    angle: Parities,
    always: Parities | None = None,
) -> None:
    """R_y by ``always``, plus ``angle`` where each control qubit has its given bit."""
    rotate(circuit, target, combination([(1.0, always or {}), (0.5, angle)]))
    if any(angle.values()):
        flip_if(circuit, target, controls)
        rotate(circuit, target, combination([(-0.5, angle)]))
        flip_if(circuit, target, controls)


def flip_if(circuit: QuantumCircuit, target: int, controls: dict[int, int]) -> None:
    zeros = [qubit for qubit, bit in controls.items() if not bit]
    if zeros:
        circuit.x(zeros)
    if controls:
        circuit.mcx(list(controls), target)
    else:
        circuit.x(target)
    if zeros:
        circuit.x(zeros)


def negate_if(circuit: QuantumCircuit, bits: dict[int, int]) -> None:
    """Change the sign of the basis states that have these bits."""
    if not bits:
        circuit.global_phase += np.pi
        return
    *others, target = bits
    turn = np.pi / 2 if bits[target] else -np.pi / 2  # takes X to Z, or to -Z
    circuit.ry(turn, target)
    flip_if(circuit, target, {qubit: bits[qubit] for qubit in others})
    circuit.ry(-turn, target)


def count(circuit: QuantumCircuit, qubits: Sequence[int], up: bool = True, control: Sequence[int] = ()) -> None:
    """Add or subtract one, cyclically, on a register given lowest qubit first."""
    places = range(len(qubits))
    for place in reversed(places) if up else places:
        flip_if(circuit, qubits[place], dict.fromkeys([*control, *qubits[:place]], 1))
