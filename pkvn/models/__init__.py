"""Velocity fields and initial densities. No MPI and no files."""
