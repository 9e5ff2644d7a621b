"""Piecewise constant barriers on a stored kernel: one engine in each file."""
