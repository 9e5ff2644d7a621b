"""``where(z > c, f(z), g(z))``. Branches that meet at c need no jump: exporters write Softplus and ELU so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.graph import jumps
from nnsbf.models.graph.builder import Tensor, maximum, minimum
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.layers import Value, move, reshape
from nnsbf.models.networks.samples import is_elementwise

_SOFTPLUS_FROM = 14.0  # past this threshold, float32 cannot tell softplus(z) from z
_SOFTPLUS_POINTS = np.linspace(-1, 1, 17)  # as fractions of the threshold
_SOFTPLUS_TOLERANCE = 2.0**-48  # for the few float64 roundings in a spelled-out Softplus


@dataclass(frozen=True)
class Comparison:
    """``truth`` is 1 where it holds. Ties aside, that is ``variable > level`` if ``above``, else ``variable < level``.

    A comparison of two variables has no level.
    """

    truth: Tensor
    variable: Tensor
    level: Floats | None
    above: bool


def compare(left: Value, right: Value, greater: bool, strict: bool) -> Comparison:
    truth = (jumps.greater if strict else jumps.greater_equal)(*((left, right) if greater else (right, left)))
    if not isinstance(left, Tensor):
        left, right, greater = right, left, not greater
    return Comparison(truth, left, None if isinstance(right, Tensor) else np.asarray(right, np.float64), greater)


def select(condition: Comparison, chosen: Value, other: Value) -> Value:
    joined = None if condition.level is None else _continuous(condition, condition.level, chosen, other)
    return jumps.where(condition.truth, chosen, other) if joined is None else joined


def _continuous(condition: Comparison, level: Floats, chosen: Value, other: Value) -> Value | None:
    """``f(max(x, c)) + g(min(x, c)) − f(c)``, where x is the compared value, or a branch that it is a multiple of."""
    builder = condition.variable.builder
    parts = [condition.variable, *((chosen, other) if condition.above else (other, chosen))]
    shape = np.broadcast_shapes(level.shape, *(np.shape(getattr(part, "slots", part)) for part in parts))
    flat = [builder.tensor(move(lambda a: np.broadcast_to(a, shape).ravel(), part)) for part in parts]
    for x in flat:
        sections = [builder.section(x, part) for part in flat]
        graphs = [graph for graph in sections if graph and not graph.has_jumps and is_elementwise(graph)]
        if len(graphs) == len(flat) and graphs[0].is_affine:
            joined = _joined(x, np.broadcast_to(level, shape).ravel(), *graphs)
            return None if joined is None else reshape(joined, shape)
    return None


def _joined(x: Tensor, level: Floats, compared: Graph, upper: Graph, lower: Graph) -> Value | None:
    offset, slope = compared(np.zeros(x.shape)), compared(np.ones(x.shape))
    if offset.any() or not (slope > 0).all():
        return None
    corner = level / slope
    height = upper(corner)
    with np.errstate(invalid="ignore"):
        gap = np.abs(height - lower(corner))
        # No gap is small enough to leave out: the noise may be smaller still, or a later layer may magnify it.
        if ((gap != 0) & ~_is_softplus(level, slope, upper, lower)).any():
            return None
    return (x.builder.inline(upper, maximum(x, corner)) - height) + x.builder.inline(lower, minimum(x, corner))


def _is_softplus(level: Floats, slope: Floats, upper: Graph, lower: Graph) -> Bools:
    """Where this is torch's ``where(βx > threshold, x, softplus(βx) / β)``, whose step only spares an overflow."""
    z = _SOFTPLUS_POINTS[:, None] * level
    errors = np.maximum(np.abs(upper(z / slope) * slope - z), np.abs(lower(z / slope) * slope - np.logaddexp(z, 0)))
    return np.asarray((level >= _SOFTPLUS_FROM) & (errors <= _SOFTPLUS_TOLERANCE * level).all(axis=0))
