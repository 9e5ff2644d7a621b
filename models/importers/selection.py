"""``where(z > c, f(z), g(z))``, for branches that meet at c: how exporters write Softplus, ELU and their kin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.graph.builder import Tensor, maximum, minimum
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.layers import Value, move, reshape
from nnsbf.models.networks.samples import UnsupportedError, is_elementwise

_SOFTPLUS_FROM = 14.0  # past this threshold, float32 cannot tell softplus(z) from z
_SOFTPLUS_POINTS = np.linspace(-1, 1, 17)  # as fractions of the threshold
_SOFTPLUS_TOLERANCE = 2.0**-48  # for the few float64 roundings in a spelled-out Softplus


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
    with np.errstate(invalid="ignore"):
        gap = np.abs(height - lower(corner))
        # No gap is small enough to leave out: the noise may be smaller still, or a later layer may magnify it.
        jumps = (gap != 0) & ~_is_softplus(level, slope, upper, lower)
    if jumps.any():
        raise UnsupportedError(f"with a jump of {gap[jumps][0]:.3g} at {level[jumps][0]:.9g}")
    return (x.builder.inline(upper, maximum(x, corner)) - height) + x.builder.inline(lower, minimum(x, corner))


def _is_softplus(level: Floats, slope: Floats, upper: Graph, lower: Graph) -> Bools:
    """Where this is torch's ``where(βx > threshold, x, softplus(βx) / β)``, whose step only spares an overflow."""
    z = _SOFTPLUS_POINTS[:, None] * level
    errors = np.maximum(np.abs(upper(z / slope) * slope - z), np.abs(lower(z / slope) * slope - np.logaddexp(z, 0)))
    return np.asarray((level >= _SOFTPLUS_FROM) & (errors <= _SOFTPLUS_TOLERANCE * level).all(axis=0))
