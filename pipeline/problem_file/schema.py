"""The keys of a problem file."""

from __future__ import annotations

from pydantic_core import core_schema

from nnsbf.models.equations.ensembles import MEMBER_CHOICES
from nnsbf.models.equations.plant import INTEGRATORS
from nnsbf.models.graph.rounding import PRECISIONS
from nnsbf.models.properties.sets import Constraints
from nnsbf.models.properties.specification import STARTS
from nnsbf.pipeline.problem import PROPAGATORS

from .fields import (
    ANYTHING,
    EXPRESSION,
    FACE,
    FLAG,
    HORIZON,
    MODEL,
    NUMBER,
    PARAMETER,
    PATH,
    RANGE,
    TEXT,
    WHOLE,
    choice,
    named,
    section,
    several,
)

LOOP_KEYS = ("controller", "let", "networks")
FORMS = {
    "model": ("weights", "normalization", "output", "member", "precision", "parameters", *LOOP_KEYS),
    "linear": ("parameters",),
    "equations": ("parameters", *LOOP_KEYS),
    "ode": ("period", "integrator", "substeps", "parameters", *LOOP_KEYS),
    "modes": ("parameters", *LOOP_KEYS),
    "bounds": ("parameters",),
    "kernel": ("parameters",),
}
"""The forms of ``dynamics``, each with the keys that may stand beside it."""

PATH_KEYS = ("model", "weights", "normalization", "bounds", "kernel")
NOISE_FORMS = ("std", "variance", "covariance", "laws")
VECTOR = several(NUMBER)
BOX = section({"low": several(FACE), "high": several(FACE)}, required=("low", "high"))
PARAMETERS = named(PARAMETER)

_CONSTRAINTS = core_schema.no_info_wrap_validator_function(
    lambda value, as_texts: value if isinstance(value, Constraints) else as_texts(value), several(EXPRESSION)
)
_SET = section(
    {"low": several(FACE), "high": several(FACE), "constraints": _CONSTRAINTS},
    form="one set, as {low: […], high: […]} or {constraints: […]}",
)
_LAW = section(
    {
        "normal": section({"std": NUMBER, "mean": NUMBER}, required=["std"]),
        "uniform": RANGE,
        "triangular": RANGE,
        "truncated_normal": section({"std": NUMBER, "low": NUMBER, "high": NUMBER}, required=["std", "low", "high"]),
        "laplace": section({"scale": NUMBER}, required=["scale"]),
        "discrete": section({"values": VECTOR, "probabilities": VECTOR}, required=["values", "probabilities"]),
        "interval": RANGE,
    },
    homes={"std": "normal", "mean": "normal"},
    form="a law, such as {uniform: [-1, 1]}, or {normal: {std: 0}} for no noise",
)
_NETWORK = {
    "model": MODEL,
    "weights": PATH,
    "normalization": PATH,
    "output": TEXT,
    "member": choice(MEMBER_CHOICES),
    "precision": choice(PRECISIONS),
}
_BLOCK = section(
    {**_NETWORK, "outputs": several(TEXT), "inputs": several(TEXT), "frames": WHOLE, "deterministic": FLAG},
    required=["model"],
)
_MAP = {
    **_NETWORK,
    "linear": section({"A": several(VECTOR), "b": VECTOR}, required=["A"]),
    "equations": several(TEXT),
    "ode": several(TEXT),
    "period": NUMBER,
    "integrator": choice(INTEGRATORS),
    "substeps": WHOLE,
    "parameters": PARAMETERS,
    "let": named(EXPRESSION),
    "controller": _BLOCK,
    "networks": several(_BLOCK, least=0),
}
MODE = section({"where": BOX, **_MAP}, required=["where"])
ENVIRONMENT = section(
    {"make": ANYTHING, "arguments": named(ANYTHING), "state": several(TEXT), "action": several(EXPRESSION)},
    required=["make"],
)

PROBLEM = section(
    {
        # A mode's numbers may use its own parameters, so each mode is validated by itself.
        "dynamics": section({**_MAP, "modes": several(ANYTHING), "bounds": PATH, "kernel": PATH}),
        "noise": section(
            {"std": VECTOR, "variance": VECTOR, "covariance": several(VECTOR), "laws": several(_LAW), "mean": VECTOR}
        ),
        "safe": _SET,
        "initial": several(_SET),
        "horizon": HORIZON,
        "start": choice(STARTS),
        "states": several(TEXT),
        "disturbances": named(_LAW),
        "noise_scale": NUMBER,
        "obstacles": several(_SET, least=0),
        "target": several(_SET),
        "final": several(_SET),
        "environment": ANYTHING,  # a section, or just what it takes as make
        "transitions": ANYTHING,  # a path, or arrays
        "grid": section({"cells": several(WHOLE), "half_width": VECTOR}),
        "bounds": section({"method": choice(PROPAGATORS)}),
        "kernel": section({"splits": WHOLE}),
        "synthesis": ANYTHING,  # its keys depend on its method
    },
    required=("dynamics", "initial"),
    homes={
        **dict.fromkeys([*_MAP, "modes"], "dynamics"),
        **dict.fromkeys(NOISE_FORMS, "noise"),
        "constraints": "safe",
        "cells": "grid",
        "method": "synthesis",
    },
)
