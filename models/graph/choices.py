"""The functions that jump. Each maps ``given[argument, ...]`` to one value, which is NaN where it is undefined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats


class Choice(NamedTuple):
    function: Callable[[Floats], Any]
    arguments: int  # at least so many, if `open_ended`
    open_ended: bool = False


def _strict(function: Callable[[Floats], Any]) -> Callable[[Floats], Floats]:
    return lambda given: np.where(np.isnan(given).any(axis=0), np.nan, function(given))


def _quotient(given: Floats) -> Floats:
    """``⌊a / b⌋`` of the exact ratio."""
    return np.where(given[1] == 0, np.nan, np.floor_divide(given[0], given[1]))


def _select(given: Floats) -> Floats:
    """The first argument, rounded, numbers one of the others from 0. Those not taken may be undefined."""
    index = np.rint(given[0])
    valid = (index >= 0) & (index < len(given) - 1)
    taken = np.take_along_axis(given, np.where(valid, index + 1, 0).astype(np.int64)[None], axis=0)[0]
    return np.where(valid, taken, np.nan)


CHOICES = {
    "greater": Choice(_strict(lambda given: given[0] > given[1]), 2),
    "greater_equal": Choice(_strict(lambda given: given[0] >= given[1]), 2),
    "quotient": Choice(_quotient, 2),
    "round": Choice(lambda given: np.rint(given[0]), 1),
    "argmax": Choice(_strict(lambda given: given.argmax(axis=0)), 1, open_ended=True),
    "select": Choice(_select, 2, open_ended=True),
}
# The codes in stored graphs run down from those of affine nodes and products: only append.
JUMP_CODES = {name: -3 - position for position, name in enumerate(CHOICES)}
