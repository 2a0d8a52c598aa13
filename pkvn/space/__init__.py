"""The box, its derivative, its fit and the weights of regions. No MPI."""
