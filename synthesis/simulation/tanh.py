"""tanh in vector instructions, to a few units in the last place of float64."""

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.arrays import Floats

_SATURATED = 20.0  # from here on, tanh rounds to 1


@compiled
def tanh(given: Floats, result: Floats) -> None:
    """Lambert's continued fraction at an eighth of the argument, as p / q, and the doubling formula three times."""
    for index in range(given.size):
        x = given[index]
        y = (_SATURATED if x > _SATURATED else -_SATURATED if x < -_SATURATED else x) / 8
        square = y * y
        p = y * (135135 + square * (17325 + square * (378 + square)))
        q = 135135 + square * (62370 + square * (3150 + square * 28))
        for _ in range(3):
            p, q = 2 * p * q, p * p + q * q
        ratio = p / q
        result[index] = 1.0 if ratio > 1 or x >= _SATURATED else -1.0 if ratio < -1 or x <= -_SATURATED else ratio
