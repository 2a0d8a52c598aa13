"""The files of a run: their format, and reading and writing them from one process. No MPI."""
