"""The outputs in what a model returns. None is left out unless the user chooses, or another could pass for it."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from nnsbf.models.errors import InputError
from nnsbf.models.networks.samples import unknown_output

_STATISTICS = ("mean", "mode")


@dataclasses.dataclass(frozen=True)
class _Statistic:
    """Computed only if chosen, since the formula of another may be one that cannot be traced."""

    distribution: Distribution
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.distribution.batch_shape, *self.distribution.event_shape)


def outputs_of(result: Any) -> dict[str, Any]:
    """By key, field or position. A label is no output, nor is a constant that follows one, such as a fixed spread."""
    found: dict[str, Any] = {}
    for name, part in parts_of(result):
        is_label = part is None or isinstance(part, str)
        if is_label or _children(part) is not None or (found and isinstance(part, numbers.Number | np.ndarray)):
            continue
        offered = [key for key in _STATISTICS if _has_statistic(part, key)]
        found |= {f"{name}.{key}".lstrip("."): _Statistic(part, key) for key in offered} or {name or "0": part}
    return found


def shapes_of(outputs: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """Of those that can be chosen."""
    return {name: tuple(part.shape) for name, part in outputs.items() if isinstance(part, torch.Tensor | _Statistic)}


def chosen(outputs: Mapping[str, Any], output: str | None) -> list[torch.Tensor]:
    choices = list(shapes_of(outputs))
    if outputs and not choices:
        kind = type(next(iter(outputs.values()))).__name__
        raise InputError(f"the model's forward returns no tensor, but a {kind}: return the next state or the control")
    if not choices:
        raise InputError("the model's forward returns no tensor: return the next state or the control")
    if output in choices:
        part = outputs[output]
        return [_computed(part) if isinstance(part, _Statistic) else part]
    if output is not None:
        raise unknown_output(output, choices)
    for part in outputs.values():
        if not isinstance(part, torch.Tensor):
            kind = type(part.distribution if isinstance(part, _Statistic) else part).__name__
            raise InputError(
                f"the model's forward returns a {kind}, which is not a tensor: choose the `output` from "
                f"{', '.join(map(repr, choices))}, or return the next state or the control as a tensor"
            )
    return list(outputs.values())


def parts_of(result: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """The result, and all that it contains."""
    yield name, result
    for key, part in _children(result) or ():
        yield from parts_of(part, f"{name}.{key}".lstrip("."))


def _children(result: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(result, Mapping):
        return list(result.items())
    if isinstance(result, tuple | list):
        return list(zip(getattr(result, "_fields", range(len(result))), result, strict=True))
    if dataclasses.is_dataclass(result):
        held = getattr(result, "__dict__", None) or {
            f.name: getattr(result, f.name) for f in dataclasses.fields(result)
        }
        return list(held.items())
    return None


def _has_statistic(part: Any, name: str) -> bool:
    return isinstance(part, Distribution) and getattr(type(part), name) is not getattr(Distribution, name)


def _computed(statistic: _Statistic) -> torch.Tensor:
    try:
        value: torch.Tensor = getattr(statistic.distribution, statistic.name)
    except NotImplementedError:
        raise InputError(
            f"torch has no {statistic.name} for this {type(statistic.distribution).__name__}: "
            "return the next state or the control as a tensor"
        ) from None
    return value
