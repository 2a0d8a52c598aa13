"""Reading the density out of the series."""
