"""A training checkpoint: its state dict, and the constructor's arguments that it records beside it."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from nnsbf.models.errors import InputError

_STATE_KEYS = ("state_dict", "model_state_dict", "model")
_ARGUMENT_KEYS = ("hparams", "hyper_parameters")  # Lightning's, old and new
_PLAIN = (bool, int, float, str, type(None))


@dataclass(frozen=True)
class Checkpoint:
    """``arguments`` are meant for the constructor. ``settings`` are all recorded values, whatever their use."""

    path: str | Path
    state: dict[str, Any]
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

    def refuse_other_settings(self, module: torch.nn.Module, name: str, passed: Mapping[str, Any]) -> None:
        """For those that could not be passed: a part that takes one of that name must show its value."""
        parts = [part for part in module.modules() if not type(part).__module__.startswith("torch.")]
        for key, value in self.settings.items():
            if key in passed or not _is_plain(value):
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


class _Bundle(dict[str, Any]):
    """Read by key or as attributes, as Lightning's hyperparameters are."""

    def __getattr__(self, key: str) -> Any:
        if key not in self:
            raise AttributeError(key)
        return self[key]


def read_checkpoint(stored: Any, path: str | Path) -> Checkpoint:
    if isinstance(stored, torch.nn.Module):
        return Checkpoint(path, dict(stored.state_dict()), settings=_attributes(stored))
    beside: dict[Any, Any] = {}
    for key in _STATE_KEYS:
        if isinstance(stored, Mapping) and isinstance(stored.get(key), Mapping):
            beside |= {other: value for other, value in stored.items() if other != key}
            stored = stored[key]
    if not isinstance(stored, Mapping) or not all(isinstance(key, str) for key in stored):
        raise InputError(f"{path} is not a state dict: save one with torch.save(model.state_dict(), path)")
    arguments = {key: value for group in _ARGUMENT_KEYS for key, value in _entries(beside.get(group)).items()}
    groups = [beside, *beside.values(), *arguments.values(), arguments]
    settings = {key: value for group in groups for key, value in _entries(group).items()}
    return Checkpoint(path, dict(stored), arguments, settings, str(beside.get("hparams_name") or ""))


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
