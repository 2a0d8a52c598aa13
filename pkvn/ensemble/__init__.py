"""Ensembles of trajectories, and the moving frame that one of them steers. No MPI."""
