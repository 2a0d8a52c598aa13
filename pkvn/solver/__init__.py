"""A step as a list of operators on psi, and the interface of the basis that holds psi."""
