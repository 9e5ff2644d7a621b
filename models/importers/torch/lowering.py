"""Which rule stands for an operator on variables, given the types of its arguments and of its result."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Tensor
from nnsbf.models.graph.layers import Value, move
from nnsbf.models.networks.samples import UnsupportedError

from . import switching
from .rules import MOVING, RULES, Rule

_WIDE = (torch.int32, torch.int64)  # narrower and unsigned integers overflow in ordinary use
_CONVERTING = {"_to_copy": "self", "copy": "src", "fill": "value"}  # and the argument that is converted
_PLACES = ("index", "indices", "mask", "condition")


def only_moves(name: str, values: dict[str, Any]) -> bool:
    """Whether the operator rearranges its data in a way that does not depend on the input."""
    return name in MOVING and name != "_to_copy" and not any(_is_variable(values.get(key)) for key in _PLACES)


def computed(name: str, named: dict[str, Any], values: dict[str, Any], kind: torch.dtype) -> list[Value]:
    """The first results of an operator whose arguments are ``named``, and hold these ``values``."""
    if source := _CONVERTING.get(name):
        converted = _converted(values[source], getattr(named[source], "dtype", torch.float64), kind)
        return [move(lambda x: np.broadcast_to(x, named["self"].shape), converted)]
    result = _rule(name, named, values, kind)(as_computed(named, values, kind))
    return list(result) if isinstance(result, tuple) else [result]


def as_computed(named: dict[str, Any], values: dict[str, Any], kind: torch.dtype) -> SimpleNamespace:
    """The values, with Python's floats rounded to the type in which torch computes for a result of this kind."""
    if not kind.is_floating_point:
        tensors = [x for x in tree_leaves(named) if isinstance(x, torch.Tensor) and x.is_floating_point()]
        deciding = [x for x in tensors if x.dim()] or tensors
        kind = max((x.dtype for x in deciding), key=lambda kind: kind.itemsize, default=torch.float32)
    return SimpleNamespace(**tree_map_only(float, lambda x: rounded(x, kind), values))


def rounded(number: float, kind: torch.dtype) -> float:
    """A Python number as a float32 model computes with it, and as its exports store it."""
    if kind == torch.float64 or abs(number) > float(np.finfo(np.float32).max):
        return number
    return float(np.float32(number))


def _rule(name: str, named: dict[str, Any], values: dict[str, Any], kind: torch.dtype) -> Rule:
    if name in switching.TRUTH:
        return switching.TRUTH[name]
    if kind == torch.bool and name in switching.ON_TRUTH:
        return switching.ON_TRUTH[name]
    indices = [index for index in named.get("indices", ()) if index is not None] if "index" in name else []
    masked = any(index.dtype in (torch.bool, torch.uint8) for index in indices)
    if name in ("index_put", "_index_put_impl") and masked:
        return switching.masked_put
    place, rule = switching.BY_A_VARIABLE.get(name, ("", None))
    if rule and not masked and _is_variable(values[place]):
        return rule
    if name in MOVING:
        raise UnsupportedError("at places that depend on the input")
    if not (rule := RULES.get(name) or switching.RULES.get(name)):
        raise UnsupportedError
    if kind.is_floating_point:
        return rule
    if kind not in _WIDE or name not in switching.KEEPING_WHOLE or named.get("dtype") is not None:
        raise UnsupportedError(f"that gives {str(kind).removeprefix('torch.')}")
    return rule


def _converted(x: Value, source: torch.dtype, kind: torch.dtype) -> Value:
    if kind.is_complex or source.is_complex:
        raise UnsupportedError("of complex numbers")
    if kind.is_floating_point or source in (kind, torch.bool):
        return x
    if kind == torch.bool:
        return jumps.is_nonzero(x)
    if kind not in _WIDE:
        raise UnsupportedError(f"of a variable to {str(kind).removeprefix('torch.')}")
    return jumps.truncated(x) if source.is_floating_point else x


def _is_variable(tree: Any) -> bool:
    return any(isinstance(leaf, Tensor) for leaf in tree_leaves(tree))
