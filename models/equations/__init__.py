"""Dynamics from text: the parser, its algebra, and the plant around the networks."""
