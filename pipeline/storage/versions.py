"""The version of each stage's algorithm. It is part of the stage's cache key, and of the keys of later stages.

Raise one whenever its stage's output for the same input can change.
"""

MODEL = 5
COMPARISON = 3
BOUNDS = 8
KERNEL = 2
SYNTHESIS = 11
