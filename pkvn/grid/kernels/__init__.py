"""Vector loops, generated for one model and compiled by LLVM. They take plain arrays; no MPI."""
