"""Choosing a frame, a box, points, an order, a layer, a step and an engine for an accuracy. No MPI."""
