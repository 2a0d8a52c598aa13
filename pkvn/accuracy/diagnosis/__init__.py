"""Whether a run answers the question that was asked, and if not, the one change that would help. No MPI."""
