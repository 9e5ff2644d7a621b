"""Find the faults in a data file that its library would miss, report obscurely or hang on."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nnsbf.models.errors import InputError

_HEAP = b"GCOL\x01\0\0\0"
_BLOCK = 1 << 20


def check_heaps(path: str | Path) -> None:
    """Walk each HDF5 global heap. The library loops for ever over one whose object sizes do not add up."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for start in _heaps(file):
            position, end = start + 16, start + int.from_bytes(content[start + 8 : start + 16], "little")
            while position + 16 <= end:
                size = int.from_bytes(content[position + 8 : position + 16], "little")
                is_free_space = content[position : position + 2] == b"\0\0"
                step = size if is_free_space else 16 + size + -size % 8
                if not step or not position + step <= end <= len(content):
                    raise InputError("the file is cut short or damaged (a broken heap): copy or make it again")
                position += step


def _heaps(file: BinaryIO) -> Iterator[int]:
    """Found a block at a time: searching the mapped file would make all of it count as this process's memory."""
    block, offset = b"", 0
    while more := file.read(_BLOCK):
        tail = block[1 - len(_HEAP) :]
        block, offset, found = tail + more, offset + len(block) - len(tail), -1
        while (found := block.find(_HEAP, found + 1)) >= 0:
            yield offset + found


def classic_size(dataset: Any) -> int:
    """The least size of a whole NetCDF-3 file. The library reads the missing end of a cut one as zeros."""
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def counted(value: Any) -> int:
        size = len(value.encode(errors="replace")) if isinstance(value, str) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(holder: Any) -> int:
        pairs = ((name, holder.getncattr(name, encoding="ascii")) for name in holder.ncattrs())
        return 4 + count + sum(counted(name) + 4 + counted(_one_byte_each(value)) for name, value in pairs)

    size = 12 + 3 * count + attributes(dataset) + sum(counted(name) + count for name in dataset.dimensions)
    data = [math.prod(variable.shape) * variable.dtype.itemsize for variable in dataset.variables.values()]
    for name, variable in dataset.variables.items():
        size += counted(name) + count * (variable.ndim + 2) + attributes(variable) + 4 + offset
    return size + sum(data) + sum(-length % 4 for length in data[:-1])


def _one_byte_each(value: Any) -> Any:
    return " " * len(value) if isinstance(value, str) else value
