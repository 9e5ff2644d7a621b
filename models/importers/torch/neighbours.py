"""Keep the Python modules of one model's folder apart from those of every other model, and from the caller's."""

from __future__ import annotations

import contextlib
import functools
import importlib.machinery
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import torch

from nnsbf.models.errors import InputError

MODEL_MODULE = "_nnsbf_model"
_SHARED = {"__main__", __name__.partition(".")[0], "torch", "numpy", *sys.stdlib_module_names}
_LOCK = threading.RLock()  # what is swapped belongs to the whole process


class Neighbourhood:
    """The modules, search path and default type that a model's code sets up. They apply only while it is entered."""

    def __init__(self, folder: Path) -> None:
        self._path = [str(folder.resolve()), *sys.path]
        self._names = {MODEL_MODULE, *_shadowed(folder)}
        self._modules: dict[str, ModuleType] = {}
        self._default_type = torch.get_default_dtype()
        sys.path_importer_cache.pop(self._path[0], None)  # it remembers which files the folder had

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with _LOCK:
            outside = sys.path[:], sys.dont_write_bytecode, torch.get_default_dtype()
            hidden, before = _take(self._names), sys.modules.copy()
            sys.modules.update(self._modules)
            # Bytecode counts as current by a file's size and the second of its last change, so it can miss an edit.
            sys.path[:], sys.dont_write_bytecode = self._path, True
            torch.set_default_dtype(self._default_type)
            try:
                yield
                for entry in set(sys.path) - set(self._path):
                    _refuse_clashes(Path(entry), set(before))
            finally:
                if len(sys.modules) == len(before) + len(self._modules):  # the usual call, which imports nothing
                    self._modules = {name: sys.modules.pop(name) for name in self._modules}
                else:
                    self._names |= _own_packages(set(sys.modules) - set(before) - set(self._modules))
                    self._modules = _take(self._names)
                self._path, self._default_type = sys.path[:], torch.get_default_dtype()
                sys.modules.update(hidden)
                sys.path[:], sys.dont_write_bytecode = outside[:2]
                torch.set_default_dtype(outside[2])


def _take(packages: set[str]) -> dict[str, ModuleType]:
    """Remove the packages, with their submodules."""
    if not any(name in sys.modules for name in packages):
        return {}
    prefixes = tuple(f"{name}." for name in packages)
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name in packages or name.startswith(prefixes)}


def _shadowed(folder: Path) -> set[str]:
    """The names that mean a file of this folder to a script in it. A plain directory yields to an installed package."""
    names = {file.stem for file in folder.glob("*.py")}
    for directory in folder.glob("*/"):
        loaded = sys.modules.get(directory.name)
        with contextlib.suppress(OSError):  # what cannot be read cannot be imported
            if (directory / "__init__.py").is_file() or (loaded and not _is_installed(loaded)):
                names.add(directory.name)
    return names - _SHARED


def _refuse_clashes(folder: Path, loaded: set[str]) -> None:
    """For a folder that the model's code puts on the path, by when it is too late to hide the caller's modules."""
    for name in _shadowed(folder) & loaded:
        module = sys.modules.get(name)
        elsewhere = module and not any(place.is_relative_to(folder.resolve()) for place in _places(module))
        if module and elsewhere and not _is_installed(module):
            raise InputError(
                f"the model's code adds {folder} to the path, but a module {name!r} from another folder is already "
                "imported: rename one of the two, or load the model in a new process"
            )


def _own_packages(imported: set[str]) -> set[str]:
    """Those that are the user's code. A package with compiled parts cannot be imported twice."""
    suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    users = {name for name in imported - _SHARED if "." not in name and not _is_installed(sys.modules[name])}
    parts = [name for name in imported if name.partition(".")[0] in users]
    return users - {
        n.partition(".")[0] for n in parts if any(p.name.endswith(suffixes) for p in _places(sys.modules[n]))
    }


def _places(module: ModuleType) -> list[Path]:
    attributes = getattr(module, "__dict__", {})
    file = attributes.get("__file__")
    return [Path(place).resolve() for place in ([file] if file else attributes.get("__path__") or [])]


def _is_installed(module: ModuleType) -> bool:
    return all(any(map(place.is_relative_to, _installations())) for place in _places(module))


@functools.cache
def _installations() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders += [entry for entry in sys.path if Path(entry).name in ("site-packages", "dist-packages")]
    return [Path(folder).resolve() for folder in folders]
