"""Make an environment from its id or its file. This runs the user's code."""

from __future__ import annotations

import inspect
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError, NnsbfError
from nnsbf.models.importers.model_files import split_python_source

_MODULE = "_nnsbf_environment"


@contextmanager
def opened(make: Any, arguments: Mapping[str, Any]) -> Iterator[Any]:
    """An object with ``reset`` and ``step``, or a step function. What is made here is closed afterwards."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(np.errstate(all="ignore"))
        made = make
        with users_code(f"{label(make)} cannot be made"):
            if isinstance(make, str | Path):
                source = split_python_source(make)
                made = stack.enter_context(_imported(*source)) if source else _registered(str(make), arguments)
            if _is_factory(made, arguments):
                made = made(**arguments)
        if not (hasattr(made, "step") or callable(made)):
            raise InputError(f"{label(make)} is no environment: give one with reset and step, or a step function")
        if made is not make and hasattr(made, "close"):
            stack.callback(made.close)
        yield made


def label(make: Any) -> str:
    """The environment's name in results, which holds no folder."""
    if isinstance(make, str | Path):
        return Path(make).name if split_python_source(make) else str(make)
    return getattr(make, "__name__", None) or type(getattr(make, "unwrapped", make)).__name__


@contextmanager
def users_code(context: str) -> Iterator[None]:
    """Turn whatever the environment raises into an input error with its line."""
    try:
        yield
    except NnsbfError:
        raise
    except (Exception, SystemExit) as error:
        theirs = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_ours(frame.filename)]
        users_frames = [frame for frame in theirs if "site-packages" not in frame.filename] or theirs
        place = f", at {Path(users_frames[-1].filename).name}, line {users_frames[-1].lineno}" if users_frames else ""
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise InputError(f"{context} ({cause}{place}): correct the environment, or how it is named") from error


def _is_ours(file: str) -> bool:
    return Path(file).is_relative_to(Path(__file__).parent) or file.endswith("contextlib.py")


def _is_factory(given: Any, arguments: Mapping[str, Any]) -> bool:
    """A step function needs a state, and a factory nothing but its keywords."""
    if isinstance(given, type):
        return True
    if hasattr(given, "step") or not callable(given):
        return False
    parameters = inspect.signature(given).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return set(needed) <= set(arguments)


def _registered(name: str, arguments: Mapping[str, Any]) -> Any:
    try:
        import gymnasium
    except ImportError:
        raise InputError(
            f"the environment {name} needs Gymnasium: `pip install gymnasium`, or leave out `environment`"
        ) from None
    try:
        return gymnasium.make(name, disable_env_checker=True, **arguments)
    except gymnasium.error.Error as error:
        raise InputError(f"Gymnasium cannot make {name} ({error}): give a registered id, or file.py:Name") from None


@contextmanager
def _imported(file: Path, name: str) -> Iterator[Any]:
    """The file runs as a module with its folder on the path. Afterwards, its neighbours are forgotten again."""
    if not file.is_file():
        raise InputError(f"{file} does not exist: check the path of the environment")
    folder, module = file.parent.resolve(), ModuleType(_MODULE)
    module.__file__ = str(folder / file.name)
    before, path, bytecode = set(sys.modules), sys.path[:], sys.dont_write_bytecode
    sys.modules[_MODULE], sys.dont_write_bytecode = module, True
    sys.path.insert(0, str(folder))
    sys.path_importer_cache.pop(str(folder), None)
    try:
        exec(compile(file.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
        if name not in vars(module):
            known = [key for key, value in vars(module).items() if isinstance(value, type) and hasattr(value, "step")]
            raise InputError(f"{file} has no {name or 'name after it'}: write {file.name}:{(known or ['Name'])[-1]}")
        yield vars(module)[name]
    finally:
        sys.path[:], sys.dont_write_bytecode = path, bytecode
        for new in set(sys.modules) - before:
            top = new.partition(".")[0]
            if new == _MODULE or (top not in before and ((folder / top).is_dir() or (folder / f"{top}.py").is_file())):
                del sys.modules[new]
