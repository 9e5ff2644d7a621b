"""The kinds of value in a problem file, as schemas for pydantic's validator.

The schemas are built with pydantic's core, which imports in a fraction of the time that its models take.
"""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

from pydantic_core import CoreSchema, SchemaValidator, ValidationError, core_schema

from nnsbf.models.hints import COMMA_FIX, hint

from .document import Document, Key, dotted

_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_SHAPES = {
    "missing": "is missing: add it",
    "list_type": "is not a list: write it as […]",
    "dict_type": "is not a mapping: write it as {name: value}",
    "too_short": "is empty: give at least one entry",
}
# Beside a key, the names that people give to something else, and how to state that instead.
_OTHER_MEANINGS = (
    ("std", ("variance", "variances", "var"), "give the square root of each variance, as std"),
    (
        "std",
        ("covariance", "cov", "Sigma", "Σ"),
        "the axes' noises must be independent; if the matrix is diagonal, give its square roots as std",
    ),
    ("std", ("mean", "mu", "μ"), "the noise has mean zero, so add its mean to the dynamics"),
    ("obstacles", ("unsafe", "avoid"), "list the boxes to stay out of under obstacles"),
    ("b", ("B",), "the map is A x + b, without an input; for A x + B u, give equations and a controller"),
)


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


def suggestion(name: str, known: Collection[str], kind: str = "choice") -> str:
    """The fix for an unknown name. Where it is known to mean something else than a choice, that is said."""
    for choice, names, advice in _OTHER_MEANINGS:
        if choice in known and name in names:
            return advice
    return hint(name, known, kind)


def fold(name: str) -> str:
    return re.sub(r"[-_\s]", "", spelled(name))


def spelled(value: str) -> str:
    """In lower case, with plain characters for those that differ only in width or font."""
    if not value.isascii():
        value = "".join(unicodedata.normalize("NFKC", c) if _is_restyled(c) else c for c in value)
    return value.translate(_MINUS_SIGNS).lower()


def _is_restyled(character: str) -> bool:
    """Raised, lowered and circled digits and fractions are not: as plain digits, ``10⁴`` would be 104."""
    return character.isspace() or unicodedata.decomposition(character).startswith(("<wide>", "<font>", "<noBreak>"))


def _shown(value: Any) -> str:
    if isinstance(value, list | dict) or value is None:
        return "empty" if not value else "a list" if isinstance(value, list) else "a mapping"
    return repr(value)[:60]


def is_decimal(value: str) -> bool:
    return bool(_DECIMAL.fullmatch(spelled(value).strip()))


def to_number(value: Any) -> float:
    if isinstance(value, str):
        text = re.sub(r"(?<=\d)_(?=\d)", "", spelled(value)).strip(" “”‘’")
        if re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", text):
            raise ValueError(f"is {_shown(value)}, with a comma: {COMMA_FIX}")
        if any(character.isnumeric() and not character.isascii() for character in text):
            raise ValueError(f"is {_shown(value)}: give a number in the plain digits 0 to 9, such as 0.25 or 1e4")
        if _DECIMAL.fullmatch(text) or re.fullmatch(r"[-+]?\.?(nan|inf|infinity|∞)", text):
            value = float(text) if _DECIMAL.fullmatch(text) else math.nan if "nan" in text else math.inf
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
                if name.partition(":")[0] in fields:
                    raise UnknownKeyError(name, "put a space after the colon")
                raise UnknownKeyError(name, suggestion(name, fields, "key"))
        return {name: item for name, item in value.items() if item is not None or fields[name] is WHOLE}

    typed = {name: core_schema.typed_dict_field(schema, required=name in required) for name, schema in fields.items()}
    return core_schema.no_info_before_validator_function(known_keys, core_schema.typed_dict_schema(typed))
