"""A flat variable that stays in its NetCDF file."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.arrays import Ints

from . import lazy, netcdf
from .netcdf_access import opened

CHUNK = 1 << 17
"""Values that are compressed together. Longer runs pack no better, and make a sample dearer."""


class OpenFile:
    """Open as long as anything refers to it, so it can be read even after its name is removed or given to another."""

    def __init__(self, path: Path) -> None:
        self.path, cleanup = path, ExitStack()
        with netcdf.guarded(path):
            self.dataset = cleanup.enter_context(opened(path, "r"))
            self.dataset.set_auto_maskandscale(False)
        weakref.finalize(self, _close, cleanup, path)


def _close(cleanup: ExitStack, path: Path) -> None:
    with netcdf.guarded(path):
        cleanup.close()


class LazyVariable(lazy.LazyArray):
    """The values of a flat float32 variable from ``start`` on, in this shape."""

    def __init__(self, file: OpenFile, name: str, shape: tuple[int, ...], start: int = 0) -> None:
        self._file, self._name, self.shape, self._start = file, name, shape, start

    def _read(self, first: int, stop: int) -> NDArray[np.float32]:
        with netcdf.guarded(self._file.path):
            return np.asarray(self._file.dataset[self._name][self._start + first : self._start + stop], self.dtype)

    def parts(self) -> Iterator[NDArray[np.float32]]:
        return (self._read(first, min(first + lazy.PART, self.size)) for first in range(0, self.size, lazy.PART))

    def take(self, places: Ints) -> NDArray[np.float32]:
        values = np.empty(places.size, self.dtype)
        for _, own in lazy.grouped((places + self._start) // CHUNK):
            first, last = int(places[own].min()), int(places[own].max())
            values[own] = self._read(first, last + 1)[places[own] - first]
        return values

    def split(self, shapes: Sequence[tuple[int, ...]]) -> list[LazyVariable]:
        starts = accumulate(map(math.prod, shapes), initial=self._start)
        return [LazyVariable(self._file, self._name, *own) for own in zip(shapes, starts, strict=False)]
