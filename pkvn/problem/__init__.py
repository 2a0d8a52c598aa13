"""A case made concrete: its field, start, frame, box and clock, and the sizing of that box. No MPI."""
