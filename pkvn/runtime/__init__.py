"""This process and its node: MPI and PETSc, the launcher, memory and signals. Importing it starts no MPI."""
