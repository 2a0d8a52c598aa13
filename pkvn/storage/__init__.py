"""The files of a run: their format, writing them from all ranks, and reading them without MPI."""
