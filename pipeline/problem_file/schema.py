"""The keys of a problem file."""

from __future__ import annotations

from nnsbf.pipeline.problem import PROPAGATORS

from .fields import ANYTHING, MODEL, NUMBER, PATH, TEXT, WHOLE, choice, named, section, several

FORMS = {
    "model": ("weights", "output"),
    "linear": (),
    "equations": ("parameters", "controller"),
    "ode": ("period", "integrator", "substeps", "parameters", "controller"),
    "modes": ("parameters", "controller"),
    "bounds": (),
    "kernel": (),
}
"""The forms of ``dynamics``, each with the keys that may stand beside it."""

PATH_KEYS = ("model", "weights", "bounds", "kernel")
VECTOR = several(NUMBER)
BOX = section({"low": VECTOR, "high": VECTOR}, required=("low", "high"))

_NETWORK = {"model": MODEL, "weights": PATH, "output": TEXT}
_MAP = {
    **_NETWORK,
    "linear": section({"A": several(VECTOR), "b": VECTOR}, required=["A"]),
    "equations": several(TEXT),
    "ode": several(TEXT),
    "period": NUMBER,
    "integrator": choice(["euler", "rk4"]),
    "substeps": WHOLE,
    "parameters": named(NUMBER),
    "controller": section({**_NETWORK, "outputs": several(TEXT), "inputs": several(TEXT)}, required=["model"]),
}
_MODE = section({"where": BOX, **_MAP}, required=["where"])

PROBLEM = section(
    {
        "dynamics": section({**_MAP, "modes": several(_MODE), "bounds": PATH, "kernel": PATH}),
        "noise": section({"std": VECTOR}, required=["std"]),
        "safe": BOX,
        "initial": several(BOX),
        "horizon": WHOLE,
        "states": several(TEXT),
        "obstacles": several(BOX, least=0),
        "grid": section({"cells": several(WHOLE), "half_width": VECTOR}),
        "bounds": section({"method": choice(PROPAGATORS)}),
        "kernel": section({"splits": WHOLE}),
        "synthesis": ANYTHING,  # its keys depend on its method
    },
    required=("dynamics", "initial"),
    homes={**dict.fromkeys([*_MAP, "modes"], "dynamics"), "std": "noise", "cells": "grid", "method": "synthesis"},
)
