"""Checkers of the kinds of barrier that are no longer written. They are frozen, and load only for such a file."""
