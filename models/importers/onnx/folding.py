"""Fold constants so that every jump falls on the side where a runtime puts it.

A constant's value is computed in float64. Beside it go its *readings*: what runtimes may hold in the model's own
precision. They all agree after an operator that IEEE 754 defines to the last bit, and are pushed apart after any other.
A jump is taken on the readings, and is refused unless they all fall on one side.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import onnx

from nnsbf.models.graph.layers import Value
from nnsbf.models.networks.samples import UnsupportedError

from . import arithmetic, spatial
from .call import Call, Rule
from .reading import FLOAT_ROUNDOFF, rounded

Readings = list[Value]

_READINGS = 16  # half go up and half down at each operator, so two errors almost surely add up in one of them
_DOUBT = 8  # roundoffs by which a runtime's function may miss: their vectorised forms are good to a few
_WHOLE_LIMIT = 2.0**53  # float64 holds every integer below this

_STEPS = {"Floor", "Ceil", "Round", "Sign", "Hardmax", "OneHot"}
_CASTS = {"Cast", "CastLike"}
_PIECEWISE = {"Mod", "Range", "ThresholdedRelu"}
_TO_THE_BIT = {"Add", "Sub", "Mul", "Div", "Sqrt", "Neg", "Abs", "Relu", "Min", "Max", "Clip", "ReduceMin", "ReduceMax"}
_SUMS = {"Sum", "ReduceSum", "CumSum", "MatMul", "Gemm", "Einsum", "Conv", "ConvTranspose", "Range"}
_MEANS = {"Mean", "ReduceMean", "AveragePool", "GlobalAveragePool"}
_PRODUCTS = {"Pow", "ReduceProd"}
COMPUTING = {*arithmetic.RULES, *spatial.RULES}
_INEXACT = (COMPUTING | _SUMS) - _TO_THE_BIT - {"Pad", "MaxPool", "GlobalMaxPool"}


def fold(
    name: str, rule: Rule, call: Call, given: list[Readings | None], rng: np.random.Generator
) -> list[tuple[Value, Readings | None]]:
    """Each output of a node of constants, with its readings: None where they are the value itself."""
    values = results_of(rule, call)
    calls = [call] * _READINGS
    each = [values] * _READINGS
    if any(given):
        calls = [_reading(call, given, index) for index in range(_READINGS)]
        each = [results_of(rule, reading) for reading in calls]
        if name in ("Equal", "NonZero") or (name in _CASTS and values[0].dtype.kind == "b"):
            # Readings on both sides of a point all differ from it, though a runtime may hit it.
            _decided([np.asarray(c.x > (c.inputs[1] if name == "Equal" else 0)) for c in calls])
    folded: list[tuple[Value, Readings | None]] = []
    for value, *readings in zip(values, *each, strict=True):
        if not isinstance(value, np.ndarray):
            folded.append((value, readings if any(given) else None))
        elif value.dtype.kind != "f" or name in _STEPS:
            folded.append((_decided(readings), None))
        elif name in COMPUTING | _PIECEWISE | _CASTS:
            folded.append(_settled(name, value, _as_held(name, rule, calls[0], readings, rng), call.precision))
        else:
            folded.append((value, readings if any(given) else None))
    return folded


def results_of(rule: Rule, call: Call) -> list[Value]:
    result = rule(call)
    results = result if isinstance(result, tuple) else (result,)
    return [np.asarray(value) if isinstance(value, np.generic | float | int) else value for value in results]


def keeping_integers(name: str, rule: Rule) -> Rule:
    """The rule, for which arithmetic on integers gives integers of the same type, although layers compute in floats."""

    def kept(call: Call) -> Any:
        result = rule(call)
        if not (isinstance(call.x, np.ndarray) and call.x.dtype.kind in "iu"):
            return result
        if result.dtype.kind == "f" and not (_is_whole(result) and (np.abs(result) < _WHOLE_LIMIT).all()):
            raise UnsupportedError("of integers, with a result that runtimes round")
        return result.astype(np.int64).astype(call.x.dtype)

    return kept if name in COMPUTING and not name.startswith("ai.onnx.ml.") else rule


def _reading(call: Call, given: list[Readings | None], index: int) -> Call:
    inputs = [readings[index] if readings else value for value, readings in zip(call.inputs, given, strict=True)]
    return dataclasses.replace(call, inputs=inputs)


def _undecided() -> UnsupportedError:
    return UnsupportedError("of a constant so near a jump that the runtime's rounding decides it")


def _decided(readings: Readings) -> Value:
    first = readings[0]
    if not all(other is first or np.array_equal(other, first, first.dtype.kind == "f") for other in readings):
        raise _undecided()
    return first


def _is_whole(value: Value) -> bool:
    return bool((value == np.round(value)).all())


def _as_held(name: str, rule: Rule, call: Call, readings: Readings, rng: np.random.Generator) -> Readings:
    """Each reading with a runtime's error, in the model's precision."""
    if any(reading.shape != readings[0].shape for reading in readings):
        raise _undecided()
    if name in _INEXACT:
        doubt = _doubt(name, rule, call, readings[0])
        signs = np.broadcast_to(np.resize(np.array([-1, 1], np.int8), _READINGS), (*doubt.shape, _READINGS))
        signs = rng.permuted(signs, axis=-1)
        readings = [reading + doubt * signs[..., index] for index, reading in enumerate(readings)]
    # Runtimes may or may not keep a chain of half-precision operators in float32.
    wide = min(call.precision, onnx.TensorProto.FLOAT, key=FLOAT_ROUNDOFF.__getitem__)
    kinds = [call.precision, wide] * (_READINGS // 2)
    if all(reading is readings[0] for reading in readings):
        return [rounded(readings[0], kind) for kind in kinds[:2]] * (_READINGS // 2)
    return [rounded(reading, kind) for reading, kind in zip(readings, kinds, strict=True)]


def _doubt(name: str, rule: Rule, call: Call, result: Value) -> Value:
    """How far a runtime may be from the exact result."""
    roundoff, size, terms = FLOAT_ROUNDOFF[call.precision], np.abs(result), 1
    floats = [x for x in call.inputs if x is not None and x.dtype.kind == "f"]
    if name == "Range":
        size, terms = np.maximum.accumulate(size), result.size
    elif name in _SUMS | _MEANS:  # the error follows the terms, which may cancel
        sizes = [np.abs(x) if x is not None and x.dtype.kind == "f" else x for x in call.inputs]
        factors = {key: abs(call.get(key)) for key in ("alpha", "beta") if key in call.attributes}
        size = np.abs(rule(dataclasses.replace(call, inputs=sizes, attributes=call.attributes | factors)))
        terms = sum(x.size for x in floats)
    elif name not in _PRODUCTS:  # activations are approximated to an absolute error
        size = size + 1
    if name in _SUMS | _PRODUCTS and all(map(_is_whole, [result, *floats])) and (size * roundoff < 1).all():
        return np.zeros(result.shape)
    return np.nan_to_num(size, posinf=0) * roundoff * (_DOUBT + math.sqrt(terms))


def _settled(name: str, value: Value, readings: Readings, precision: int) -> tuple[Value, Readings | None]:
    """The float64 value, except where all runtimes agree on another: after cancellation, overflow or a jump."""
    first = readings[0]
    tolerance = math.sqrt(FLOAT_ROUNDOFF[precision])  # half of the digits
    if name in _PIECEWISE:
        scale = np.abs(first).max(initial=0) if name == "Range" else np.abs(first)
        if any((np.abs(reading - first) > tolerance * scale).any() for reading in readings):
            raise _undecided()
        if value.shape != first.shape:
            return first, readings
    agreed = np.logical_and.reduce([reading == first for reading in readings])
    if (agreed & (value == first)).all():
        return value, None
    is_far = ~np.isclose(value, first, rtol=tolerance, atol=0)
    return np.where(is_far & (agreed | (name == "Mod")), first, value), readings
