"""The conditions that make a polynomial a barrier, derived from the problem alone.

The barrier's ``domain`` is any box in the safe set. B must be at least 0 in it, at least 1 outside it and on its
obstacles, at most η on the initial set, and grow by at most β in expectation on the rest of it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import starmap

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.graph.graph import Affine, Graph, Unary
from nnsbf.models.properties.sets import Box, stack_boxes
from nnsbf.models.properties.specification import Specification

from ..failure import CheckFailed
from .algebra import ONE, Polynomial, combination, variable

FLOOR, FACE, OBSTACLE, UNBOUNDED, INITIAL, STEP = range(6)
MAX_DYNAMICS_DEGREE = 16
_MAX_GRID = 200_000_000


@dataclass(frozen=True)
class Condition:
    """A set of states ``state(t)`` and their means ``image(t)``, over all t at which every weight is nonnegative.

    Except for a face, those t lie in ``[−1, 1]^variables``.
    """

    key: tuple[int, int, int]
    name: str
    variables: int
    state: Sequence[Polynomial]
    weights: Sequence[Polynomial]
    image: Sequence[Polynomial] = ()


def conditions(domain: Floats, spec: Specification, dynamics: Dynamics | Inclusion) -> Iterator[Condition]:
    whole = _on_box((FLOOR, 0, 0), "the condition B ≥ 0", domain)
    yield whole
    for axis in range(spec.dim):
        for side, word in enumerate(("below", "above")):
            beyond = combination([(2 * side - 1, variable(axis)), (-1, ONE)])
            name = f"the condition B ≥ 1 {word} the safe set on axis {axis + 1}"
            yield Condition((FACE, axis, side), name, spec.dim, whole.state, [beyond])
    for number, box in enumerate(stack_boxes(spec.initial, spec.dim)):
        yield _on_box((INITIAL, number, 0), f"the condition B ≤ η on initial box {number + 1}", box)
    obstacles = stack_boxes(spec.obstacles, spec.dim)
    for number, box in _within(obstacles, domain):
        yield _on_box((OBSTACLE, number, 0), f"the condition B ≥ 1 on obstacle {number + 1}", box)
    yield from _steps(domain, obstacles, dynamics)


def _steps(domain: Floats, obstacles: Floats, dynamics: Dynamics | Inclusion) -> Iterator[Condition]:
    """B ≥ 1 holds on the boundaries of the domain and the obstacles, so a box that only touches them needs nothing."""
    if isinstance(dynamics, Inclusion):
        word, sources = "cell", dynamics.partition.regions
    else:
        word, sources = "mode", np.array([domain if m.where is None else m.where.corners for m in dynamics.modes])
    inside = _within(sources, domain)
    _require_cover(np.array([box for _, box in inside]).reshape(-1, *domain.shape), domain, word)
    for number, box in inside:
        if (
            isinstance(dynamics, Inclusion)
            and not np.isfinite([*dynamics.b[number].flat, *dynamics.A[number].flat]).all()
        ):
            yield _on_box((UNBOUNDED, number, 0), f"the condition B ≥ 1 on cell {number + 1}, which has no bounds", box)
            continue
        for index, piece in enumerate(_pieces(box, obstacles)):
            name = f"the expectation condition on {word} {number + 1}, {Box(*piece)}"
            here = _on_box((STEP, number, index), name, piece)
            if isinstance(dynamics, Inclusion):
                yield _between(here, dynamics.A[number], dynamics.b[number])
            else:
                image = _evaluate(dynamics.modes[number].graph, here.state)
                yield Condition(here.key, name, here.variables, here.state, here.weights, image)


def _on_box(key: tuple[int, int, int], name: str, box: Floats) -> Condition:
    ends = [(Fraction(low), Fraction(high)) for low, high in box.T.tolist()]
    state = [combination([((a + b) / 2, ONE), ((b - a) / 2, variable(axis))]) for axis, (a, b) in enumerate(ends)]
    return Condition(key, name, len(ends), state, [ONE - variable(axis, 2) for axis in range(len(ends))])


def _between(here: Condition, A: Floats, b: Floats) -> Condition:
    """Each output lies within ``|gap| ≤ norm`` of the middle of its two bounds, so it is ``middle + norm · t``."""
    weights, image = list(here.weights), []
    for axis in range(here.variables):
        lower, upper = (_affine(A[side, axis], b[side, axis], here.state) for side in (0, 1))
        gap, free = combination([(0.5, upper), (-0.5, lower)]), variable(here.variables + axis)
        image.append(combination([(0.5, upper), (0.5, lower), (gap.norm, free)]))
        weights.append((combination([(gap.norm**-2, gap * gap)]) if gap.norm else ONE) - free * free)
    return Condition(here.key, here.name, 2 * here.variables, here.state, weights, image)


def _affine(weights: Floats, bias: float, values: Sequence[Polynomial]) -> Polynomial:
    return combination([*zip(weights.tolist(), values, strict=True), (float(bias), ONE)])


def _evaluate(graph: Graph, state: Sequence[Polynomial]) -> list[Polynomial]:
    if graph.has_jumps:
        raise CheckFailed("the dynamics are not a polynomial: they jump")
    values = list(state)
    for node in graph.nodes:
        given = [values[source] for source in node.sources]
        if isinstance(node, Affine):
            values += [_affine(row, bias, given) for row, bias in zip(node.weight, node.bias, strict=True)]
        elif isinstance(node, Unary):
            if node.function != "power" or not np.isin(node.parameter, range(MAX_DYNAMICS_DEGREE + 1)).all():
                raise CheckFailed(f"the dynamics are not a polynomial: they use {node.function}")
            values += [_product(*[base] * int(power)) for base, power in zip(given, node.parameter, strict=True)]
        else:
            values += starmap(_product, zip(given[: node.size], given[node.size :], strict=True))
    return [values[output] for output in graph.outputs]


def _product(*factors: Polynomial) -> Polynomial:
    if sum(factor.degree for factor in factors) > MAX_DYNAMICS_DEGREE:
        raise CheckFailed(f"the dynamics are not a polynomial of degree at most {MAX_DYNAMICS_DEGREE}")
    return math.prod(factors, start=ONE)


def _meets(boxes: Floats, other: Floats) -> Bools:
    """Whether each closed box has a point strictly inside the other."""
    return np.asarray(((boxes[..., 0, :] < other[1]) & (other[0] < boxes[..., 1, :])).all(axis=-1))


def _within(boxes: Floats, domain: Floats) -> list[tuple[int, Floats]]:
    return [(number, np.clip(boxes[number], *domain)) for number in np.flatnonzero(_meets(boxes, domain)).tolist()]


def _pieces(box: Floats, holes: Floats) -> Iterator[Floats]:
    """Closed boxes that cover the box less the holes."""
    stack = [(box, holes)]
    while stack:
        box, holes = stack.pop()
        holes = holes[_meets(holes, box)]
        if not len(holes):
            yield box
        else:
            stack.extend((slab, holes[1:]) for slab in _without(box, holes[0])[::-1])


def _without(box: Floats, hole: Floats) -> list[Floats]:
    """Cuts off the slab below and above the hole on each axis in turn. What is left lies in the hole."""
    slabs, (low, high) = [], box
    for axis, on_axis in enumerate(np.eye(box.shape[1], dtype=bool)):
        if low[axis] < hole[0, axis]:
            slabs.append(np.array([low, np.where(on_axis, hole[0], high)]))
            low = np.where(on_axis, hole[0], low)
        if hole[1, axis] < high[axis]:
            slabs.append(np.array([np.where(on_axis, hole[1], low), high]))
            high = np.where(on_axis, hole[1], high)
    return slabs


def _require_cover(boxes: Floats, domain: Floats, word: str) -> None:
    """Paints the boxes on the grid that their edges span."""
    edges = [np.unique(np.r_[boxes[:, :, axis].ravel(), domain[:, axis]]) for axis in range(domain.shape[1])]
    if math.prod(axis.size - 1 for axis in edges) > _MAX_GRID:
        raise CheckFailed(f"the edges of the {word}s span more than {_MAX_GRID:,} cells, too many to check")
    painted = np.zeros([axis.size - 1 for axis in edges], dtype=bool)
    for box in boxes:
        painted[tuple(slice(*np.searchsorted(axis, ends)) for axis, ends in zip(edges, box.T, strict=True))] = True
    if not painted.all():
        where = np.unravel_index(painted.argmin(), painted.shape)
        gap = np.array([axis[index : index + 2] for axis, index in zip(edges, where, strict=True)])
        raise CheckFailed(f"no {word} covers {Box(*gap.T)}")
