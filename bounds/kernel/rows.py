"""Turn stored probability bounds into the rows of a `Kernel`: one pattern, and a distribution in every row."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.models.errors import InputError

from .kernel import Kernel

_TOLERANCE = 1e-6
"""The most probability that float32's rounding, or the pruning of tiny entries, explains."""


class Entries(NamedTuple):
    """Values at increasing ``keys = source · (regions + 1) + target``."""

    keys: Ints
    values: Floats


def merge_entries(lower: Entries, upper: Entries, size: int) -> tuple[Ints, NDArray[np.int32], Floats, Floats]:
    """Starts, targets and both bounds, on the union of the two patterns and every row's unsafe entry."""
    row_keys = np.arange(size + 1) * (size + 1)
    keys = _union(_union(upper.keys, row_keys[1:] - 1), lower.keys)
    starts = np.searchsorted(keys, row_keys).astype(np.int64)
    targets = (keys - np.repeat(row_keys[:-1], np.diff(starts))).astype(np.int32)
    return starts, targets, _spread(lower, keys), _spread(upper, keys)


def check_rows(kernel: Kernel) -> None:
    """Refuse what rounding and pruning cannot explain."""
    for side, values in (("lower", kernel.lower), ("upper", kernel.upper)):
        if not -_TOLERANCE <= values.min() <= values.max() <= 1 + _TOLERANCE:
            raise InputError(
                f"the {side} bounds run from {values.min():.6g} to {values.max():.6g}: give probabilities from 0 to 1"
            )
    if (crossed := kernel.lower > kernel.upper + _TOLERANCE).any():
        entry = int(crossed.argmax())
        target = "the unsafe set" if kernel.targets[entry] == kernel.size else f"region {kernel.targets[entry] + 1}"
        raise InputError(
            f"the bounds are crossed from region {kernel.sources[entry] + 1} to {target}: the lower one is "
            f"{kernel.lower[entry]:.6g} and the upper one {kernel.upper[entry]:.6g}; make the file again"
        )
    least, most = _sums(kernel, kernel.lower), _sums(kernel, kernel.upper)
    if (infeasible := (least > 1 + _TOLERANCE) | (most < 1 - _TOLERANCE)).any():
        row = int(infeasible.argmax())
        raise InputError(
            f"the row of region {row + 1} is infeasible: its lower bounds sum to {least[row]:.9g} and its upper "
            f"bounds to {most[row]:.9g}, but probabilities sum to 1; make the file again"
        )


def repair_rows(kernel: Kernel) -> Kernel:
    """Widen each row until it surely holds a distribution. Missing mass goes to the unsafe set."""
    lower = np.clip(np.minimum(kernel.lower, kernel.upper), 0.0, 1.0)
    upper = np.clip(np.maximum(kernel.lower, kernel.upper), 0.0, 1.0)
    lengths, unsafe = np.diff(kernel.starts), kernel.starts[1:] - 1
    rounding = (lengths + 2) * EPS
    lower /= np.repeat(np.maximum(_sums(kernel, lower) * (1 + rounding), 1.0), lengths)
    missing = np.maximum(1 - _sums(kernel, upper) * (1 - rounding), 0.0)
    upper[unsafe] = np.minimum(upper[unsafe] + missing, 1.0)
    return dataclasses.replace(kernel, lower=lower, upper=upper)


def _sums(kernel: Kernel, values: Floats) -> Floats:
    return np.add.reduceat(values, kernel.starts[:-1])


def _union(keys: Ints, others: Ints) -> Ints:
    if not keys.size or np.array_equal(keys, others):
        return others
    places = np.searchsorted(keys, others)
    new = keys[np.minimum(places, keys.size - 1)] != others
    return np.insert(keys, places[new], others[new]) if new.any() else keys


def _spread(entries: Entries, keys: Ints) -> Floats:
    if entries.keys.size == keys.size:
        return entries.values
    values = np.zeros(keys.size)
    values[np.searchsorted(keys, entries.keys)] = entries.values
    return values
