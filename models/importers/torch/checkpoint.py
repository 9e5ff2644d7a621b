"""A training checkpoint, and the constructor's arguments that it records beside its weights."""

from __future__ import annotations

import argparse
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnsbf.models.errors import InputError

from ..leftovers import is_for_training

_STATE_KEYS = ("state_dict", "model_state_dict", "model")
_ARGUMENT_KEYS = ("hparams", "hyper_parameters")  # Lightning's, old and new
_DEPTH = 6  # of entries within entries
_MAX_ENTRIES = 1_000_000
_PLAIN = (bool, int, float, str, type(None))


@dataclass(frozen=True)
class Checkpoint:
    """``arguments`` are meant for the constructor. ``settings`` are all recorded values, whatever their use.

    ``entries`` has all that the file holds, at any depth, by dotted names. ``prefix`` begins the names in the usual
    place for a state dict.
    """

    path: str | Path
    entries: dict[str, Any]
    prefix: str = ""
    arguments: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    bundle: str = ""  # the one parameter that takes all of the arguments, if there is one

    def arguments_for(self, make: Callable[..., Any]) -> dict[str, Any]:
        parameters = _parameters(make)
        if self.bundle in parameters and parameters[self.bundle].kind is not inspect.Parameter.VAR_KEYWORD:
            is_namespace = isinstance(parameters[self.bundle].default, argparse.Namespace)
            return {self.bundle: argparse.Namespace(**self.arguments) if is_namespace else _Bundle(self.arguments)}
        takes_any = self.bundle == "kwargs" and any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return {key: value for key, value in self.arguments.items() if takes_any or key in parameters}

    def confirmed_settings(self, module: torch.nn.Module, name: str, passed: Mapping[str, Any]) -> list[str]:
        """Those that could not be passed, but that a part of the module takes. Refuses it if it shows another value."""
        confirmed = []
        parts = [part for part in module.modules() if not type(part).__module__.startswith("torch.")]
        for key, value in self.settings.items():
            if key in passed or key == "device" or not _is_plain(value):
                continue
            held = [
                _setting(part, key, value)
                for part in parts
                if key in _parameters(type(part)) or (key in self.arguments and _is_plain(vars(part).get(key, part)))
            ]
            if held and not any(_same(own, value) for own in held):
                raise InputError(
                    f"{self.path} was saved with {key}={value!r}, but {name} is built with {key}={held[0]!r}: "
                    "name a function that builds the network with the checkpoint's values"
                )
            confirmed += [key] * bool(held)
        return confirmed


class _Bundle(dict[str, Any]):
    """Read by key or as attributes, as Lightning's hyperparameters are."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(key)
        return self[key]


def read_checkpoint(stored: Any, path: str | Path) -> Checkpoint:
    if isinstance(stored, torch.nn.Module):
        public = {key: value for key, value in _attributes(stored).items() if not key.startswith("_")}
        return Checkpoint(path, dict(_flattened(public | stored.state_dict())), settings=_attributes(stored))
    entries, prefix = dict(itertools.islice(_flattened(stored), _MAX_ENTRIES + 1)), ""
    if len(entries) > _MAX_ENTRIES:
        raise InputError(f"{path} has more than the limit of {_MAX_ENTRIES:,} entries: save the state dict alone")
    if not entries and not isinstance(stored, Mapping):
        raise InputError(f"{path} is not a state dict: save one with torch.save(model.state_dict(), path)")
    beside: dict[Any, Any] = {}
    for key in _STATE_KEYS:
        if isinstance(stored, Mapping) and isinstance(stored.get(key), Mapping):
            beside |= {other: value for other, value in stored.items() if other != key}
            stored, prefix = stored[key], f"{prefix}{key}."
    if not prefix:
        beside = dict(stored if isinstance(stored, Mapping) else enumerate(stored))
    arguments = {key: value for group in _ARGUMENT_KEYS for key, value in _entries(beside.get(group)).items()}
    groups = [beside, *beside.values(), *arguments.values(), arguments]
    deeper = {key.rpartition(".")[2]: x for key, x in entries.items() if _is_plain(x) and not is_for_training(key)}
    settings = deeper | {key: value for group in groups for key, value in _entries(group).items()}
    return Checkpoint(path, entries, prefix, arguments, settings, str(beside.get("hparams_name") or ""))


def _flattened(value: Any, prefix: str = "", depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    """A list of numbers is one entry. Objects, which only an allowed pickle has, count by their attributes."""
    if isinstance(value, torch.nn.Module):
        value = value.state_dict()
    elif isinstance(value, list | tuple) and not _is_plain(value):
        value = dict(enumerate(value))
    elif not isinstance(value, Mapping | torch.Tensor | np.ndarray) and not callable(value):
        value = getattr(value, "__dict__", None)
    for key, part in value.items() if depth and isinstance(value, Mapping) else ():
        yield f"{prefix}{key}", part
        yield from _flattened(part, f"{prefix}{key}.", depth - 1)


def _attributes(module: torch.nn.Module) -> dict[str, Any]:
    return {key: value for key, value in vars(module).items() if key != "training"}


def _entries(group: Any) -> dict[str, Any]:
    entries = vars(group) if isinstance(group, argparse.Namespace) else group
    return {key: x for key, x in entries.items() if isinstance(key, str)} if isinstance(entries, Mapping) else {}


def _parameters(make: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A class that passes ``**options`` on also takes what its bases take."""
    try:
        parameters = dict(inspect.signature(make).parameters)
    except (TypeError, ValueError):
        return {}
    if isinstance(make, type) and any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for base in make.__bases__:
            parameters = {**_parameters(base), **parameters}
    return parameters


def _setting(part: torch.nn.Module, key: str, recorded: Any) -> Any:
    """The attribute of that name. Without one, the recorded value if any attribute has it, or else the default."""
    for held in (vars(part), _entries(getattr(part, "hparams", None))):
        if key in held and _is_plain(held[key]):
            return held[key]
    default = _parameters(type(part))[key].default
    is_shown = any(_is_plain(value) and _same(value, recorded) for value in _attributes(part).values())
    return recorded if is_shown or not _is_plain(default) else default


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, list | tuple) else isinstance(value, _PLAIN)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second)
