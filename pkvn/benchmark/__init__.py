"""pkvn beside other solvers."""
