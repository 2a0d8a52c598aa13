"""A whole run: its folder, capacity, resuming, the cadence of output and the summary."""
