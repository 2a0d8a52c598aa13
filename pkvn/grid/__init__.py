"""psi on a grid: the DMDA and its splits, the engines that step it, what it costs, and what is read off it."""
