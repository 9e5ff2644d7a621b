"""Reading and writing at an index that depends on the input, such as the result of an argmax."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Tensor, check_size
from nnsbf.models.graph.graph import Jump
from nnsbf.models.graph.layers import Value, move, reshape


def arg_extreme(x: Value, axis: int | None, keep: bool, largest: bool = True, last: bool = False) -> Value:
    """The place of the first or ``last`` extreme along an axis, or among all entries."""
    rows = reshape(x, [-1]) if axis is None or not x.shape else move(lambda a: np.moveaxis(a, axis, -1), x)
    scores = rows if largest or isinstance(rows, Tensor) else rows.astype(np.float64)
    scores = scores if largest else -scores
    place = rows.shape[-1] - 1.0 - jumps.argmax(scores[..., ::-1]) if last else jumps.argmax(scores)
    if not keep or not x.shape:
        return place
    return reshape(place, [1] * len(x.shape)) if axis is None else move(lambda a: np.expand_dims(a, axis), place)


def from_the_end(index: Tensor, length: int) -> Value:
    """The index, with a negative one counted from the end."""
    maker = index.builder.producer(index)
    if isinstance(maker, Jump) and maker.function == "argmax":
        return index
    return jumps.where(jumps.greater_equal(index, 0.0), index, index + length)


def take(x: Value, index: Tensor, axis: int) -> Value:
    """As `numpy.take`."""
    axis = np.lib.array_utils.normalize_axis_index(axis, len(x.shape))
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    check_size((*x.shape, *index.shape))
    table = reshape(
        move(lambda a: np.moveaxis(a, axis, 0), x), (x.shape[axis], *before, *[1] * len(index.shape), *after)
    )
    return pick(table, reshape(index, (*index.shape, *[1] * len(after))))


def take_along(x: Value, index: Tensor, axis: int) -> Value:
    """As ONNX's GatherElements and torch's gather."""
    axis = np.lib.array_utils.normalize_axis_index(axis, len(x.shape))
    part = x[tuple(slice(None if k == axis else length) for k, length in enumerate(index.shape))]
    return pick(move(lambda a: np.expand_dims(np.moveaxis(a, axis, 0), axis + 1), part), index)


def pick(table: Value, index: Tensor) -> Value:
    """For each entry of the index, the entry at its place in the row of the table that it names."""
    length = table.shape[0]
    check_size([length, math.prod(np.broadcast_shapes(table.shape[1:], index.shape))])
    return jumps.lookup([table[row] for row in range(length)], from_the_end(index, length))


def scatter(x: Value, index: Tensor, axis: int, updates: Value) -> Value:
    """As ONNX's ScatterElements and torch's scatter. Off the axis, a short index writes to the leading part of x."""
    axis = np.lib.array_utils.normalize_axis_index(axis, len(x.shape))
    part = tuple(slice(None if k == axis else length) for k, length in enumerate(index.shape))

    def merged(whole: Any, written: Any) -> Any:
        result = whole.copy()
        result[part] = written
        return result

    return move(merged, x, _scatter_all(x[part], index, axis, updates))


def _scatter_all(x: Value, index: Tensor, axis: int, updates: Value) -> Value:
    length = x.shape[axis]
    check_size((length, *x.shape, index.shape[axis]))
    places = np.arange(length).reshape(-1, *[1] * (len(x.shape) - axis - 1))
    index = from_the_end(index, length)
    for k in range(index.shape[axis]):
        one: Any = tuple(slice(k, k + 1) if a == axis else slice(n) for a, n in enumerate(index.shape))
        hit = jumps.lookup([places == place for place in range(length)], index[one])
        x = jumps.where(hit, updates[one] if updates.shape else updates, x)
    return x
