"""A case made concrete, and what it would take: its split, memory and warnings. No MPI."""
