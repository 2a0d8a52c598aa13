"""Figures, drawn without a display. Nothing that runs a case imports this package."""
