"""Digests of nnsbf's source: of all of it, by which two processes know that they run the same code, and of the part
that one module can reach, which decides whether its cached machine code is still good.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

Sources = Mapping[str, bytes]
"""The text of each module, by a name such as ``nnsbf.models.arrays``. An ``__init__`` includes its ``.pyi``."""

_PACKAGES = ("models", "bounds", "synthesis", "pipeline")
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"\n *(?:from (\.[\w.]*|nnsbf[\w.]*) import (\([^)]*|.*)|import (nnsbf[\w.]*))")


def read_sources(root: Path) -> Sources:
    """The same for a checkout and for an installed copy, wherever they lie and whatever their line ends."""
    return dict(pair for name in _PACKAGES for pair in _modules(os.path.join(root, name), f"nnsbf.{name}"))


def _modules(folder: str, package: str) -> Iterator[tuple[str, bytes]]:
    """Every run pays for this at its start, so it does without pathlib and buffers."""
    for name in sorted(os.listdir(folder)):
        path = os.path.join(folder, name)
        if name.endswith(".py") and name[:-3].isidentifier():
            yield f"{package}.{name[:-3]}", _text(path[:-3])
        elif name.isidentifier() and name != "__pycache__" and os.path.isdir(path):
            yield from _modules(path, f"{package}.{name}")


def _text(stem: str) -> bytes:
    content = b""
    for suffix in (".py", ".pyi") if stem.endswith("__init__") and os.path.exists(f"{stem}.pyi") else (".py",):
        with open(stem + suffix, "rb", buffering=0) as file:
            content += file.read()
    return content.replace(b"\r\n", b"\n") if b"\r" in content else content


def source_digest(root: Path) -> str:
    sources = read_sources(root)
    return _digest(sources, sources)


def _digest(sources: Sources, names: Iterable[str]) -> str:
    state = hashlib.sha256()
    for name in sorted(names):
        state.update(f"{name} {len(sources[name])};".encode() + sources[name])
    return state.hexdigest()


def reachable(module: str, sources: Sources) -> set[str]:
    """The module, the modules of nnsbf that it imports anywhere in its text, those that they import, and so on."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) in sources and name not in found:
            found.add(name)
            for origin, member in _imports(sources[name], name.rpartition(".")[0]):
                places = (f"{origin}.{member}", f"{origin}.{member}.__init__", origin, f"{origin}.__init__")
                waiting += [place for place in places if place in sources][:1]
    return found


@cache
def _imports(text: bytes, package: str) -> list[tuple[str, str]]:
    """Each import as its origin and a name. A full parse would slow every start; a test compares the two."""
    pairs = []
    for origin, members, whole in _IMPORT.findall("\n" + text.decode()):
        origin = resolve_name(origin or whole, package)
        pairs += [(origin, member) for member in re.findall(r"\w+", members) or [""]]
    return pairs


_SOURCES = read_sources(_ROOT)
_AT_START = _digest(_SOURCES, _SOURCES)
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


@cache
def fingerprint(module: str) -> str | None:
    """The digest of all the source that a module can reach; None if some of that has changed since the start."""
    names = reachable(module, _SOURCES)
    try:
        unchanged = all(_SOURCES[name] == _text(os.path.join(_ROOT, *name.split(".")[1:])) for name in names)
    except OSError:
        return None
    return _digest(_SOURCES, names) if unchanged else None
