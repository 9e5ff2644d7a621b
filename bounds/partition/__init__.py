"""Grids, and partitions into boxes."""
