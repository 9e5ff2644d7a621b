"""Open, read and write NetCDF files, whoever made them. A fault in a file becomes an `InputError` that names it."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.models.errors import InputError, ResourceError
from nnsbf.models.files import file_head

from .damage import check_heaps, classic_size
from .netcdf_access import opened, require_no_writer

FORMAT_VERSION = 1

Dataset = Any
"""A ``netCDF4.Dataset``. The library is imported only when a file is opened."""

_LOCK = threading.RLock()  # the C library is not thread-safe
_PROBE_BYTES = 1 << 24  # more than the library sets aside in a file without writing it, as a rule
# What netCDF4 raises for a damaged structure, name, attribute or chunk.
_LIBRARY_ERRORS = (OSError, RuntimeError, AttributeError, LookupError, ValueError, TypeError, OverflowError)


@contextmanager
def writing(path: str | Path) -> Iterator[Dataset]:
    """A new dataset with our ``format_version``. It appears at ``path`` only when it is complete."""
    with atomic_path(path) as temporary, _LOCK:
        try:
            with opened(temporary, "w") as dataset:
                dataset.format_version = FORMAT_VERSION
                yield dataset
        except (RuntimeError, PermissionError) as error:
            # The library hides the cause. If the disk is at fault, writing to it ourselves gets the system's error.
            with open(temporary, "ab") as file:
                file.write(bytes(_PROBE_BYTES))
            raise ResourceError(
                f"the netCDF library could not write {path} ({error}): check that the disk has room, or write elsewhere"
            ) from None


@contextmanager
def reading(path: str | Path, newest: int = FORMAT_VERSION) -> Iterator[Dataset]:
    """A local file of a format version up to ``newest``. An `InputError` from the block gets the file's name."""
    with guarded(path):
        if os.path.isfile(path) and os.access(path, os.R_OK):  # else `file_head` names the fault
            require_no_writer(path)
        head = file_head(path)
        if not head.startswith((b"CDF", b"\x89HDF")):
            raise InputError(f"{path} is not a NetCDF file: check the path, or copy the file again")
        check_heaps(path)
        with opened(Path(path), "r") as dataset:
            if head.startswith(b"CDF") and os.path.getsize(path) < classic_size(dataset):
                raise InputError("the file is cut short: copy it again")
            check_version(dataset, newest)
            yield dataset


@contextmanager
def guarded(path: str | Path) -> Iterator[None]:
    """For calls that read a file: one thread at a time, and a fault gets the file's name."""
    try:
        with _LOCK:
            yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except _LIBRARY_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} is cut short or damaged ({cause}): copy or make it again") from None


def check_version(dataset: Dataset, newest: int = FORMAT_VERSION) -> None:
    """Another tool's file has no version, and passes."""
    version = str(attribute(dataset, "format_version", FORMAT_VERSION))
    if version.removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"the file has format version {version[:20]}, but this nnsbf reads version {newest}: "
            "upgrade nnsbf to read a newer format"
        )


def attribute(dataset: Dataset, name: str, default: object = "") -> Any:
    return dataset.getncattr(name) if name in dataset.ncattrs() else default
