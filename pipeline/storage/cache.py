"""A folder of results, found by the content of what they depend on.

An entry is one file, ``kind-key-checksum.suffix``, that appears by a single rename and never changes. It is used
only if its bytes still have that checksum. So a kill, a full disk, damage or a second process can cost time, but
cannot give a wrong result; and no fault of the cache stops a run.
"""

from __future__ import annotations

import hashlib
import logging
import os
import re
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nnsbf.models.arrays import Arrays, digest
from nnsbf.models.errors import InputError, NnsbfError, ResourceError, require_type

Stored = TypeVar("Stored")

DEFAULT_LIMIT_GB = 5.0
_ENTRY = re.compile(r"(?P<kind>[a-z]+)-(?P<key>[0-9a-f]{40})-(?P<checksum>[0-9a-f]{32})\.(nc|npz)")
_LEFTOVER = re.compile(r".*partial-[0-9a-f]{32}.*")
_LEFTOVER_SECONDS = 3600
_RESUME_AFTER = 1.0  # seconds; a shorter stage is cheaper to repeat than to store in chunks
_log = logging.getLogger("nnsbf")


@dataclass(frozen=True)
class Entry:
    path: Path
    kind: str
    size: int
    used: float


class Cache:
    """In ``folder``, else ``NNSBF_CACHE_DIR``, else the user's cache folder.

    Past ``limit_gb`` (else ``NNSBF_CACHE_LIMIT_GB``, else 5), the entries used longest ago go.
    """

    def __init__(self, folder: str | Path | None = None, limit_gb: float | None = None) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
        self.folder = Path(folder or os.environ.get("NNSBF_CACHE_DIR") or Path(home, "nnsbf"))
        given = os.environ.get("NNSBF_CACHE_LIMIT_GB", DEFAULT_LIMIT_GB) if limit_gb is None else limit_gb
        self.limit = -1.0
        with suppress(ValueError):
            self.limit = float(given) * 1e9
        if not self.limit >= 0:
            raise InputError(f"the cache limit (NNSBF_CACHE_LIMIT_GB) is {given!r}: give a number of gigabytes")
        self._warned = False

    def entries(self) -> list[Entry]:
        """The cache's entries, with those used longest ago first."""
        found = []
        for name in self._names():
            if match := _ENTRY.fullmatch(name):
                with suppress(OSError):
                    status = (self.folder / name).stat()
                    found.append(Entry(self.folder / name, match["kind"], status.st_size, status.st_mtime))
        return sorted(found, key=lambda entry: entry.used)

    def prune(self, limit: float | None = None) -> list[Entry]:
        """Remove entries until the rest fit in ``limit`` bytes, and return them. Other files are left alone."""
        entries, removed = self.entries(), []
        excess = sum(entry.size for entry in entries) - (self.limit if limit is None else limit)
        for entry in entries:
            if excess > 0 or limit == 0:
                with suppress(OSError):
                    entry.path.unlink()
                    removed.append(entry)
                    excess -= entry.size
        for name in filter(_LEFTOVER.fullmatch, self._names()):
            with suppress(OSError):
                if time.time() - (self.folder / name).stat().st_mtime > _LEFTOVER_SECONDS:
                    (self.folder / name).unlink()
        return removed

    def _names(self) -> list[str]:
        try:
            return os.listdir(self.folder)
        except OSError:
            return []

    def _find(self, kind: str, key: str) -> list[Path]:
        start = f"{kind}-{key[:40]}-"
        return [self.folder / name for name in self._names() if name.startswith(start) and _ENTRY.fullmatch(name)]

    def load(self, kind: str, key: str, read: Callable[[Path], Stored]) -> Stored | None:
        """What ``read`` makes of the entry, or None."""
        for path in self._find(kind, key):
            try:
                if not path.stem.endswith(_checksum(path, key)):
                    raise InputError("its checksum differs")
                stored = read(path)
            except (ResourceError, MemoryError):
                raise
            except Exception:  # an entry that other versions of the libraries wrote can fail in any way
                with suppress(OSError):  # another run may just have pruned it
                    path.unlink()
                    _log.warning(f"A cached {kind} file was damaged; computing it again.")
                continue
            with suppress(OSError):
                os.utime(path)
            return stored
        return None

    def save(self, kind: str, key: str, write: Callable[[Path], object], suffix: str = ".nc") -> None:
        """It takes the place of an entry with the same key."""
        partial = self.folder / f"partial-{uuid.uuid4().hex}{suffix}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write(partial)
            if partial.stat().st_size <= self.limit:
                older = [] if kind == "chunk" else self._find(kind, key)
                entry = partial.replace(self.folder / f"{kind}-{key[:40]}-{_checksum(partial, key)}{suffix}")
                for path in set(older) - {entry}:
                    path.unlink(missing_ok=True)
        except (OSError, NnsbfError) as error:
            if not self._warned:
                cause = getattr(error, "strerror", None) or error
                _log.warning(f"The cache in {self.folder} cannot be written ({cause}); going on without storing.")
            self._warned = True
        finally:
            with suppress(OSError):
                partial.unlink()
        if kind != "chunk":
            self.prune()

    def discard(self, kind: str, key: str) -> None:
        for path in self._find(kind, key):
            with suppress(OSError):
                path.unlink()

    def load_arrays(self, kind: str, key: str, build: Callable[[Arrays], Any] = dict) -> Any:
        """What ``build`` makes of the arrays, or None. An entry that it cannot use counts as damaged."""

        def read(path: Path) -> Any:
            with np.load(path, allow_pickle=False) as stored:
                return build(dict(stored))

        return self.load(kind, key, read)

    def save_arrays(self, kind: str, key: str, arrays: Arrays) -> None:
        named: dict[str, Any] = dict(arrays)  # before numpy 2.2, savez takes any keyword for an array
        self.save(kind, key, lambda path: np.savez(path, **named), ".npz")


def chosen_cache(choice: Cache | bool) -> Cache | None:
    """True means the default cache, and False none."""
    require_type(choice, Cache | bool | None, "cache", "Cache(folder), True or False")
    return Cache() if choice is True else choice or None


class Chunks:
    """The finished chunks of the stage with this key, kept until the stage itself is stored."""

    def __init__(self, cache: Cache, key: str) -> None:
        self._cache, self._stage, self._started = cache, key[:30], time.monotonic()
        self._waiting: dict[int, Arrays] = {}
        self._present = {name.split("-")[1] for name in self._names()}
        if self._present:
            _log.info(f"Resuming from {len(self._present):,} finished chunks in the cache.")

    def _names(self) -> list[str]:
        return [name for name in self._cache._names() if name.startswith(f"chunk-{self._stage}")]

    def _key(self, index: int) -> str:
        return f"{self._stage}{index:010x}"

    def load(self, index: int) -> Arrays | None:
        return self._cache.load_arrays("chunk", self._key(index)) if self._key(index) in self._present else None

    def save(self, index: int, arrays: Arrays) -> None:
        self._waiting[index] = arrays
        while self._waiting and time.monotonic() - self._started > _RESUME_AFTER:
            number, finished = self._waiting.popitem()
            self._cache.save_arrays("chunk", self._key(number), finished)

    def discard(self) -> None:
        for name in self._names():
            with suppress(OSError):
                (self._cache.folder / name).unlink()


def _checksum(path: Path, key: str) -> str:
    """Of the key too, so that an entry under another's name is not believed."""
    with open(path, "rb") as file:
        return digest(key[:40], hashlib.file_digest(file, "sha256").digest())[:32]
