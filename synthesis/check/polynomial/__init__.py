"""The check of a polynomial barrier, in exact arithmetic."""
