"""What the relaxations need to know of each smooth function: values, slopes, curvature and range.

Library functions are trusted to a few units in the last place; `relaxations` adds a margin well above that.
"""

import math

from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.models.graph.functions import CODES

LEAKY, AT_LEAST, POWER, ELU, SOFTPLUS, SILU, GELU, ERF, TANH, SIGMOID, SIN, COS, TAN, ATAN, EXP, LOG = CODES.values()

INF = math.inf
_ROOT_2 = math.sqrt(2.0)
_SILU_INFLECTION = 2.399357280515468  # the root of x tanh(x / 2) = 2


@compiled
def _logistic(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@compiled
def value(code: int, p: float, x: float) -> float:
    if code == POWER:
        return x * x if p == 2 else x**p
    if code == ELU:
        return x if x > 0 else math.expm1(x)
    if code == SOFTPLUS:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
    if code == SILU:
        return x * _logistic(x)
    if code == GELU:
        return x * math.erfc(-x / _ROOT_2) / 2
    if code == ERF:
        return math.erf(x)
    if code == TANH:
        return math.tanh(x)
    if code == SIGMOID:
        return _logistic(x)
    if code == SIN:
        return math.sin(x)
    if code == COS:
        return math.cos(x)
    if code == TAN:
        return math.tan(x)
    if code == ATAN:
        return math.atan(x)
    return math.exp(x) if code == EXP else math.log(x)


@compiled
def slope(code: int, p: float, x: float, y: float) -> float:
    """The derivative at x, where the value is y."""
    if code == POWER:
        return p * y / x if abs(y) > 1e-290 else p * x ** (p - 1)
    if code == ELU:
        return math.exp(min(x, 0.0))
    if code == SOFTPLUS:
        return _logistic(x)
    if code == SILU:
        return _logistic(x) + y * _logistic(-x)
    if code == GELU:
        return math.erfc(-x / _ROOT_2) / 2 + x * math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    if code == ERF:
        return 2 / math.sqrt(math.pi) * math.exp(-x * x)
    if code == TANH:
        return 1 - y * y
    if code == SIGMOID:
        return y * (1 - y)
    if code == SIN:
        return math.cos(x)
    if code == COS:
        return -math.sin(x)
    if code == TAN:
        return 1 + y * y
    if code == ATAN:
        return 1 / (1 + x * x)
    return y if code == EXP else 1 / x


@compiled
def defined(code: int, p: float, low: float, high: float) -> bool:
    """Whether the function is real and continuous on all of ``[low, high]``."""
    if code == LOG:
        return low > 0
    if code == TAN:
        return high - low < 3.1 and math.cos(low) * math.cos(high) > 0
    if code == POWER and p != math.floor(p):
        return low > 0 or (low == 0 and p > 0)
    if code == POWER and p < 0:
        return low > 0 or high < 0
    return True


@compiled
def curvature(code: int, p: float, low: float, high: float, at_low: float, at_high: float) -> tuple[int, float]:
    """1 if convex on the interval, −1 if concave, else 0; and a bound on the size of f'', or infinity."""
    if code in (ELU, SOFTPLUS, EXP):
        return 1, INF
    if code == LOG:
        return -1, INF
    if code == POWER:
        steepest = p * (p - 1) * max(-low, high) ** (p - 2) if p > 2 else INF
        if low >= 0 or p % 2 == 0:
            return (-1 if 0 < p < 1 else 1), steepest
        return (-1 if high <= 0 else 0), steepest
    if code in (SIN, COS):  # f'' = −f, and zeros are π apart
        steady = high - low < 3.1 and at_low * at_high > 0
        return ((1 if at_low < 0 else -1) if steady else 0), 1.0
    if code == TAN:
        peak = max(abs(at_low), abs(at_high))
        return (1 if at_low >= 0 else -1 if at_high <= 0 else 0), 2 * peak * (1 + peak * peak)
    if code in (SILU, GELU):
        turn = _SILU_INFLECTION if code == SILU else _ROOT_2
        bend = 1 if max(-low, high) < turn - 1e-9 else -1 if max(low, -high) > turn + 1e-9 else 0
        return bend, 0.5 if code == SILU else 0.8
    return (1 if high <= 0 else -1 if low >= 0 else 0), 0.1 if code == SIGMOID else 0.97  # the S-shaped ones


@compiled
def extent(code: int, p: float, low: float, high: float, at_low: float, at_high: float) -> tuple[float, float]:
    """The range over the interval, before rounding."""
    least, most = min(at_low, at_high), max(at_low, at_high)
    if code == POWER and p > 0 and p % 2 == 0 and low < 0 < high:
        return 0.0, most
    if code == SILU and low < -1.27 and high > -1.29:
        return -0.278465, most
    if code == GELU and low < -0.75 and high > -0.76:
        return -0.169972, most
    if code in (SIN, COS):
        if not high - low < 3.1:
            return -1.0, 1.0
        rise_low, rise_high = slope(code, p, low, at_low), slope(code, p, high, at_high)
        return (-1.0 if rise_low <= 0 <= rise_high else least), (1.0 if rise_low >= 0 >= rise_high else most)
    return least, most
