"""Checking an installation. It needs only the standard library to start."""
