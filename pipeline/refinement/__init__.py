"""The `auto` method: choose grids, run the matrix-free recursion, and refine."""
