"""Whether psi is right: choosing a resolution, monitoring the error, and warnings with their advice."""
