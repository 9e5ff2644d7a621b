"""The cache, and the user's output files."""
