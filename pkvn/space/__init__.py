"""The box, the stencil, and their distribution over ranks."""
