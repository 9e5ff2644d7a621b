"""Read a state dict that `torch.save` wrote, in its zip format or the one before, with numpy alone."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model_files import check_bytes
from .pickles import Record, lengths, read_pickle

_MAGIC = 0x1950A86A20F9469CFC6C
_KINDS = {"Float": "<f4", "Double": "<f8", "Half": "<f2", "Long": "<i8", "Int": "<i4", "Bool": "|b1", "Byte": "|u1"}


def read_entry(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the entry's stated size is decompressed, which only these two methods can promise."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or entry.flag_bits & 1:
        raise ValueError(f"{name} is encrypted, or compressed by another method than deflate")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)


def read_tensors(data: bytes, path: Path) -> dict[str, NDArray[Any]]:
    """Views of the file's numbers. ``path`` names the file in errors."""
    tensors, storage = _zipped(data, path) if data.startswith(b"PK") else _streamed(data)
    return {name: _view(tensor, storage) for name, tensor in tensors.items()}


def _zipped(data: bytes, path: Path) -> tuple[dict[str, Record], Callable[[str], Any]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_bytes(path, sum(entry.file_size for entry in archive.infolist()))
    folder = archive.namelist()[0].partition("/")[0]
    if f"{folder}/byteorder" in archive.namelist() and read_entry(archive, f"{folder}/byteorder") != b"little":
        raise ValueError("its weights are big-endian")
    tensors = _state_dict(read_pickle(read_entry(archive, f"{folder}/data.pkl")))
    return tensors, cache(lambda key: read_entry(archive, f"{folder}/data/{key}"))


def _streamed(data: bytes) -> tuple[dict[str, Record], Callable[[str], Any]]:
    """Five pickles, and then each storage after its number of entries."""
    stream = io.BytesIO(data)
    magic, _, system, content, keys = (read_pickle(stream) for _ in range(5))
    if magic != _MAGIC or system["little_endian"] is not True:
        raise ValueError("its weights are not a little-endian torch file")
    tensors, storages, place = _state_dict(content), {}, stream.tell()
    kinds = dict(map(_storage, tensors.values()))
    for key in map(str.__str__, keys):
        size = int.from_bytes(data[place : place + 8], "little") * kinds[key].itemsize
        storages[key], place = memoryview(data)[place + 8 : place + 8 + size], place + 8 + size
    return tensors, storages.__getitem__


def _state_dict(content: Any) -> dict[str, Record]:
    tensors = content.items if isinstance(content, Record) else content
    if not all(isinstance(k, str) and t.name == "torch._utils._rebuild_tensor_v2" for k, t in tensors.items()):
        raise ValueError("its weights hold something other than plain tensors")
    return dict(tensors)


def _storage(tensor: Any) -> tuple[str, np.dtype[Any]]:
    _, kind, key, _, _, *view = tensor.arguments[0].arguments[0]
    short = kind.name.rpartition(".")[2].removesuffix("Storage")
    if short not in _KINDS or any(view) or not isinstance(key, str):
        raise ValueError(f"its weights are held in a {kind.name} that cannot be read")
    return key, np.dtype(_KINDS[short])


def _view(tensor: Any, storage: Callable[[str], Any]) -> NDArray[Any]:
    key, kind = _storage(tensor)
    _, offset, shape, strides, _, _, *flags = tensor.arguments
    data, (start,) = storage(key), lengths([offset])
    # In Python's integers: numpy's own test of the last entry could overflow.
    last = start + sum((length - 1) * step for length, step in zip(lengths(shape), lengths(strides), strict=True))
    if any(flags) or (0 not in shape and max(math.prod(shape), last + 1) * kind.itemsize > len(data)):
        raise ValueError("a tensor is not as its storage holds it")
    return np.ndarray(shape, kind, data, start * kind.itemsize, [step * kind.itemsize for step in strides])
