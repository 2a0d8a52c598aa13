"""Jemcov and Morris's paper: its computations, its figures, and a verdict on each number."""
