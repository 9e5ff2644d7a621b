"""The plain data of a problem, with what an error needs to point at its place."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.equations.evaluation import PlacedError, Scope
from nnsbf.models.errors import InputError
from nnsbf.models.noise.laws import Law
from nnsbf.models.properties.sets import Box

MAX_NESTING = 30

Settings = dict[str, Any]
Key = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""


@dataclass
class Document:
    """``label`` names the file, ``folder`` is where its paths start, and ``lines`` has the line of each key in it.

    ``parameters`` are the values that its numbers may use.
    """

    data: Any
    label: str = ""
    folder: Path = Path()
    lines: dict[Key, int] = field(default_factory=dict)
    parameters: Scope = field(default_factory=dict)

    def error(self, key: Key, message: str) -> InputError:
        """The message, after the file and the line of the key or of its nearest parent. Line 0 is an override."""
        line = next((self.lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.lines), 0)
        place = f"{self.label}, line {line}" if line else self.label
        return InputError(f"{place}: {message}" if place else message)

    @contextmanager
    def at(self, *key: str | int, locate: Callable[[Key], Key] | None = None) -> Iterator[None]:
        """Attribute the block's input errors to a key. ``locate`` gives the key of an error that knows its place."""
        try:
            yield
        except InputError as error:
            if locate and isinstance(error, PlacedError):
                key = locate(error.place)
            named = not key or str(error).startswith(dotted(key))
            raise self.error(key, str(error) if named else f"{dotted(key)}: {error}") from None

    def with_data(self, data: Any, lines: dict[Key, int]) -> Document:
        return dataclasses.replace(self, data=data, lines=lines)


def dotted(key: Key) -> str:
    """Positions in a list count from 1."""
    return ".".join(str(part + 1) if isinstance(part, int) else part for part in key)


def plain(value: Any, depth: int = 0) -> Any:
    """A copy in dicts and lists, in which no part is shared. Arrays, boxes and laws take their form in a file."""
    if depth > MAX_NESTING:
        raise InputError(f"the problem is nested past the limit of {MAX_NESTING} levels: write it flatter")
    if isinstance(value, Box):
        return {"low": value.low.tolist(), "high": value.high.tolist(), "constraints": value.constraints}
    if isinstance(value, Law):
        entries = vars(value)
        return {value.kind: plain(list(entries.values()) if list(entries) == ["low", "high"] else entries)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    return value
