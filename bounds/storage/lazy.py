"""Arrays that are too large to hold in one piece, and are read a part at a time from where they are."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnsbf.models.arrays import Ints

MOST_EAGER = 1 << 23
"""Values of a barrier up to which it is a plain array. A copy of so many takes 32 MB and no time to speak of."""
PART = 1 << 20
"""Values that are read at a time, at most."""


class LazyArray(ABC):
    """Of float32, and read-only. ``np.asarray`` reads all of it, and so does any index but an array for each axis."""

    dtype = np.dtype(np.float32)
    shape: tuple[int, ...]

    @abstractmethod
    def parts(self) -> Iterator[NDArray[np.float32]]:
        """All values in C order, as flat arrays."""

    @abstractmethod
    def take(self, places: Ints) -> NDArray[np.float32]:
        """The values at a flat array of places in that order."""

    @abstractmethod
    def split(self, shapes: Sequence[tuple[int, ...]]) -> Sequence[LazyArray]:
        """Arrays of these shapes, which hold all the values one after another."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        """Those that are in this process's memory."""
        return 0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        axes = key if isinstance(key, tuple) else (key,)
        if len(axes) != self.ndim or not all(np.asarray(axis).dtype.kind == "i" and np.all(axis >= 0) for axis in axes):
            return np.asarray(self)[key]
        places = np.asarray(np.ravel_multi_index(axes, self.shape))
        return self.take(places.ravel()).reshape(places.shape)[()]

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        values, filled = np.empty(self.size, dtype or self.dtype), 0
        for part in self.parts():
            values[filled : filled + part.size], filled = part, filled + part.size
        return values.reshape(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


def split(values: NDArray[Any], shapes: Sequence[tuple[int, ...]]) -> list[NDArray[Any]]:
    parts = np.split(values.ravel(), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def grouped(labels: Ints) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, and where."""
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return zip(found.tolist(), np.split(order, starts[1:]), strict=False)
