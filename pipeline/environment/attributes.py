"""Read and write the numbers that an environment keeps, by paths such as ``robot.position`` or ``state['x']``."""

from __future__ import annotations

import ast
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError

_DEPTH = 3  # of the objects within an environment that are searched for its state
_MOST = 64  # numbers in one attribute: a larger one is a map or a buffer


def layers(env: Any) -> list[Any]:
    """The environment and its wrappers, from the inside out."""
    inner = getattr(env, "__dict__", {}).get("env")
    return [*layers(inner), env] if hasattr(inner, "step") else [env]


def numbers(value: Any) -> Floats | None:
    """The value as a flat array; None for anything but a number or a regular nest of numbers."""
    if not isinstance(value, Real | np.bool_ | np.ndarray | list | tuple | deque):
        return None
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    return array.astype(np.float64).ravel() if array.dtype.kind in "fiub" and array.size else None


def shaped_like(old: Any, values: Any) -> Any:
    """The flat array ``values`` in the containers of ``old``."""
    if isinstance(old, np.ndarray):
        return np.array(values).reshape(old.shape)
    if not isinstance(old, list | tuple | deque):
        return values.tolist()[0]
    items = list(map(shaped_like, old, np.split(values, len(old))))
    if isinstance(old, deque):
        return deque(items, old.maxlen)
    return type(old)(*items) if hasattr(old, "_fields") else type(old)(items)


@dataclass(frozen=True)
class Attribute:
    """``path`` starts from the innermost layer of the environment that has it."""

    path: str

    @cached_property
    def _steps(self) -> list[tuple[Any, bool]]:
        return _steps(ast.parse(self.path.strip(), mode="eval").body)

    def holder(self, env: Any) -> tuple[Any, Any, bool]:
        """The object that holds it, its name or key there, and whether that is a key."""
        for holder in layers(env):
            with suppress(SyntaxError, ValueError, AttributeError, LookupError, TypeError):
                if not hasattr(holder, self._steps[0][0]):
                    continue
                for key, is_item in self._steps[:-1]:
                    holder = holder[key] if is_item else getattr(holder, key)
                key, is_item = self._steps[-1]
                _ = holder[key] if is_item else getattr(holder, key)
                return holder, key, is_item
        known = ", ".join(attribute.path for attribute in attributes_of(env) if not attribute.path.startswith("_"))
        raise InputError(f"the environment has no attribute {self.path}: choose environment.state from {known}")

    def get(self, env: Any) -> Any:
        holder, key, is_item = self.holder(env)
        return holder[key] if is_item else getattr(holder, key)

    def set(self, env: Any, value: Any) -> None:
        holder, key, is_item = self.holder(env)
        if is_item:
            holder[key] = value
        elif hasattr(holder, "__dataclass_fields__"):  # which may be frozen
            object.__setattr__(holder, key, value)
        else:
            setattr(holder, key, value)

    def read(self, env: Any) -> Floats:
        if (values := numbers(self.get(env))) is None:
            raise InputError(f"the environment's {self.path} does not hold numbers: correct environment.state")
        return values

    def write(self, env: Any, values: Floats) -> int:
        """Sets the attribute from the first values, and returns how many. An integer stays one if it can."""
        old = self.get(env)
        values = values[: np.size(old)]
        if np.asarray(old).dtype.kind in "iub" and (values == np.rint(values)).all():
            values = values.astype(np.int64)
        try:
            self.set(env, shaped_like(old, values))
        except AttributeError:  # a view of an engine's memory
            old[...] = shaped_like(old, values)
        return values.size


def _steps(node: ast.expr) -> list[tuple[Any, bool]]:
    if isinstance(node, ast.Attribute):
        return [*_steps(node.value), (node.attr, False)]
    if isinstance(node, ast.Subscript):
        return [*_steps(node.value), (ast.literal_eval(node.slice), True)]
    if isinstance(node, ast.Name):
        return [(node.id, False)]
    raise ValueError


def attributes_of(env: Any) -> list[Attribute]:
    """All that hold a few numbers, in the order in which they were first set."""
    chain = layers(env)
    seen = set(map(id, chain))
    paths = (path for layer in chain for name, value in vars(layer).items() for path in _paths(name, value, seen, 1))
    return [Attribute(path) for path in dict.fromkeys(paths)]


def _paths(path: str, value: Any, seen: set[int], depth: int) -> Iterator[str]:
    if (values := numbers(value)) is not None:
        yield from [path] * (values.size <= _MOST)
    elif depth < _DEPTH and id(value) not in seen and not callable(value):
        seen.add(id(value))
        if isinstance(value, dict | list | tuple) and len(value) <= _MOST:
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            parts = {f"{path}[{key!r}]": item for key, item in entries if isinstance(key, str | int)}
        elif type(value).__module__.partition(".")[0] in ("gymnasium", "gym", "numpy", "random", "builtins"):
            parts = {}
        else:
            parts = {f"{path}.{name}": item for name, item in getattr(value, "__dict__", {}).items()}
        for inner, item in parts.items():
            yield from _paths(inner, item, seen, depth + 1)
