"""Value iteration on lattices, with a root of the value function that is multilinear in each cell."""
