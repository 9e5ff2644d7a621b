"""Pick a module's weights from a checkpoint, and account for everything else in it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnsbf.models.errors import InputError

from ..leftovers import is_for_training, listing, may_scale, names_in, normalisers, words
from .checkpoint import Checkpoint

_NOT_THE_ACTOR = {"critic", "value", "vf", "target", "targ", "optimizer", "old"}
_ACTIVATION, _OF_THE_HEAD = {"activation", "act", "nonlinearity", "nonlin"}, {"out", "output", "final", "last", "head"}


@dataclass(frozen=True)
class Leftovers:
    """The numbers in a checkpoint that its module does not get, and that may not be for training alone.

    ``activations`` has the settings that name the activation of its hidden layers.
    """

    normalisers: dict[str, Any]
    others: list[str]
    activations: str


def load_weights(
    module: torch.nn.Module, name: str, saved: Checkpoint, entry: str, passed: Collection[str]
) -> Leftovers:
    """``entry`` is the user's choice of the place, if any. ``passed`` names the constructor's arguments."""
    keys = list(module.state_dict(keep_vars=True))
    numeric = {key: value for key, value in saved.entries.items() if _is_numeric(value)}
    scalings = normalisers(numeric)
    prefix = _place(saved, keys, name, entry, scalings)
    own = {f"{prefix}{key}" for key in keys}
    unused = [key for key in numeric if key not in own and not key.startswith(tuple(f"{k}." for k in own))]
    state = {key.removeprefix(prefix): value for key, value in saved.entries.items() if key in own}
    state |= {key.removeprefix(prefix): numeric[key] for key in _surplus(saved, prefix, keys, scalings)}
    _load(module, state, f"{saved.path} does not fit {name}")
    held = [value for value in state.values() if _is_array(value)]
    unused = [key for key in unused if set(passed).isdisjoint(key.split("."))]
    texts = {key: x for key, x in saved.entries.items() if isinstance(x, str)}
    doubtful = set(may_scale(numeric))
    others = [key for key in unused if key in doubtful or (_is_weight(numeric[key]) and not _is_idle(key))]
    about_layers = [
        key for key in texts if words(key) & _ACTIVATION and not (words(key) & _OF_THE_HEAD or _is_idle(key))
    ]
    mentioned = names_in({key: x for key, x in texts.items() if set(passed).isdisjoint(key.split("."))})
    return Leftovers(
        {key: numeric[key] for key in unused if key in scalings and not _is_among(numeric[key], held)},
        [key for key in others if key not in scalings] + may_scale(dict.fromkeys(mentioned)),
        " ".join(texts[key] for key in about_layers),
    )


def _place(saved: Checkpoint, keys: list[str], name: str, entry: str, scalings: Collection[str]) -> str:
    """What begins the names of the module's weights: they may be in a tuple, a dictionary or a larger module."""
    if entry:
        if not any(key.startswith(f"{entry}.") for key in saved.entries):
            tops = listing(key.partition(".")[0] for key in saved.entries)
            raise InputError(f"{saved.path} has no weights under {entry!r}: choose from {tops}")
        return f"{entry}."
    ends = [key.removesuffix(keys[0]) for key in saved.entries if f".{key}".endswith(f".{keys[0]}")] if keys else []
    fitting = [
        prefix
        for prefix in ends
        if all(prefix + key in saved.entries for key in keys) and not _surplus(saved, prefix, keys, scalings)
    ]
    if saved.prefix in fitting or not fitting:
        return saved.prefix
    acting = [prefix for prefix in fitting if not words(prefix) & _NOT_THE_ACTOR]
    if len(acting) != 1:
        places = [prefix.rstrip(".") for prefix in acting or fitting]
        raise InputError(
            f"{saved.path} has weights that fit {name} under {listing(places)}, and does not say which act: choose "
            f"with `weights: {saved.path}:{places[0]}`"
        )
    return acting[0]


def _surplus(saved: Checkpoint, prefix: str, keys: list[str], scalings: Collection[str]) -> list[str]:
    """The arrays in the weights' own place for which the module has no use, and which may be more of its layers."""
    known = tuple(f"{prefix}{key}." for key in keys)
    return [
        key
        for key, value in saved.entries.items()
        if key.startswith(prefix) and _is_array(value) and not f"{key}.".startswith(known)
        if key not in scalings and not _is_idle(key.removeprefix(prefix))
    ]


def _load(module: torch.nn.Module, state: Mapping[str, Any], misfit: str) -> None:
    state = {key: torch.tensor(np.array(x)) if isinstance(x, np.ndarray) else x for key, x in state.items()}
    floats = [x for x in state.values() if isinstance(x, torch.Tensor) and x.is_floating_point()]
    if floats and all(tensor.dtype == torch.float64 for tensor in floats):
        module.double()  # loading would otherwise round the weights
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).partition("\n")[2].split()).rstrip(". ")[:400]
        raise InputError(f"{misfit} ({reason}): give the weights of this network") from None


def _is_idle(key: str) -> bool:
    return is_for_training(key) or bool(words(key) & _NOT_THE_ACTOR)


def _is_array(value: Any) -> bool:
    return isinstance(value, torch.Tensor | np.ndarray)


def _is_weight(value: Any) -> bool:
    """Whether it is an array or a list of floats."""
    if isinstance(value, torch.Tensor):
        return value.is_floating_point()
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    return isinstance(value, list | tuple) and any(isinstance(part, float) for part in value)


def _is_numeric(value: Any) -> bool:
    """A flag counts if it is set, as in ``normalize_obs: True``."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(part, int | float) or _is_numeric(part) for part in value)
    return _is_array(value) or (isinstance(value, int | float | np.number) and value is not False)


def _is_among(value: Any, held: Collection[Any]) -> bool:
    """Whether it is only a second copy of an array that the module has."""
    return _is_array(value) and any(x.shape == value.shape and x.tolist() == value.tolist() for x in held)
