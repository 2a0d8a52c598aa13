"""Moving records and psi between the ranks and a run's files."""
