"""Checks barriers that are multilinear in each cell. docs/method.md has the proof."""
