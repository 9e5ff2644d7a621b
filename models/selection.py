"""``where(z > c, f(z), g(z))``, for branches that meet at c: how exporters write Softplus, ELU and their kin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .builder import Tensor, maximum, minimum
from .graph import Graph
from .layers import Value, move, reshape
from .samples import UnsupportedError, is_elementwise

_GAP = 2.0**-24  # branches meet if float32 cannot tell them apart


@dataclass(frozen=True)
class Comparison:
    """``variable > level`` if ``above``, else ``variable < level``. Where the branches meet, a tie does not matter."""

    variable: Tensor
    level: Floats
    above: bool


def compare(left: Value, right: Value, greater: bool) -> Comparison:
    if isinstance(left, Tensor) and isinstance(right, Tensor):
        raise UnsupportedError("of two variables")
    if isinstance(left, Tensor):
        return Comparison(left, np.asarray(right, dtype=np.float64), greater)
    return Comparison(right, np.asarray(left, dtype=np.float64), not greater)


def select(condition: Comparison, chosen: Value, other: Value) -> Value:
    """``f(max(x, c)) + g(min(x, c)) − f(c)``, where x is the compared value, or a branch that it is a multiple of."""
    builder = condition.variable.builder
    parts = [condition.variable, *((chosen, other) if condition.above else (other, chosen))]
    shape = np.broadcast_shapes(condition.level.shape, *(np.shape(getattr(part, "slots", part)) for part in parts))
    flat = [builder.tensor(move(lambda a: np.broadcast_to(a, shape).ravel(), part)) for part in parts]
    for x in flat:
        graphs = [graph for part in flat if (graph := builder.section(x, part)) and is_elementwise(graph)]
        if len(graphs) == len(flat) and graphs[0].is_affine:
            return reshape(_joined(x, np.broadcast_to(condition.level, shape).ravel(), *graphs), shape)
    raise UnsupportedError("whose branches are not functions of the compared value alone")


def _joined(x: Tensor, level: Floats, compared: Graph, upper: Graph, lower: Graph) -> Value:
    offset, slope = compared(np.zeros(x.shape)), compared(np.ones(x.shape))
    if offset.any() or not (slope > 0).all():
        raise UnsupportedError("whose branches are not functions of the compared value alone")
    corner = level / slope
    height = upper(corner)
    if not (np.abs(height - lower(corner)) <= _GAP * np.abs(height)).all():
        raise UnsupportedError("with a jump")
    return (x.builder.inline(upper, maximum(x, corner)) - height) + x.builder.inline(lower, minimum(x, corner))
