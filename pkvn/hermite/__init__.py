"""psi as a series of Hermite functions of bounded total degree, in a moving frame. docs/hermite.md has the method."""
