"""Stage 1: affine bounds on the dynamics, and their file."""
