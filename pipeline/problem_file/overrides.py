"""Settings from the command line or from Python that replace those of a problem file."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nnsbf.models.errors import InputError
from nnsbf.models.noise.laws import LAWS

from .decoding import tidy
from .document import Document, Key, dotted, plain
from .fields import is_decimal, spelled, to_number
from .methods import method_name, owners
from .paths import is_none
from .schema import FORMS, LOOP_KEYS, NOISE_FORMS, PATH_KEYS
from .yaml_reader import read_yaml

_WORDS = {"true": True, "false": False, "null": None}


class _Written(float):
    """A number that is its own text again in an equation, where ``2e1`` may mean a product."""

    text: str

    def __str__(self) -> str:
        return self.text


def parse_value(text: str) -> Any:
    """The value in ``--set key=value``: a number, ``48,10``, a YAML list or mapping, true, false, null, or text."""
    text = text.strip()
    if "," in text and all(is_decimal(part) for part in text.split(",")):
        text = f"[{text}]"
    if text.startswith(("[", "{", '"', "'")):
        value = read_yaml(tidy(text), f"the value {text[:60]!r}").data
        return value if isinstance(value, str) else typed(value)
    return typed(text)


def typed(value: Any) -> Any:
    """With numbers, true, false and null in place of their texts."""
    if isinstance(value, list):
        return [typed(item) for item in value]
    if isinstance(value, dict):
        return {name: typed(item) for name, item in value.items()}
    if isinstance(value, str) and is_decimal(value):
        try:
            number = to_number(value)
        except ValueError as error:
            raise InputError(f"the value {value[:60]!r} {error}") from None
        if "e" not in spelled(value):
            return number if "." in spelled(value) else int(number)
        written = _Written(number)
        written.text = value
        return written
    return _WORDS.get(value.lower(), value) if isinstance(value, str) else value


def apply_overrides(document: Document, overrides: Mapping[str, object]) -> None:
    """Set each dotted key, in place. None removes a key, and a position in a list counts from 1."""
    settings = {tuple(name.strip().split(".")): plain(value) for name, value in overrides.items()}
    for key, value in settings.items():
        if not all(key):
            raise InputError(f"{'.'.join(key)!r} is not a key: give one such as noise.std")
        _set(document, key, _with_absolute_paths(key, value))
    data = document.data
    _drop_rival_laws(data, [key for key, value in settings.items() if value is not None])
    for key in (key for key, value in settings.items() if len(key) == 2 and value is not None):
        given = {other[1] for other in settings if other[0] == key[0] and len(other) > 1}
        section = data.get(key[0])
        if not isinstance(section, dict):
            continue
        if key == ("synthesis", "method"):
            _drop_other_options(section, given, document)
        elif key in (("grid", "cells"), ("grid", "half_width")):
            _drop(section, {"cells", "half_width"} - given)
        elif key[0] == "dynamics" and key[1] in FORMS:
            every = {*FORMS, *(name for beside in FORMS.values() for name in beside)}
            if key[1] == "model" and any(form in section for form in FORMS if form != "model"):
                _drop(section, set(LOOP_KEYS) - given)  # they served the equations that the model replaces
            _drop(section, every - given - set(FORMS[key[1]]))


def _drop_rival_laws(data: dict[str, Any], keys: list[tuple[str, ...]]) -> None:
    """Setting one form of the noise, or one law for a source, removes the file's."""
    for key in (key for key in keys if key[0] in ("noise", "disturbances")):
        holder: Any = data
        for depth, name in enumerate(key):
            if not isinstance(holder, dict):
                holder = (
                    {str(k): item for k, item in enumerate(holder, 1)}.get(name) if isinstance(holder, list) else None
                )
                continue
            rivals = NOISE_FORMS if key[:depth] == ("noise",) else LAWS if depth > 1 else ()
            if name in rivals:
                _drop(holder, {rival for rival in rivals if all(k[: depth + 1] != (*key[:depth], rival) for k in keys)})
            holder = holder.get(name)


def _set(document: Document, names: tuple[str, ...], value: Any) -> None:
    holder: Any = document.data
    key: Key = ()
    for depth, name in enumerate(names, 1):
        place: str | int = name
        if isinstance(holder, list) and re.fullmatch("[0-9]{1,9}", name) and 1 <= int(name) <= len(holder):
            place = int(name) - 1
        elif not isinstance(holder, dict):
            fix = f"give a position from 1 to {len(holder)}" if isinstance(holder, list) else "set it as a whole"
            raise InputError(f"{'.'.join(names)} cannot be set, as {dotted(key)} has no key {name}: {fix}")
        key = (*key, place)
        if depth < len(names):
            becomes_unknown = names[depth:] == ("range",) and key[-2:-1] == ("parameters",)
            if isinstance(holder, dict) and (holder.get(place) is None or becomes_unknown):
                holder[place] = {}
            holder = holder[place]
        else:
            holder[place] = value
            if value is None:
                del holder[place]
    document.lines = {other: line for other, line in document.lines.items() if other[: len(key)] != key} | {key: 0}


def _with_absolute_paths(key: tuple[str, ...], value: Any) -> Any:
    """A path in an override starts from the working folder, not from the file's."""
    if isinstance(value, dict):
        return {name: _with_absolute_paths((*key, name), item) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_absolute_paths((*key, "1"), item) for item in value]
    is_member = key[-2:-1] == ("model",) and key[-1].isdigit()
    is_path = key[0] == "dynamics" and (key[-1] in PATH_KEYS or is_member) and not {"parameters", "let"} & set(key)
    is_path |= key == ("transitions",) or (key in (("environment",), ("environment", "make")) and ".py" in str(value))
    if is_path and not (key[-1] == "normalization" and is_none(value)) and isinstance(value, str | Path) and value:
        return Path(os.path.expanduser(value) if "\0" not in str(value) else value).absolute()
    return value


def _drop(section: dict[str, Any], names: set[str]) -> None:
    for name in names:
        section.pop(name, None)


def _drop_other_options(section: dict[str, Any], given: set[str], document: Document) -> None:
    method = method_name(section, document)
    foreign = {name for name in section.keys() - given if owners(name) and method not in owners(name)}
    if foreign:
        logging.getLogger("nnsbf").info("Left out %s, which %s does not take.", ", ".join(sorted(foreign)), method)
    _drop(section, foreign)
