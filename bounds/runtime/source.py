"""A digest of all of nnsbf's source, by which two processes know that they run the same code."""

import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PACKAGES = ("models", "bounds", "synthesis", "pipeline")
_ROOT = Path(__file__).parents[2]


def source_digest(root: Path) -> str:
    """The same for a checkout and for an installed copy, wherever they lie and whatever their line ends."""
    state = hashlib.sha256()
    for package in _PACKAGES:
        for name, content in _modules(os.path.join(root, package), package):
            state.update(f"{name} {len(content)};".encode() + content)
    return state.hexdigest()


def _modules(folder: str, package: str) -> Iterator[tuple[str, bytes]]:
    """Every run pays for this at its start, so it does without pathlib and buffers."""
    for name in sorted(os.listdir(folder)):
        path = os.path.join(folder, name)
        if name.endswith(".py") and name[:-3].isidentifier():
            with open(path, "rb", buffering=0) as file:
                content = file.read()
            yield f"{package}.{name}", content.replace(b"\r\n", b"\n") if b"\r" in content else content
        elif name.isidentifier() and name != "__pycache__" and os.path.isdir(path):
            yield from _modules(path, f"{package}.{name}")


_AT_START = source_digest(_ROOT)
_modules_vouched_for = 0


def running_code() -> str | None:
    """The digest of the code in this process.

    None if the files have changed since it started: modules load on first use, so it may then hold some of each.
    """
    return _AT_START if source_digest(_ROOT) == _AT_START else None


def loaded_code() -> str | None:
    """`running_code`, but quick: the files are read again only if a module has been loaded since they last were."""
    global _modules_vouched_for
    if (count := len(sys.modules)) != _modules_vouched_for:
        if running_code() is None:
            return None
        _modules_vouched_for = count
    return _AT_START
