"""Refuse a memory that the caller carries in an optional argument: left out, it would start afresh at each step."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from nnsbf.models.errors import InputError

from .outputs import parts_of
from .source import Source

_LAYERS = {"RNN", "LSTM", "GRU", "RNNCell", "LSTMCell", "GRUCell"}  # TorchScript keeps only a class's name
_MEMORY = {"h", "hx", "hxs", "hc", "hid", "hidden", "state", "states", "memory", "mem", "carry", "cache", "past"}
_MEMORY |= {"prev", "previous", "last", "history", "integral"}
_SETTINGS = {"mask", "masks", "lengths", "noise", "eps", "std", "scale", "temperature", "deterministic", "generator"}
_SETTINGS |= {"action", "actions", "goal", "target", "ref", "reference", "context", "t", "time", "dt"}
_SCALES = (0.1, 1.0, 10.0)  # of the inputs that are tried, since at any one a unit may be dead or saturated


def refuse_optional_memory(source: Source, shape: tuple[int, ...], kind: torch.dtype) -> None:
    module = source.module
    has_layers = any(
        isinstance(part, torch.nn.RNNBase | torch.nn.RNNCellBase) or getattr(part, "original_name", None) in _LAYERS
        for part in module.modules()
    )
    generator = torch.Generator().manual_seed(0)
    points = [(torch.rand(shape, generator=generator) * s * sign).to(kind) for s in _SCALES for sign in (1, -1)]
    for name in possible_memories(module):
        if any(_carries_memory(source, x, name, has_layers) for x in points):
            raise InputError(
                f"the model's forward takes a recurrent state in its optional argument {name!r}, and without it would "
                "forget at each step: make the memory part of the state, with a module that takes it in its one "
                "vector and returns the new memory; if it is meant to be left out, wrap the module in one that does so"
            )


def possible_memories(module: torch.nn.Module) -> Iterator[str]:
    """The optional arguments that are neither flags nor named as settings. ``*rest`` keeps its star."""
    for name, default in _optional(module):
        is_empty = default is None or isinstance(default, torch.Tensor | tuple | list | dict)
        if _words(name) & _MEMORY:
            if not isinstance(default, bool | str):
                yield name
        elif is_empty and not _words(name) & _SETTINGS:
            yield name


def _optional(module: torch.nn.Module) -> Iterator[tuple[str, Any]]:
    if isinstance(module, torch.jit.ScriptModule) and hasattr(module.forward, "schema"):
        yield from ((argument.name, argument.default_value) for argument in module.forward.schema.arguments[2:])
        return
    for parameter in list(inspect.signature(module.forward).parameters.values())[1:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            yield from ((name, None) for name in ("hidden", "state", "hx", "h", "memory"))
        elif parameter.kind is parameter.VAR_POSITIONAL:
            yield f"*{parameter.name}", None
        else:
            yield parameter.name, parameter.default


def _carries_memory(source: Source, x: torch.Tensor, name: str, has_layers: bool) -> bool:
    """Whether the result changes when a part of it is handed back, or a recurrent layer may get the argument."""
    module = source.copy()
    first = _call(module, x, {})
    expected = _tensors(first)
    if not expected:
        return False

    def changes(result: Any) -> bool:
        found = _tensors(result)
        return any(key in found and not _equal(found[key], value) for key, value in expected.items())

    if has_layers and _call(module, x, {name: object()}) is None:  # so the argument is read
        return True
    # A sole result is the next state or the control, and fits many an argument by chance.
    if len(expected) == 1 and not _words(name) & _MEMORY:
        return False
    return any(changes(_call(module, x, {name: part})) for _, part in parts_of(first) if _tensors(part))


def _call(module: torch.nn.Module, x: torch.Tensor, given: Mapping[str, Any]) -> Any:
    """None if it fails. All calls draw the same random numbers, so that a sample does not pass for a change."""
    torch.default_generator.manual_seed(0)
    rest = [value for name, value in given.items() if name.startswith("*")]
    try:
        return module(x.clone(), *rest, **({} if rest else given))
    except (Exception, SystemExit):  # the user's code may raise anything
        return None


def _tensors(result: Any) -> dict[str, torch.Tensor]:
    """Copies, as the next call may write to them. A distribution counts by its parameters."""
    found = {}
    for name, part in parts_of(result):
        if isinstance(part, torch.Tensor):
            found[name] = part.clone()
        elif isinstance(part, torch.distributions.Distribution):
            found |= {f"{name}.{key}": value for key, value in _tensors(vars(part)).items()}
    return found


def _equal(first: torch.Tensor, second: torch.Tensor) -> bool:
    return torch.equal(first.nan_to_num(), second.nan_to_num())


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
