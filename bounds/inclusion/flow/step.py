"""One period as a graph: RK4 plus the remainder, undefined where the path may be unsafe or the bounds do not hold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.graph.builder import Builder, Tensor, maximum, minimum
from nnsbf.models.graph.flow import Enclosure, Flow
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.guards import guarded, outside
from nnsbf.models.graph.layers import fold, relu, total
from nnsbf.models.properties.specification import Specification

from .hulls import over_boxes


def step_graph(flow: Flow, enclosure: Enclosure, spec: Specification) -> Graph:
    """From the state, the disturbances and then the remainders, to the next state. ``spec`` is in the user's states."""
    dim, builder = flow.dim, Builder(flow.hold.inputs + flow.dim)
    sampled = builder.inline(flow.hold, builder.inputs[: flow.hold.inputs])
    held, hidden = sampled[: flow.held], sampled[flow.held :]
    nodes, slopes = _rk4(flow, builder.inputs[:dim], held, enclosure.substeps)

    # The start is safe, so it needs no guard on a side where the domain reaches the safe set's face.
    states, every = enclosure.domain[:, :dim], enclosure.substeps // enclosure.pieces
    inner = np.where([states[0] > spec.safe.low, states[1] < spec.safe.high], states, [[-np.inf], [np.inf]])
    gaps = [*outside(held, enclosure.domain[:, dim:]), *outside(nodes[0], inner), *outside(nodes[1:], states)]
    points = _control_points(nodes[::every], slopes[::every], flow.period / enclosure.pieces)
    gaps += _unsafe(points, enclosure.slack, spec)
    after = guarded(nodes[-1], gaps) + builder.inputs[flow.hold.inputs :]
    return builder.finish(builder.join([after, hidden]))


def _rk4(flow: Flow, start: Tensor, held: Tensor, substeps: int) -> tuple[Tensor, Tensor]:
    """``[node, x]`` twice: the state before and after each substep, and the right side there."""
    builder, h = start.builder, flow.period / substeps

    def slope(state: Tensor) -> Tensor:
        return builder.inline(flow.field, builder.join([state, held]))

    def combined(terms: list[Tensor], weights: list[float]) -> Tensor:
        return builder.join(terms).affine(np.kron(weights, np.eye(flow.dim)))

    nodes, slopes = [start], [slope(start)]
    for _ in range(substeps):
        stages = [slopes[-1]]
        for reach in (h / 2, h / 2, h):
            stages.append(slope(combined([nodes[-1], stages[-1]], [1, reach])))
        nodes.append(combined([nodes[-1], *stages], [1, h / 6, h / 3, h / 3, h / 6]))
        slopes.append(slope(nodes[-1]))
    return builder.join(nodes, np.stack), builder.join(slopes, np.stack)


def _control_points(nodes: Tensor, slopes: Tensor, length: float) -> Tensor:
    """``[piece, point, x]``: the four Bézier points of the cubic with these values and slopes at each piece's ends."""
    inner = [nodes[:-1] + slopes[:-1] * (length / 3), nodes[1:] - slopes[1:] * (length / 3)]
    return nodes.builder.join([nodes[:-1], *inner, nodes[1:]], lambda parts: np.stack(parts, axis=1))


def _unsafe(points: Tensor, slack: Floats, spec: Specification) -> Iterator[Tensor]:
    """Gaps, all of which are negative only if the whole path is safe. The path's start is exact, and is safe."""
    yield from outside(points[:, 1:], _inward(spec.safe.corners, slack))
    if spec.safe.constraints is not None:
        graph = spec.safe.constraints.graph
        yield _constraint_bounds(graph, points[:, 1:] if graph.is_affine else points, slack)[1]
    for obstacle in spec.obstacles:
        clear = outside(points, _inward(obstacle.corners, -slack))
        if obstacle.constraints is not None:
            clear.append(_constraint_bounds(obstacle.constraints.graph, points, slack)[0])
        # A piece misses the obstacle if all of its points are beyond one face or constraint. Stage 1 bounds a sum
        # of such clearances better than their maximum: it finds slanted planes in it.
        by_side = [fold(minimum, gaps, [1]) for gaps in clear if gaps.slots.size] or [np.zeros((1, 1))]
        yield -total(relu(points.builder.join(by_side, np.hstack)), [1])


def _inward(faces: Floats, distance: Floats) -> Floats:
    """Moved by at least the distance, inward if it is positive."""
    moves = np.stack([distance, -distance])
    return np.where(np.isfinite(faces), np.nextafter(faces + moves, np.copysign(np.inf, moves)), faces)


def _constraint_bounds(graph: Graph, points: Tensor, slack: Floats) -> tuple[Tensor, Tensor]:
    """``[piece, part, constraint]`` twice. Affine ones are bounded near each point, and others on a box around all."""
    if graph.is_affine:
        return over_boxes(graph, points - slack, points + slack)
    return over_boxes(
        graph, fold(minimum, points, [1], keep=True) - slack, fold(maximum, points, [1], keep=True) + slack
    )
