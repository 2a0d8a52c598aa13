"""The method on a quantum register. Only this package imports Qiskit, and only for circuits.

A basis state's number is the node's position, in C order, in the grid padded to powers of two: the last
mode holds the lowest bits. Qubit 0 is the lowest bit, as in Qiskit, so a state reshapes to the grid.
"""
