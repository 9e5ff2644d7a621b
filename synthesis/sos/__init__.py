"""Polynomial barriers by sums of squares. `engine.solve` finds one; docs/sos.md states the method."""

from .dynamics import is_polynomial

__all__ = ["is_polynomial"]
