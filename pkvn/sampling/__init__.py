"""Answering a case from trajectories, in independent batches whose scatter gives the standard errors."""
