"""Open torch models. No file runs code, except a Python file that the user names or a pickle that the user allows."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import io
import pickle
import random
import re
import sys
import types
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnsbf.models.errors import InputError
from nnsbf.models.networks.samples import Lowered

from ..leftovers import LEFT_OUT, listing
from ..model_files import check_model_file, model_format, split_python_source
from . import plain_objects
from .checkpoint import Checkpoint, read_checkpoint
from .diagnosis import brief, untrained
from .exported import Program
from .initialisation import OtherDraws
from .model import TorchModel
from .neighbours import MODEL_MODULE, Neighbourhood
from .scaling import account_for
from .source import Source, differing_parameters
from .weights import Leftovers, load_weights

_EXPORT = "torch.export.save(torch.export.export(model.eval(), (example,)), 'model.pt2')"
_TRUST = "pass --allow-pickle (allow_pickle=True) if you trust the file"
_ACTIVE_SCRIPT = re.compile(rb"\b(__setstate__|from_file|save)\b")


def read_model(source: Any, weights: str | Path | None, allow_pickle: bool, normalization: Any = None) -> TorchModel:
    python = split_python_source(source) if isinstance(source, str | Path) else None
    if python:
        if not python[1]:
            raise InputError(f"{python[0]} needs the name of the network in it: write {python[0]}:Name")
        check_model_file(python[0])
        if weights is None:
            return TorchModel(_from_python(*python), "torch module")
        return _from_checkpoint(*python, weights, allow_pickle, normalization)
    if weights is not None:
        raise InputError("this model holds its own weights: leave out `weights`, which goes with net.py:Name")
    if isinstance(source, torch.nn.Module):
        return TorchModel(Source(source), "torch module")
    if not isinstance(source, str | Path):
        raise InputError(f"a {type(source).__name__} is not a model: give a path or a torch.nn.Module")
    path = Path(source)
    match model_format(path):
        case "pt2":
            return TorchModel(Program(path), "torch.export", functools.partial(_with_extra_files, path))
        case "torchscript":
            return TorchModel(
                Source(_from_script(path, allow_pickle)), "TorchScript", functools.partial(_with_extra_files, path)
            )

    def unpickled(seed: int) -> torch.nn.Module:
        stored = _unpickle(path, allow_pickle)
        if not isinstance(stored, torch.nn.Module):
            raise InputError(
                f"{path} holds weights without their network: give the model as net.py:Name, and this file as `weights`"
            )
        return stored

    return TorchModel(_built(unpickled, path.parent, 0), "pickled torch module")


def _with_extra_files(path: Path, lowered: Lowered) -> Lowered:
    """What was saved as ``extra_files`` is often the settings of the code around the network."""
    with zipfile.ZipFile(path) as archive:
        paths = [entry.filename.split("/", 2) for entry in archive.infolist() if entry.file_size]
    names = [parts[-1] for parts in paths if parts[1:-1] == ["extra"]]
    unused = (f"the extra file {listing(names)} that was saved with it {LEFT_OUT}",) * bool(names)
    return dataclasses.replace(lowered, assumptions=lowered.assumptions + unused)


def _built(make: Callable[[int], torch.nn.Module], folder: Path, seed: int) -> Source:
    """Run code that makes a module, with imports and random numbers of its own. It may print only the first time."""
    scope = Neighbourhood(folder).entered
    quiet = contextlib.redirect_stdout(io.StringIO()) if seed else contextlib.nullcontext()
    with scope(), _own_random_state(), quiet, torch.enable_grad():
        _seed(seed)
        return Source(make(seed), scope, functools.partial(_built, make, folder))


@contextlib.contextmanager
def _own_random_state() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        stack.enter_context(torch.random.fork_rng(devices=[]))
        yield


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)


def _from_script(path: Path, allow_pickle: bool) -> torch.nn.Module:
    """TorchScript cannot call Python, but it can run on loading, and read and write files."""
    checked = io.BytesIO()  # torch is given exactly the entries that were examined
    try:
        with zipfile.ZipFile(path) as archive, zipfile.ZipFile(checked, "w") as copy:
            for name in dict.fromkeys(archive.namelist()):
                data = archive.read(name)
                code = data if "/code/" in name.lower() and not name.endswith(".debug_pkl") else b""
                if not allow_pickle and (found := _ACTIVE_SCRIPT.search(code)):
                    raise InputError(
                        f"{path} uses {found[0].decode()}, which can run on loading or reach other files: "
                        f"export the model with {_EXPORT}, or {_TRUST}"
                    )
                copy.writestr(name, data)
        checked.seek(0)
        with warnings.catch_warnings(action="ignore"):
            module = torch.jit.load(checked, map_location="cpu")
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and torch's parser share no error type
        raise InputError(f"{path} cannot be read as TorchScript ({brief(error)}): save it again") from None
    if not hasattr(module, "forward"):
        raise InputError(f"{path} has no forward method: save a module that has one")
    return module


def _unpickle(path: Path, allow_pickle: bool) -> Any:
    try:
        with plain_objects.admitted():
            return torch.load(path, map_location="cpu", weights_only=not allow_pickle)
    except Exception as error:  # unpickling may raise anything
        if isinstance(error, pickle.UnpicklingError) and not allow_pickle:
            raise InputError(
                f"{path} holds pickled objects, such as a whole module, and reading them can run any code: "
                f"export the model with {_EXPORT}, save its state_dict() alone, or {_TRUST}"
            ) from None
        raise InputError(f"{path} cannot be read ({brief(error)}): export the model with {_EXPORT}") from None


def _from_checkpoint(path: Path, name: str, weights: str | Path, allow_pickle: bool, normalization: Any) -> TorchModel:
    """``weights`` may name the place of the state dict within the file, as in ``last.pt:actor``."""
    file, _, entry = str(weights).rpartition(":")
    if Path(weights).exists() or not Path(file).is_file():
        file, entry = str(weights), ""
    with Neighbourhood(check_model_file(file).parent).entered() if allow_pickle else contextlib.nullcontext():
        saved = read_checkpoint(_unpickle(check_model_file(file), allow_pickle), file)
    leftovers: list[Leftovers] = []

    def make(seed: int) -> torch.nn.Module:
        module, passed = _construct(path, name, seed, saved)
        leftovers.append(load_weights(module, name, saved, entry, passed))
        return module

    source = _built(make, path.parent, 0)
    return TorchModel(source, "torch module", functools.partial(account_for, leftovers[0], Path(file), normalization))


def _from_python(path: Path, name: str) -> Source:
    """``name`` is a module, or a class or function that makes one with no arguments, and sets its weights."""
    source, again = (_built(lambda _: _construct(path, name, None)[0], path.parent, seed) for seed in (0, 1))
    # Weights that the file loads or sets do not change with the seed.
    if names := differing_parameters(source.module, again.module):
        raise untrained(names)
    return dataclasses.replace(source, redrawn=_redrawn(path, name, source.module))


def _redrawn(path: Path, name: str, module: torch.nn.Module) -> Source | None:
    """A seed in the file makes untrained weights repeatable, but no more the ones that were meant."""
    if not list(module.parameters()):
        return None
    draws = OtherDraws()

    def make(_: int) -> torch.nn.Module:
        with draws.applied():
            return _construct(path, name, None)[0]

    other = _built(make, path.parent, 1)
    return other if differing_parameters(module, other.module) and not draws.has_trained(other.module) else None


def _construct(
    path: Path, name: str, seed: int | None, saved: Checkpoint | None = None
) -> tuple[torch.nn.Module, Collection[str]]:
    """The module, and the names of the checkpoint's values that it was given.

    ``seed`` overrides one that the file sets on import, which says nothing of the draws made since in training.
    """
    file = sys.modules[MODEL_MODULE] = types.ModuleType(MODEL_MODULE)
    file.__file__ = str(path.resolve())
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(file))
        if seed is not None:
            _seed(seed)
        found = vars(file).get(name)
        module, arguments = found, {}
        if callable(found) and not isinstance(found, torch.nn.Module):
            arguments = saved.arguments_for(found) if saved else {}
            module = found(**arguments)
    except ImportError as error:
        raise InputError(f"{path}:{name} fails ({brief(error)}): install that, or put it beside {path.name}") from error
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(
            f"{path}:{name} fails ({brief(error)}): name a class or function that makes the network without arguments"
        ) from error
    if not isinstance(module, torch.nn.Module):
        classes = [key for key, x in vars(file).items() if isinstance(x, type) and issubclass(x, torch.nn.Module)]
        raise InputError(f"{path} has no torch module {name!r}: name one of its classes ({', '.join(classes)})")
    if saved:
        arguments = saved.arguments if saved.bundle in arguments else arguments
        return module, [*arguments, *saved.confirmed_settings(module, name, arguments)]
    return module, arguments
