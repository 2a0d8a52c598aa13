"""Starting MPI, PETSc and SLEPc, and failing on all ranks together. Importing it starts nothing."""
