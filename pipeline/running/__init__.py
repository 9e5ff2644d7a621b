"""A problem's way through the stages, alone or in a sweep."""
