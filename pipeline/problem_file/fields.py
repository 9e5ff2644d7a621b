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

from nnsbf.models.equations.evaluation import Scope, constant
from nnsbf.models.errors import InputError
from nnsbf.models.hints import COMMA_FIX, hint
from nnsbf.models.noise.laws import LAWS
from nnsbf.models.properties.specification import FOREVER

from .document import Document, Key, dotted

_DECIMAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_INFINITY = re.compile(r"[-+]?\.?(inf|infinity|∞)")
_MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
_SHAPES = {
    "missing": "is missing: add it",
    "list_type": "is not a list: write it as […]",
    "dict_type": "is not a mapping: write it as {name: value}",
    "too_short": "is empty: give at least one entry",
}
# Beside a key, the names that people give to something else, and how to state that instead.
_OTHER_MEANINGS = (
    ("variance", ("variances", "var"), "give the variance of each state's noise, as variance"),
    ("covariance", ("cov", "Sigma", "Σ"), "give the covariance matrix, as covariance"),
    ("std", ("variance", "variances", "var"), "give the square root of the variance, as std"),
    ("laws", tuple(LAWS), "a law goes under laws, as in laws: [{uniform: [-1, 1]}]"),
    ("target", ("goal", "goals", "reach"), "give the sets to reach as target, or those to end in as final"),
    ("mean", ("mu", "μ"), "give the mean, as mean"),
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
        return SchemaValidator(schema).validate_python(value, context=document.parameters)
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


def to_number(value: Any, parameters: Scope | None = None) -> float:
    """A plain number, or a constant expression."""
    if isinstance(value, str):
        value = _plain_number(value) if _is_plain(value) else _computed(value, parameters or {})
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"is {_shown(value)}: give a number")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"is {'NaN' if math.isnan(number) else 'infinite'}: give a finite number")
    return number


def _bare(value: str) -> str:
    return re.sub(r"(?<=\d)_(?=\d)", "", spelled(value)).strip(" “”‘’")


def _is_plain(value: str) -> bool:
    """Whether text is one number rather than an expression. Raises where it is a number that is written unclearly."""
    text = _bare(value)
    if re.fullmatch(r"[-+]?\d*,\d+(e[-+]?\d+)?", text):
        raise ValueError(f"is {_shown(value)}, with a comma: {COMMA_FIX}")
    if any(c.isnumeric() and not c.isascii() for c in text) and not any(c.isalpha() and c != "e" for c in text):
        raise ValueError(f"is {_shown(value)}: give a number in the plain digits 0 to 9, such as 0.25 or 1e4")
    if re.search(r"[\w.)]\s+[-+][\w.(]", text):
        raise ValueError(f"is {_shown(value)}, which may be two numbers: put a comma before the sign, or a space after")
    return bool(_DECIMAL.fullmatch(text) or _INFINITY.fullmatch(text) or re.fullmatch(r"[-+]?\.?nan", text))


def _plain_number(value: str) -> float:
    text = _bare(value)
    return float(text) if _DECIMAL.fullmatch(text) else math.nan if "nan" in text else math.inf


def _computed(text: str, parameters: Scope) -> float:
    try:
        return constant(text, parameters)
    except InputError as error:
        raise ValueError(f"is {_shown(text)}: give a number, or a constant expression ({error})") from None


def to_whole(value: Any, parameters: Scope | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) < 1e30:
        return int(value)
    if not (number := to_number(value, parameters)).is_integer() or abs(number) > 1e30:
        raise ValueError(f"is {number:.15g}: give a whole number of a usable size")
    return int(number)


def _to_face(value: Any, parameters: Scope) -> float:
    if isinstance(value, str | float) and _INFINITY.fullmatch(text := _bare(str(value))):
        return -math.inf if text.startswith("-") else math.inf
    return to_number(value, parameters)


def _to_horizon(value: Any, parameters: Scope) -> int | str:
    if isinstance(value, str) and fold(value) == FOREVER:
        return FOREVER
    if isinstance(value, str | float) and _INFINITY.fullmatch(_bare(str(value))):
        raise ValueError("is infinite: write forever, or give a number of steps")
    try:
        return to_whole(value, parameters)
    except ValueError as error:
        raise ValueError(str(error).replace("give a number, or a", "give a number, forever, or a", 1)) from None


def _to_parameter(value: Any) -> float | str | dict[str, list[float | str]]:
    if isinstance(value, list) or (isinstance(value, dict) and list(value) != ["range"]):
        raise ValueError(f"is {_shown(value)}: give a number, or an unknown constant as {{range: [low, high]}}")
    return (
        {"range": list(map(_to_constant, _to_ends(value["range"])))} if isinstance(value, dict) else _to_constant(value)
    )


def _to_constant(value: Any) -> float | str:
    """An expression stays text, so that it is evaluated exactly."""
    return _to_expression(value) if isinstance(value, str) and not _is_plain(value) else to_number(value)


def _to_expression(value: Any) -> str:
    if (text := _to_text(value)).count("(") > text.count(")"):
        raise ValueError(
            f"is {_shown(text)}, which ends early: close it; inside […] or {{…}}, put one that holds commas in quotes"
        )
    return text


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
    """A path, or a module or graph that was passed in Python; or a list of them."""
    if isinstance(value, list) and value:
        return [member if callable(member) else _to_path(member) for member in value]
    return value if callable(value) else _to_path(value)


def converted(function: Callable[[Any], Any]) -> CoreSchema:
    return core_schema.no_info_plain_validator_function(function)


def _numeric(function: Callable[[Any, Scope], Any]) -> CoreSchema:
    return core_schema.with_info_plain_validator_function(lambda value, info: function(value, info.context))


NUMBER, WHOLE, FACE, HORIZON = map(_numeric, (to_number, to_whole, _to_face, _to_horizon))
TEXT, EXPRESSION, PARAMETER = converted(_to_text), converted(_to_expression), converted(_to_parameter)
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


def _to_ends(value: Any) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        cause = f"has {len(value)} entries" if isinstance(value, list) and len(value) > 2 else "is not a range"
        raise ValueError(f"{cause}: give its two ends, as [low, high]")
    return value


RANGE = core_schema.no_info_before_validator_function(_to_ends, several(NUMBER))


def named(item: CoreSchema) -> CoreSchema:
    return core_schema.dict_schema(values_schema=item)


def section(
    fields: Mapping[str, CoreSchema],
    required: Collection[str] = (),
    homes: Mapping[str, str] | None = None,
    form: str = "",
) -> CoreSchema:
    """A mapping with these keys and no others. A key without a value counts as left out, unless it is a count.

    ``homes`` names the sections of keys that belong one level down. ``form`` says how to write one, where its first
    keys do not.
    """

    def known_keys(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            fix = form or f"a mapping with keys such as {', '.join(list(fields)[:5])}"
            raise ValueError(f"is {_shown(value)}: give {fix}")
        for name in value:
            if name not in fields:
                if homes and name in homes:
                    raise UnknownKeyError(name, f"it belongs under {homes[name]}, as {homes[name]}.{name}")
                if name.partition(":")[0] in fields:
                    raise UnknownKeyError(name, "put a space after the colon")
                raise UnknownKeyError(name, suggestion(name, fields, "key"))
        return {name: item for name, item in value.items() if item is not None or fields[name] in (WHOLE, HORIZON)}

    typed = {name: core_schema.typed_dict_field(schema, required=name in required) for name, schema in fields.items()}
    return core_schema.no_info_before_validator_function(known_keys, core_schema.typed_dict_schema(typed))
