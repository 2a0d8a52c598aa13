"""Checking an installation. It imports only the standard library, and probes the rest in a child process."""
