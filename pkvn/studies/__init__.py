"""Questions that take several runs, or an independent reference."""
