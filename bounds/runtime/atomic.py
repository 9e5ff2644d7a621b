"""Write a file so that its final name only ever holds the old content or all of the new."""

from __future__ import annotations

import errno
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nnsbf.models.errors import InputError, NnsbfError, ResourceError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_IN_USE = (5, 32)  # what Windows says when a file that is open is to be replaced
_TEMPORARY = re.compile(r"\..+\.[0-9a-f]{16}\.tmp")
_ABANDONED_SECONDS = 3600


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """An empty file beside ``path`` to write to. It takes the name ``path`` once the block ends without an error."""
    try:
        final = Path(os.path.realpath(path))
    except ValueError:
        raise InputError(f"{str(path)!r} is not a file name: give another") from None
    temporary = final.parent / f".{final.name[:32]}.{os.urandom(8).hex()}.tmp"
    try:
        if final.exists() and not final.is_file():
            raise InputError(f"{path} is a folder or a device: give the name of a file")
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, final)
    except OSError as error:
        raise _explain(error, Path(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_abandoned(folder: Path) -> None:
    """Delete the files of `atomic_path` that a killed process left. A recent one may be another process's, at work."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _TEMPORARY.fullmatch(path.name) and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


def require_writable(folder: Path) -> None:
    """Make the folder, and raise the system's error unless a file can be made in it.

    It tries once. On Windows ``tempfile`` takes a refusal for a clash of names, and can go on trying for hours.
    """
    folder.mkdir(parents=True, exist_ok=True)
    probe = folder / f".{os.urandom(8).hex()}.tmp"
    probe.touch(exist_ok=False)
    probe.unlink()


def _explain(error: OSError, path: Path) -> NnsbfError:
    if error.errno in _FULL:
        return ResourceError(f"the disk has no room for {path}: free some space, or write elsewhere")
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return InputError(f"the folder of {path} does not exist: create it, or write elsewhere")
    if getattr(error, "winerror", None) in _IN_USE:
        return InputError(f"{path} is read-only, or another program has it open: close it there, or write elsewhere")
    kind = ResourceError if error.errno in (errno.EIO, errno.EMFILE, errno.ENOMEM) else InputError
    return kind(f"{path} cannot be written ({error.strerror or error}): check the folder, or write elsewhere")
