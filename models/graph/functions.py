"""The elementwise functions that a graph may apply. Each takes the argument and one parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats


def _special(name: str, x: Floats) -> Floats:
    from scipy import special

    return np.asarray(getattr(special, name)(x))


# A function's position is its code in stored graphs and in the compiled relaxations: only append.
FUNCTIONS: dict[str, Callable[[Floats, Floats], Any]] = {
    "leaky": lambda x, slope: np.where(x > 0, x, slope * x) if slope.any() else np.maximum(x, 0.0),
    "at_least": np.maximum,
    "power": lambda x, exponent: x ** (exponent.item() if exponent.size == 1 else exponent),
    "elu": lambda x, _: np.where(x > 0, x, np.expm1(np.minimum(x, 0.0))),
    "softplus": lambda x, _: np.logaddexp(x, 0.0),
    "silu": lambda x, _: x * _special("expit", x),
    "gelu": lambda x, _: x * _special("ndtr", x),
    "erf": lambda x, _: _special("erf", x),
    "tanh": lambda x, _: np.tanh(x),
    "sigmoid": lambda x, _: _special("expit", x),
    "sin": lambda x, _: np.sin(x),
    "cos": lambda x, _: np.cos(x),
    "tan": lambda x, _: np.tan(x),
    "atan": lambda x, _: np.arctan(x),
    "exp": lambda x, _: np.exp(x),
    "log": lambda x, _: np.log(x),
}
CODES = {name: code for code, name in enumerate(FUNCTIONS)}
