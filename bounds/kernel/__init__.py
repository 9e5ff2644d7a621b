"""Stage 2: bounds on the transition kernel, and their file."""
