"""A case as circuits: Grover-Rudolph preparation, the product-formula propagator, and the layer's dilation."""

from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, qasm3, transpile

from pkvn.problem.definition import Problem
from pkvn.quantum import gates
from pkvn.quantum.eligibility import check_circuit, product_gaussian, quadratic_field
from pkvn.quantum.export import ancilla_angles
from pkvn.quantum.resources import counter_size, register_sizes


class PairSet(NamedTuple):
    """The disjoint pairs (i, i + 2^bit) along a mode whose lower node has that bit clear, or set (odd)."""

    mode: int
    bit: int
    odd: bool


class Circuits:
    def __init__(self, problem: Problem, substeps: int = 1) -> None:
        check_circuit(problem)
        self.problem, self.box, self.substeps = problem, problem.box, substeps
        sizes = register_sizes(self.box)
        self.qubits = sum(sizes)
        """Those of the grid. The layer's ancilla is the next one."""
        self.registers = [list(range(sum(sizes[j + 1 :]), sum(sizes[j:]))) for j in range(len(sizes))]
        self._field = quadratic_field(problem)
        self._propagators: dict[float, QuantumCircuit] = {}

    def preparation(self) -> QuantumCircuit:
        """Each qubit, highest first, splits the probability that those above it have left to its interval."""
        circuit, start = QuantumCircuit(self.qubits, name="prepare"), product_gaussian(self.problem)
        for mode, register in enumerate(self.registers):
            exponents = ((self.box.nodes(mode) - start.mean[mode]) / start.sigma[mode]) ** 2 / 2
            masses = np.exp(exponents.min() - exponents)
            for place in reversed(range(len(register))):
                lower, upper = np.sqrt(masses.reshape(-1, 2, 2**place).sum(axis=2)).T
                angles = gates.tabulated(2 * np.arctan2(upper, lower), register[place + 1 :])
                gates.rotate(circuit, register[place], angles)
        return circuit

    def propagator(self, dt: float) -> QuantumCircuit:
        """exp(L dt) by ``substeps`` symmetric (Strang) products over the pair sets: second order."""
        dt = float(f"{dt:.13g}")  # differences of the step times vary in their last bits
        if dt not in self._propagators:
            circuit = self._propagators[dt] = QuantumCircuit(self.qubits, name=f"propagate{len(self._propagators)}")
            sets = [
                PairSet(mode, bit, odd)
                for mode in range(self.box.modes)
                for bit in range(self.box.reach)
                for odd in (False, True)
            ]
            for pairs, repeats in groupby((sets + sets[::-1]) * self.substeps):
                self._rotate_pairs(circuit, pairs, len(list(repeats)) * dt / (2 * self.substeps))
        return self._propagators[dt]

    def dilation(self, mode: int) -> QuantumCircuit:
        """One axis's factor of the layer: |i>|0> -> |i>(sqrt(w)|0> + sqrt(1 - w)|1>)."""
        circuit, register = QuantumCircuit(self.qubits + 1, name=f"layer{mode}"), self.registers[mode]
        angles, low = ancilla_angles(self.box.node_weights(mode)), max(int(self.box.layers[mode]) - 1, 0).bit_length()
        # The layer lies within the first and the last 2^low nodes, where the higher bits all agree.
        for bit, block in enumerate((angles[: 2**low], angles[-(2**low) :])):
            gates.rotate_if(
                circuit,
                self.qubits,
                dict.fromkeys(register[low:], bit),
                gates.tabulated(block, register[:low]),
            )
        return circuit

    def layer(self) -> QuantumCircuit:
        """All axes on one ancilla, measured and reset after each. psi survives if every bit reads 0."""
        circuit = QuantumCircuit(self.qubits + 1, self.box.modes)
        for mode in self.absorbing_modes:
            circuit.compose(self.dilation(mode), inplace=True)
            circuit.measure(self.qubits, mode)
            circuit.reset(self.qubits)
        return circuit

    @property
    def absorbing_modes(self) -> range:
        return range(self.box.modes if self.box.absorbs else 0)

    @property
    def intervals(self) -> list[float]:
        return list(np.diff(self.problem.clock.times()))

    def reversible(self) -> QuantumCircuit:
        """The whole run with no measurement. A counter after the ancilla is 0 exactly where psi survived.

        The ancilla is never reset. Whenever it is 1 the counter goes up, and the counter is too long to wrap.
        """
        counter = [self.qubits + 1 + place for place in range(counter_size(self.problem))]
        circuit = QuantumCircuit(self.qubits + bool(counter) + len(counter))
        circuit.compose(self.preparation(), inplace=True)
        for dt in self.intervals:
            circuit.compose(self.propagator(dt), inplace=True)
            for mode in self.absorbing_modes:
                circuit.compose(self.dilation(mode), inplace=True)
                gates.count(circuit, counter, control=[self.qubits])
        return circuit

    def qasm(self) -> str:
        """The whole run in OpenQASM 3. Bit ``step * N + mode`` is that axis's ancilla reading in that step."""
        modes, defined = self.absorbing_modes, {}

        def gate(part: QuantumCircuit) -> Any:
            if part.name not in defined:
                defined[part.name] = elementary(part).to_gate()
            return defined[part.name]

        circuit = QuantumCircuit(self.qubits + bool(modes), len(modes) * len(self.intervals))
        dilations = [gate(self.dilation(mode)) for mode in modes]
        circuit.append(gate(self.preparation()), range(self.qubits))
        for step, dt in enumerate(self.intervals):
            circuit.append(gate(self.propagator(dt)), range(self.qubits))
            for mode in modes:
                circuit.append(dilations[mode], circuit.qubits)
                circuit.measure(self.qubits, step * len(modes) + mode)
                circuit.reset(self.qubits)
        return str(qasm3.dumps(circuit))

    def costs(self) -> dict[str, dict[str, int]]:
        parts = {
            "preparation": self.preparation(),
            "propagator": self.propagator(self.problem.clock.step),
            "layer": self.layer(),
        }
        parts["step"] = parts["layer"].compose(parts["propagator"], front=True)
        built = {name: elementary(part) for name, part in parts.items()}
        return {
            name: {"gates": c.size(), "cx": c.count_ops().get("cx", 0), "depth": c.depth()} for name, c in built.items()
        }

    def _rotate_pairs(self, circuit: QuantumCircuit, pairs: PairSet, dt: float) -> None:
        """On a pair, L is c [[0, -1], [1, 0]] with c = w_k (f(i) + f(i + k)) / 2, so exp(L dt) is R_y(2 c dt)."""
        mode, bit, odd = pairs
        register, offset = self.registers[mode], 2**bit
        scale = dt * float(self.box.weights(pairs.mode)[offset - 1]) / self.box.spacing[mode]
        lower, upper = (self._velocity(pairs, (odd + end) * offset) for end in (0, 1))
        angle = gates.combination([(scale, lower), (scale, upper)])
        if not odd:
            gates.rotate(circuit, register[bit], angle)
            return
        # Shifted down by the offset, odd pairs differ in one bit too. The last of them wraps round the box.
        wrapped = self._velocity(pairs, 2 * offset - self.box.shape[mode])
        correction = gates.combination([(scale, wrapped), (-scale, upper)])
        gates.count(circuit, register[bit:], up=False)
        gates.rotate_if(circuit, register[bit], dict.fromkeys(register[bit + 1 :], 1), correction, angle)
        gates.count(circuit, register[bit:])

    def _velocity(self, pairs: PairSet, shift: int) -> gates.Parities:
        """f along the pairs' mode, ``shift`` nodes past the index whose paired bit is 0."""
        coordinates = []
        for mode, register in enumerate(self.registers):
            own, spacing = mode == pairs.mode, float(self.box.spacing[mode])
            bits = {qubit: place for place, qubit in enumerate(register) if not (own and place == pairs.bit)}
            coordinates.append(gates.affine(self.box.bounds[mode, 0] + own * shift * spacing, spacing, bits))
        one: gates.Parities = {frozenset(): 1.0}
        return gates.combination(
            (coefficient, reduce(gates.multiply, [coordinates[mode] for mode in modes], one))
            for modes, coefficient in self._field[pairs.mode].items()
        )


def elementary(circuit: QuantumCircuit) -> QuantumCircuit:
    """In CX and one-qubit gates, with all-to-all connectivity and no extra qubits."""
    basis = ["cx", "ry", "rz", "x", "h", "p", "t", "tdg"]
    return transpile(circuit, basis_gates=basis, optimization_level=0, qubits_initially_zero=False, seed_transpiler=0)
