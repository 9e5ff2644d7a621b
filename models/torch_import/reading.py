"""Open torch models. No file runs code, except a Python file that the user names or a pickle that the user allows."""

from __future__ import annotations

import contextlib
import io
import pickle
import re
import sys
import types
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from ..errors import InputError
from ..model_files import check_model_file, model_format, split_python_source
from .exported import Program
from .model import TorchModel

_EXPORT = "torch.export.save(torch.export.export(model.eval(), (example,)), 'model.pt2')"
_TRUST = "pass --allow-pickle (allow_pickle=True) if you trust the file"
_ACTIVE_SCRIPT = re.compile(rb"\b(__setstate__|from_file|save)\b")


def read_model(source: Any, weights: str | Path | None, allow_pickle: bool) -> TorchModel:
    python = split_python_source(source) if isinstance(source, str | Path) else None
    if python:
        return TorchModel(_from_python(*python, weights, allow_pickle), "torch module")
    if weights is not None:
        raise InputError("this model holds its own weights: leave out `weights`, which goes with net.py:Name")
    if isinstance(source, torch.nn.Module):
        return TorchModel(source, "torch module")
    if not isinstance(source, str | Path):
        raise InputError(f"a {type(source).__name__} is not a model: give a path or a torch.nn.Module")
    path = Path(source)
    match model_format(path):
        case "pt2":
            return TorchModel(Program(path), "torch.export")
        case "torchscript":
            return TorchModel(_from_script(path, allow_pickle), "TorchScript")
    stored = _unpickle(path, allow_pickle)
    if not isinstance(stored, torch.nn.Module):
        raise InputError(
            f"{path} holds weights without their network: give the model as net.py:Name, and this file as `weights`"
        )
    return TorchModel(stored, "pickled torch module")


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
        raise InputError(f"{path} cannot be read as TorchScript ({_brief(error)}): save it again") from None
    if not hasattr(module, "forward"):
        raise InputError(f"{path} has no forward method: save a module that has one")
    return module


def _unpickle(path: Path, allow_pickle: bool) -> Any:
    try:
        with _importable(path.parent) if allow_pickle else contextlib.nullcontext():
            return torch.load(path, map_location="cpu", weights_only=not allow_pickle)
    except Exception as error:  # unpickling may raise anything
        if isinstance(error, pickle.UnpicklingError) and not allow_pickle:
            raise InputError(
                f"{path} holds pickled objects, such as a whole module, and reading them can run any code: "
                f"export the model with {_EXPORT}, save its state_dict() alone, or {_TRUST}"
            ) from None
        raise InputError(f"{path} cannot be read ({_brief(error)}): export the model with {_EXPORT}") from None


def _from_python(path: Path, name: str, weights: str | Path | None, allow_pickle: bool) -> torch.nn.Module:
    """``name`` is a module, or a class or function that makes one without arguments."""
    if not name:
        raise InputError(f"{path} needs the name of the network in it: write {path}:Name")
    module = _construct(check_model_file(path), name, seed=0)
    if weights is None:
        # Weights that the file loads or sets do not change with the seed.
        again = _construct(path, name, seed=1)
        if not all(map(torch.equal, module.parameters(), again.parameters())):
            raise InputError(f"{path}:{name} would have untrained weights: give its state dict as `weights`")
        return module
    state = _state_dict(_unpickle(check_model_file(weights), allow_pickle), weights)
    floats = [x for x in state.values() if isinstance(x, torch.Tensor) and x.is_floating_point()]
    if floats and all(tensor.dtype == torch.float64 for tensor in floats):
        module.double()  # loading would otherwise round the weights
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).partition("\n")[2].split()).rstrip(". ")
        raise InputError(f"{weights} does not fit {name} ({reason}): give the weights of this network") from None
    return module


def _construct(path: Path, name: str, seed: int) -> torch.nn.Module:
    file = types.ModuleType("_nnsbf_model")
    file.__file__ = str(path.resolve())
    sys.modules[file.__name__] = file
    try:
        with _importable(path.parent), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(file))
            found = vars(file).get(name)
            module = found() if callable(found) and not isinstance(found, torch.nn.Module) else found
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        raise InputError(
            f"{path}:{name} fails ({_brief(error)}): name a class or function that makes the network without arguments"
        ) from error
    if not isinstance(module, torch.nn.Module):
        classes = [key for key, x in vars(file).items() if isinstance(x, type) and issubclass(x, torch.nn.Module)]
        raise InputError(f"{path} has no torch module {name!r}: name one of its classes ({', '.join(classes)})")
    return module


def _state_dict(stored: Any, weights: str | Path) -> dict[str, Any]:
    """Also unwraps a training checkpoint."""
    if isinstance(stored, torch.nn.Module):
        stored = stored.state_dict()
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(stored, Mapping) and isinstance(stored.get(key), Mapping):
            stored = stored[key]
    if not isinstance(stored, Mapping) or not all(isinstance(key, str) for key in stored):
        raise InputError(f"{weights} is not a state dict: save one with torch.save(model.state_dict(), path)")
    return dict(stored)


@contextlib.contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Lets a model's code import its neighbours."""
    entry = str(folder.resolve())
    sys.path.insert(0, entry)
    try:
        yield
    finally:
        sys.path.remove(entry)


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0][:200]}"
