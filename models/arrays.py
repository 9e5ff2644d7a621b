"""Array types, rounding constants and content hashes, shared by every layer."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Arrays = Mapping[str, NDArray[Any]]
"""Named arrays: the form in which an object is hashed and stored."""

EPS = 2.0**-52
"""Twice the unit roundoff: a sum of m products is off by less than ``m * EPS`` times the sum of its sizes."""
TINY = 1e-300
"""Added to a margin to cover underflow."""


def finite_array(values: ArrayLike, name: str, ndim: int, also: float = 0.0) -> Floats:
    """A read-only float64 copy of user input; a number passes as a vector of length one. ``also`` is allowed too."""
    kind = "a list of numbers" if ndim == 1 else "a list of rows of equal length"
    try:
        array = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not numeric: give {kind}") from None
    if array.ndim != ndim or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}: give {kind}")
    if not (np.isfinite(array) | (array == also)).all():
        raise InputError(f"{name} holds NaN or infinity: give finite numbers{f', or {also}' if also else ''}")
    array.flags.writeable = False
    return array


def digest(*parts: object) -> str:
    """SHA-256 of arrays, bytes, plain values, and sequences and mappings of these."""
    state = hashlib.sha256()

    def feed(part: object) -> None:
        if isinstance(part, np.ndarray):
            state.update(f"array {part.dtype.str} {part.shape};".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, bytes):
            state.update(f"bytes {len(part)};".encode() + part)
        elif isinstance(part, Mapping):
            feed(sorted(part.items(), key=lambda item: item[0]))
        elif isinstance(part, list | tuple):
            state.update(f"list {len(part)};".encode())
            for item in part:
                feed(item)
        else:
            state.update(f"{part!r};".encode())

    feed(parts)
    return state.hexdigest()


def nest(prefix: str, arrays: Arrays) -> dict[str, NDArray[Any]]:
    """The arrays under the names ``prefix/name``."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def section(prefix: str, arrays: Arrays) -> dict[str, NDArray[Any]]:
    """The inverse of `nest`; empty where nothing is stored under the prefix."""
    start = prefix + "/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}
