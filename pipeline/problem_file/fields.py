"""The kinds of value in a problem file, as schemas for pydantic's validator.

The schemas are built with pydantic's core, which imports in a fraction of the time that its models take.
"""

from __future__ import annotations

import difflib
import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

from pydantic_core import CoreSchema, SchemaValidator, ValidationError, core_schema

from .document import Document, Key, dotted

_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_SHAPES = {
    "missing": "is missing: add it",
    "list_type": "is not a list: write it as […]",
    "dict_type": "is not a mapping: write it as {name: value}",
    "too_short": "is empty: give at least one entry",
}


class UnknownKeyError(ValueError):
    def __init__(self, name: str, fix: str) -> None:
        super().__init__(fix)
        self.name = name


def validate(schema: CoreSchema, value: Any, document: Document, key: Key = ()) -> Any:
    """The value in its proper types, or an `InputError` for its first fault."""
    try:
        return SchemaValidator(schema).validate_python(value)
    except ValidationError as failure:
        fault = failure.errors(include_url=False, include_input=False)[0]
    key, cause = (*key, *fault["loc"]), fault.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError):
        raise document.error((*key, cause.name), f"unknown key {dotted((*key, cause.name[:60]))}: {cause}")
    raise document.error(key, f"{dotted(key) or 'the problem'} {cause or _SHAPES.get(fault['type'], fault['msg'])}")


def suggestion(name: str, known: Collection[str]) -> str:
    by_fold = {fold(option): option for option in known}
    nearest = difflib.get_close_matches(fold(name[:60]), by_fold, n=1, cutoff=0.6 if len(known) > 1 else 0.0)
    return f"did you mean {by_fold[nearest[0]]}?" if nearest else f"give one of {', '.join(known)}"


def fold(name: str) -> str:
    return re.sub(r"[-_\s]", "", _spelled(name))


def _spelled(value: str) -> str:
    return unicodedata.normalize("NFKC", value.replace("²", "^2").replace("³", "^3")).translate(_MINUS_SIGNS).lower()


def _shown(value: Any) -> str:
    if isinstance(value, list | dict) or value is None:
        return "empty" if not value else "a list" if isinstance(value, list) else "a mapping"
    return repr(value)[:60]


def is_decimal(value: str) -> bool:
    return bool(_DECIMAL.fullmatch(_spelled(value).strip()))


def to_number(value: Any) -> float:
    if isinstance(value, str):
        spelled = re.sub(r"(?<=\d)_(?=\d)", "", _spelled(value)).strip(" “”‘’")
        if re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", spelled):
            raise ValueError(f"is {_shown(value)}, with a decimal comma: write decimals with a point")
        if _DECIMAL.fullmatch(spelled) or re.fullmatch(r"[-+]?\.?(nan|inf|infinity|∞)", spelled):
            value = float(spelled) if _DECIMAL.fullmatch(spelled) else math.nan if "nan" in spelled else math.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"is {_shown(value)}: give a number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"is {'NaN' if math.isnan(number) else 'infinite'}: give a finite number")
    return number


def to_whole(value: Any) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 1e30:
        return int(value)
    if not (number := to_number(value)).is_integer() or abs(number) > 1e30:
        raise ValueError(f"is {number:g}: give a whole number of a usable size")
    return int(number)


def _to_text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Real) or value == "":
        raise ValueError(f"is {_shown(value)}: give text")
    return str(value)


def _to_flag(value: Any) -> bool:
    if (word := str(value).lower()) not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"is {_shown(value)}: give true or false")
    return word in ("true", "yes", "on")


def _to_path(value: Any) -> str:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or not path or "\0" in path:
        raise ValueError(f"is {_shown(value)}: give the path of a file")
    return path


def _to_model(value: Any) -> Any:
    """A path, or a module or graph that was passed in Python."""
    return value if callable(value) else _to_path(value)


def converted(function: Callable[[Any], Any]) -> CoreSchema:
    return core_schema.no_info_plain_validator_function(function)


NUMBER, WHOLE, TEXT = converted(to_number), converted(to_whole), converted(_to_text)
FLAG, PATH, MODEL = converted(_to_flag), converted(_to_path), converted(_to_model)
ANYTHING = core_schema.any_schema()


def choice(options: Collection[str], aliases: Mapping[str, str] | None = None) -> CoreSchema:
    """One of the options, whatever its letter case, hyphens and underscores."""
    known = {fold(option): option for option in options} | dict(aliases or {})

    def choose(value: Any) -> str:
        if not isinstance(value, str) or fold(value) not in known:
            raise ValueError(f"is {_shown(value)}: give one of {', '.join(options)}")
        return known[fold(value)]

    return converted(choose)


def several(item: CoreSchema, least: int = 1) -> CoreSchema:
    """A list; one item passes as a list of one."""
    items = core_schema.list_schema(item, min_length=least, fail_fast=True)
    return core_schema.no_info_before_validator_function(lambda v: v if isinstance(v, list) else [v], items)


def named(item: CoreSchema) -> CoreSchema:
    return core_schema.dict_schema(values_schema=item)


def section(
    fields: Mapping[str, CoreSchema], required: Collection[str] = (), homes: Mapping[str, str] | None = None
) -> CoreSchema:
    """A mapping with these keys and no others. A key without a value counts as left out, unless it is a count.

    ``homes`` names the sections of keys that belong one level down.
    """

    def known_keys(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"is {_shown(value)}: give a mapping with keys such as {', '.join(list(fields)[:5])}")
        for name in value:
            if name not in fields:
                if homes and name in homes:
                    raise UnknownKeyError(name, f"it belongs under {homes[name]}, as {homes[name]}.{name}")
                fix = "put a space after the colon" if name.partition(":")[0] in fields else suggestion(name, fields)
                raise UnknownKeyError(name, fix)
        return {name: item for name, item in value.items() if item is not None or fields[name] is WHOLE}

    typed = {name: core_schema.typed_dict_field(schema, required=name in required) for name, schema in fields.items()}
    return core_schema.no_info_before_validator_function(known_keys, core_schema.typed_dict_schema(typed))
