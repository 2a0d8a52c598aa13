"""The step loop, the absorbing layer, what is read off psi, and the error estimate."""
