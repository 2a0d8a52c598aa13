"""This process and its node: the launcher, memory and signals. Safe to import before NumPy; no MPI."""
