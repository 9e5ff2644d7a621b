"""Refuse an override of a name that nothing reads: its result would be about the unchanged problem."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from nnsbf.models.equations.expressions import names_in
from nnsbf.models.errors import InputError

from .document import Document, Key, Settings, dotted
from .schema import PATH_KEYS

_DEFINITIONS = ("parameters", "let")
_WORDS = (*PATH_KEYS, "states", "outputs", "output", "integrator", "method", "member", "precision", "start")
"""The keys whose values are not expressions."""


def refuse_idle_overrides(document: Document, overrides: Mapping[str, object], disturbances: Collection[str]) -> None:
    """Refuses an override of something that nothing reads. ``disturbances`` are those that reach the next state."""
    changed = [name.strip().split(".") for name, value in overrides.items() if value is not None]
    if not any({*_DEFINITIONS, "disturbances"} & set(names) for names in changed):
        return
    defined, read = _usage(document.data, disturbances)
    for key in defined:
        path = dotted(key).split(".")
        if key not in read and any(len(n) >= len(path) - 1 and n[: len(path)] == path[: len(n)] for n in changed):
            others = ", ".join(str(other[-1]) for other in defined if other in read and other[:-1] == key[:-1])
            fix = f"those that are read are {others}" if others else "use it in the equations, or leave it out"
            raise InputError(f"{dotted(key)} is set, but nothing reads it: {fix}")


def _usage(data: Settings, disturbances: Collection[str]) -> tuple[list[Key], set[Key]]:
    """The keys of all definitions, and of those that the problem depends on."""
    dynamics, laws = data["dynamics"], data.get("disturbances") or {}
    shared = _definitions(dynamics, ("dynamics",))
    outside = [*(laws[name] for name in disturbances), _without(data, "dynamics", "disturbances")]
    defined = [*(("disturbances", name) for name in laws), *(key for key, _ in shared.values())]
    read = {("disturbances", name) for name in disturbances} | _reached(outside, shared)
    modes = dynamics.get("modes") or [{}]
    for index, mode in enumerate(modes if isinstance(modes, list) else [modes]):
        local = _definitions(mode, ("dynamics", "modes", index))
        defined += [key for key, _ in local.values()]
        read |= _reached(_without(dynamics | mode, "modes", *_DEFINITIONS), shared | local)
    return defined, read


def _definitions(section: Settings, key: Key) -> dict[str, tuple[Key, Any]]:
    entries = ((kind, *entry) for kind in _DEFINITIONS for entry in (section.get(kind) or {}).items())
    return {name: ((*key, kind, name), value) for kind, name, value in entries}


def _without(section: Settings, *names: str) -> Settings:
    return {name: value for name, value in section.items() if name not in names}


def _reached(start: Any, definitions: Mapping[str, tuple[Key, Any]]) -> set[Key]:
    waiting, found = list(_names(start)), set()
    while waiting:
        if (name := waiting.pop()) in definitions and definitions[name][0] not in found:
            found.add(definitions[name][0])
            waiting += _names(definitions[name][1])
    return found


def _names(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from names_in(value)
    elif isinstance(value, dict | list):
        for item in _without(value, *_WORDS).values() if isinstance(value, dict) else value:
            yield from _names(item)
