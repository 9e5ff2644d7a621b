"""The ``synthesis`` section. A method's options are the fields of its class."""

from __future__ import annotations

import dataclasses
from typing import Any

from pydantic_core import CoreSchema

from nnsbf.models.errors import InputError
from nnsbf.synthesis.algorithms import (
    Algorithm,
    Auto,
    Cegis,
    Dual,
    DynamicProgramming,
    GradientDescent,
    SumOfSquares,
    Tube,
)

from .document import Document
from .fields import FLAG, NUMBER, TEXT, WHOLE, choice, section, validate

METHODS: dict[str, Any] = {
    method.name: method for method in (Auto, Tube, DynamicProgramming, Dual, Cegis, GradientDescent, SumOfSquares)
}
METHOD = choice(METHODS)
_KINDS = {"int": WHOLE, "float": NUMBER, "str": TEXT, "bool": FLAG}


def options_of(method: str) -> dict[str, CoreSchema]:
    options = {field.name: _KINDS[str(field.type).split()[0]] for field in dataclasses.fields(METHODS[method])}
    return options | {"distribution_guided": FLAG} if method == "cegis" else options


def owners(option: str) -> list[str]:
    """The methods that take an option."""
    return [method for method in METHODS if option in options_of(method)]


def method_name(settings: Any, document: Document) -> str:
    name = settings.get("method") if isinstance(settings, dict) else None
    return "auto" if name is None else str(validate(METHOD, name, document, ("synthesis", "method")))


def build_method(settings: Any, document: Document) -> Algorithm:
    name = method_name(settings, document)
    for option in settings if isinstance(settings, dict) else ():
        if (others := owners(option)) and name not in others:
            raise document.error(
                ("synthesis", option),
                f"synthesis.{option} is an option of {' and '.join(others)}, but the method is {name}: "
                f"set synthesis.method to {others[0]}, or leave the option out",
            )
    options = validate(section({"method": METHOD, **options_of(name)}), settings, document, ("synthesis",))
    options.pop("method", None)
    with document.at("synthesis"):
        if not options.pop("distribution_guided", True):
            raise InputError(
                "synthesis.distribution_guided is false, but cegis is always guided by distributions: leave it out"
            )
        method: Algorithm = METHODS[name](**options)
    return method
