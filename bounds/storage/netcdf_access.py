"""Open a file with the netCDF library, which is kept away from unusual names and from file locks.

The library reads a backslash as a separator, and on Windows fails in folders with letters outside ASCII. It fails
where the file system has no locks. It reports all of these, and a full disk, as "permission denied" or "HDF error".
"""

from __future__ import annotations

import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from nnsbf.models.errors import InputError, ResourceError

Mode = Literal["r", "w"]

_PLAIN = re.compile(r"[\w ./:~+-]+", re.ASCII)
_LOCKING = "HDF5_USE_FILE_LOCKING"
_loaded_by_us = False


def require_no_writer(path: str | Path) -> None:
    """A file that is being written may hold some of its old content and some of the new."""
    if _lock_error(path) == errno.EWOULDBLOCK:
        raise InputError("another program has the file open for writing: close it there, or wait until it is done")


@contextmanager
def opened(path: Path, mode: Mode) -> Iterator[Any]:
    """A ``netCDF4.Dataset`` on an existing file. Its data is never all in memory."""
    with _plain_name(path.absolute(), mode) as name:
        try:
            dataset = _open_without_locks(name, mode)
        except OSError:
            if _lock_error(path) is None or not _library_locks():
                raise
            raise ResourceError(
                f"the file system of {path.parent} has no file locks, and netCDF4 was loaded before nnsbf could turn "
                f"them off: set {_LOCKING}=FALSE before Python starts"
            ) from None
        with dataset:
            yield dataset


def _library_locks() -> bool:
    return not _loaded_by_us and os.environ.get(_LOCKING) not in ("FALSE", "0")


def _open_without_locks(name: Path, mode: Mode) -> Any:
    """We need no locks, as a file gets its name only when it is whole. HDF5 reads the variable when it starts."""
    global _loaded_by_us
    _loaded_by_us |= "netCDF4" not in sys.modules
    before = os.environ.get(_LOCKING)
    os.environ[_LOCKING] = "FALSE"
    try:
        import netCDF4

        return netCDF4.Dataset(str(name), mode)
    finally:
        if before is None:
            del os.environ[_LOCKING]
        else:
            os.environ[_LOCKING] = before


def _lock_error(path: str | Path) -> int | None:
    """Why the file cannot be locked for reading, if it cannot. A program that writes it with HDF5 holds a lock."""
    if sys.platform == "win32":  # there a lock stops any reading, so the file has been refused already
        return None
    import fcntl

    with open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno
    return None


@contextmanager
def _plain_name(path: Path, mode: Mode) -> Iterator[Path]:
    """The file's own name if the library takes it; else a link to it, or where there are no links a copy."""
    if _PLAIN.fullmatch(path.as_posix()):
        yield path
        return
    alias = _scratch_folder(path) / "data.nc"
    try:
        with suppress(OSError):
            alias.symlink_to(path)
        copied = not alias.is_symlink()
        if copied and mode == "r":
            shutil.copyfile(path, alias)
        yield alias
        if copied and mode == "w":
            shutil.copyfile(alias, path)
    finally:
        shutil.rmtree(alias.parent, ignore_errors=True)


def _scratch_folder(path: Path) -> Path:
    """A new private folder with a plain name. On Windows the usual place has the user's name in it."""
    for place in (tempfile.gettempdir(), os.environ.get("PROGRAMDATA", "/tmp")):
        folder = Path(place, f"nnsbf-{os.urandom(8).hex()}").absolute()
        if _PLAIN.fullmatch(folder.as_posix()):
            with suppress(OSError):
                folder.mkdir(mode=0o700)
                return folder
    raise ResourceError(
        f"the netCDF library cannot take the name {path}, nor that of the temporary folder: set TMPDIR to a writable "
        "folder whose name has only ASCII letters and digits"
    )
