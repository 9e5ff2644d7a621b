"""Rules for the operators that only move values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nnsbf.models.graph.layers import Value, check_constant_size, flatten, move, reshape
from nnsbf.models.networks.samples import UnsupportedError

from ..selection import Comparison, select
from .call import Call, Rule
from .switching import cast_type, type_of


def _reshape(call: Call) -> Value:
    shape = call.integers(1, "shape")
    if not call.get("allowzero"):
        shape = [length or call.x.shape[axis] for axis, length in enumerate(shape)]
    return reshape(call.x, shape)


def _squeeze(call: Call) -> Value:
    return move(lambda a: a.squeeze(tuple(call.integers(1, "axes", [])) or None), call.x)


def _slice(call: Call) -> Value:
    starts, ends = call.integers(1, "starts"), call.integers(2, "ends")
    axes, steps = call.integers(3, "axes", range(len(starts))), call.integers(4, "steps", [1] * len(starts))
    index = [slice(None)] * len(call.x.shape)
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        index[axis] = slice(max(start, -call.x.shape[axis]), end, step)
    return call.x[tuple(index)]


def _pieces(x: Value, axis: int, sizes: list[int]) -> list[Value]:
    if sum(sizes) != x.shape[axis] or min(sizes) < 0:
        raise ValueError(f"an axis of {x.shape[axis]} cannot be split into {sizes}")
    before = (slice(None),) * (axis % len(x.shape))
    return [x[(*before, slice(end - size, end))] for size, end in zip(sizes, np.cumsum(sizes), strict=True)]


def _chunks(length: int, size: int) -> list[int]:
    return [min(size, length - start) for start in range(0, length, size)]


def _split(call: Call) -> tuple[Value, ...]:
    axis = call.get("axis", 0)
    length = call.x.shape[axis]
    sizes = call.integers(1, "split") or _chunks(length, -(-length // call.get("num_outputs", call.outputs)))
    return tuple(_pieces(call.x, axis, sizes))


def _split_to_sequence(call: Call) -> list[Value]:
    axis, split = call.get("axis", 0), call.constant(1, "split")
    sizes = _chunks(call.x.shape[axis], 1 if split is None else int(split)) if np.ndim(split) == 0 else split.tolist()
    pieces = _pieces(call.x, axis, sizes)
    if split is None and not call.get("keepdims", 1):
        return [move(lambda a: a.squeeze(axis), piece) for piece in pieces]
    return pieces


def _concatenate(values: list[Value], axis: int, stack: bool = False) -> Value:
    check_constant_size([sum(math.prod(value.shape) for value in values)])
    filled = [value for value in values if value.shape != (0,)] or values
    return move(lambda *parts: np.stack(parts, axis) if stack else np.concatenate(parts, axis), *filled)


def _take(x: Value, indices: Any, axis: int) -> Value:
    check_constant_size([indices.size, math.prod(x.shape) // max(x.shape[axis], 1)])
    return move(lambda a: np.take(a, indices, axis), x)


def _element_index(call: Call) -> tuple[Any, ...]:
    indices = call.constant(1, "indices")
    index = list(np.indices(indices.shape, sparse=True))
    index[call.get("axis", 0)] = indices
    return tuple(index)


def _gather_nd(call: Call) -> Value:
    indices, batch = call.constant(1, "indices"), call.get("batch_dims", 0)
    check_constant_size((*indices.shape[:-1], *call.x.shape[batch + indices.shape[-1] :]))
    index = (*np.indices(indices.shape[:-1], sparse=True)[:batch], *np.moveaxis(indices, -1, 0))
    return move(lambda a: a[index], call.x)


def _scatter(call: Call, index: tuple[Any, ...]) -> Value:
    if call.get("reduction", "none") != "none":
        raise UnsupportedError("with a reduction")

    def assign(data: Any, updates: Any) -> Any:
        result = data.copy()
        result[index] = updates
        return result

    return move(assign, call.x, call.inputs[2])


def _expand(call: Call) -> Value:
    shape = np.broadcast_shapes(call.x.shape, tuple(call.integers(1, "shape")))
    check_constant_size(shape)
    return move(lambda a: np.broadcast_to(a, shape), call.x)


def _tile(call: Call) -> Value:
    repeats = call.integers(1, "repeats")
    check_constant_size((*call.x.shape, *repeats))
    return move(lambda a: np.tile(a, repeats), call.x)


def _where(call: Call) -> Value:
    if isinstance(call.x, Comparison):
        return select(*call.inputs)
    condition = call.constant(0, "condition")
    check_constant_size(np.broadcast_shapes(*(value.shape for value in call.inputs)))
    return move(lambda a, b: np.where(condition, a, b), *call.inputs[1:])


def _trilu(call: Call) -> Value:
    keep = (np.triu if call.get("upper", 1) else np.tril)(np.ones(call.x.shape, bool), call.integers(1, "k", 0)[0])
    return move(lambda a, zero: np.where(keep, a, zero), call.x, False)


def _cast(x: Value, kind: Any) -> Value:
    """Of a constant. Floats of every width are the real numbers, so a cast between them changes nothing."""
    if np.dtype(kind).kind not in "iub" and kind != np.float64:
        raise UnsupportedError(f"to {np.dtype(kind).name}")
    result = x.astype(kind)
    if x.dtype.kind == "f" and result.dtype.kind in "iu":
        limits = np.iinfo(kind)
        if not ((np.trunc(x) >= limits.min) & (x < limits.max + 1)).all():
            raise UnsupportedError(f"of a constant that {np.dtype(kind).name} cannot hold")
    return result


def _dropout(call: Call) -> tuple[Value, Value]:
    if (call.is_training or call.constant(2, "training_mode", False)) and call.constant(1, "ratio", 0.5) != 0:
        raise UnsupportedError("in training mode")
    return call.x, np.ones(call.x.shape, bool)


RULES: dict[str, Rule] = {
    "Identity": lambda c: c.x,
    "Dropout": _dropout,
    "Cast": lambda c: _cast(c.x, cast_type(c.get("to"))),
    "CastLike": lambda c: _cast(c.x, type_of(c.inputs[1])),
    "Flatten": lambda c: flatten(c.x, c.get("axis", 1)),
    "Reshape": _reshape,
    "Transpose": lambda c: move(lambda a: a.transpose(c.get("perm")), c.x),
    "Squeeze": _squeeze,
    "Unsqueeze": lambda c: move(lambda a: np.expand_dims(a, c.integers(1, "axes")), c.x),
    "Slice": _slice,
    "Split": _split,
    "Concat": lambda c: _concatenate(c.inputs, c.get("axis", 1)),
    "Gather": lambda c: _take(c.x, c.constant(1, "indices"), c.get("axis", 0)),
    "GatherElements": lambda c: c.x[_element_index(c)],
    "GatherND": _gather_nd,
    "Scatter": lambda c: _scatter(c, _element_index(c)),
    "ScatterElements": lambda c: _scatter(c, _element_index(c)),
    "ScatterND": lambda c: _scatter(c, tuple(np.moveaxis(c.constant(1, "indices"), -1, 0))),
    "Expand": _expand,
    "Tile": _tile,
    "Where": _where,
    "Trilu": _trilu,
    "SplitToSequence": _split_to_sequence,
    "SequenceEmpty": lambda c: [],
    "SequenceConstruct": lambda c: list(c.inputs),
    "SequenceInsert": lambda c: [*c.x[: (at := c.integers(2, "position", len(c.x))[0])], c.inputs[1], *c.x[at:]],
    "SequenceAt": lambda c: c.x[c.integers(1, "position")[0]],
    "ConcatFromSequence": lambda c: _concatenate(c.x, c.get("axis"), bool(c.get("new_axis"))),
    "ai.onnx.ml.ArrayFeatureExtractor": lambda c: move(np.atleast_2d, _take(c.x, c.constant(1, "indices").ravel(), -1)),
}
