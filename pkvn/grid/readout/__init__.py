"""What is read off a grid: integrals, marginals, samples and spectra."""
