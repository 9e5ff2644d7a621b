"""Points of the initial set, and paths from them."""

from __future__ import annotations

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.models.arrays import TINY, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box, stack_boxes
from nnsbf.models.properties.specification import Specification

_STEPS_FOR_EVER = 200  # of a path, by default: most closed loops have settled by then
_SAMPLES, _ROUNDS = 2048, 40  # of the search for a point that meets the constraints; each round halves its reach
_RAREST = 1e-4  # the least share of its boxes that an initial set must fill, to be drawn from by rejection
_HALVINGS = 30  # of the way to a curved boundary, which puts a point on it to nine digits
_BOX_COST = 50  # multiply-adds that take as long as comparing a coordinate with two faces


def centres(system: System) -> Floats:
    """``[source]``: the draws of a step without noise."""
    return np.array([law.centre for law in system.noise.sources])


def evaluation_cost(system: System) -> int:
    """The cost of one step of one trajectory, roughly, in multiply-adds."""
    if isinstance(system.dynamics, Inclusion):
        return 1500 * system.dim
    modes = system.dynamics.modes
    return max(mode.graph.cost for mode in modes) + (400 + _BOX_COST * (len(modes) - 1)) * system.dim


def membership_cost(spec: Specification) -> int:
    """Of finding the sets that one state is in, beyond the safe set's faces."""
    sets = (*spec.obstacles, *spec.goal.sets)
    graphs = [box.constraints.graph for box in (spec.safe, *sets) if box.constraints]
    return _BOX_COST * spec.dim * len(sets) + sum(graph.cost for graph in graphs)


def initial_points(spec: Specification, count: int, rng: np.random.Generator) -> Floats:
    """``[count, x]``: points on the rim of the initial set (corners, for a box) and points inside it, by turns."""
    members = {box: found for box in spec.initial if box.constraints and (found := _members(box)).size}
    boxes = [box for box in spec.initial if box.constraints is None or box in members]
    if not boxes:
        raise InputError("no point was found that meets the constraints of initial: loosen them, or narrow its box")
    chosen = rng.integers(len(boxes), size=count)
    corners = np.array([box.corners for box in boxes])[chosen]
    shares = rng.random((count, spec.dim))
    shares[::2] = shares[::2].round()
    points = np.clip(corners[:, 0] + shares * (corners[:, 1] - corners[:, 0]), corners[:, 0], corners[:, 1])
    for number, box in enumerate(boxes):
        if box.constraints is not None:
            in_box = chosen == number
            points[in_box] = pulled_into(box, points[in_box], rng.choice(members[box], int(in_box.sum())))
    return np.asarray(points)


def uniform_points(spec: Specification, count: int, rng: np.random.Generator) -> Floats:
    """``[count, x]``: independent and even draws from the union of the initial set, in the user's own states."""
    boxes = spec.visible.initial
    corners = stack_boxes(boxes, spec.visible_dim)
    widths = corners[:, 1] - corners[:, 0]
    sizes = np.log(np.where(widths > 0, widths, 1.0)).sum(axis=1)
    volumes = np.exp(sizes - sizes.max())
    kept, tried = np.empty((0, spec.visible_dim)), 0
    while len(kept) < count:
        if len(kept) + 20 < _RAREST * tried:
            raise InputError("the initial set fills too little of its box to draw from it evenly: narrow the box")
        chosen = rng.choice(len(boxes), size=max(count, _SAMPLES), p=volumes / volumes.sum())
        points = corners[chosen, 0] + rng.random(widths[chosen].shape) * widths[chosen]
        first = np.full(len(points), -1)  # each point of the union counts for the first set that has it
        for number, box in reversed(list(enumerate(boxes))):
            first[box.contains(points)] = number
        kept, tried = np.vstack([kept, points[first == chosen]]), tried + len(points)
    return kept[:count]


def pulled_into(box: Box, points: Floats, anchors: Floats) -> Floats:
    """Each point that is not in the set moves toward its anchor, which is, as far as the boundary."""
    points = np.clip(points, box.low, box.high)
    if box.constraints is None:
        return points
    inner, outer = np.where(box.contains(points)[:, None], points, anchors), points
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        inside = box.contains(middle)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return inner


def inner_point(box: Box, known: Floats) -> Floats:
    """Of a set with constraints, and well inside it if possible. ``known`` is some point of it."""
    points = np.vstack([_members(box), known])
    return np.asarray(
        points[(((points - points.mean(axis=0)) / (box.high - box.low + TINY)) ** 2).sum(axis=1).argmin()]
    )


def _members(box: Box) -> Floats:
    """Some points of a set with constraints, by closing in on the least violation; maybe none."""
    assert box.constraints is not None
    rng, centre, reach = np.random.default_rng(0), box.corners.mean(axis=0), 0.6 * (box.high - box.low)
    for _ in range(_ROUNDS):
        points = np.clip([centre, *centre + reach * rng.uniform(-1, 1, (_SAMPLES, box.dim))], box.low, box.high)
        if (inside := box.contains(points)).any():
            break
        violation = np.nan_to_num(box.constraints.graph(points).max(axis=1), nan=np.inf)
        centre, reach = points[violation.argmin()], reach / 2
    return np.asarray(points[inside])


def sample_paths(
    system: System,
    spec: Specification,
    starts: Floats,
    rng: np.random.Generator,
    spread: Floats | float = 1.0,
    steps: int | None = None,
) -> Floats:
    """``[time, path, x]``, to the horizon or for ``steps``, with the noise scaled by ``spread`` about its centre.

    A path is NaN after its first state that is unsafe or in the target.
    """
    steps = steps or (_STEPS_FOR_EVER if spec.forever else spec.steps)
    paths, middle = np.full((steps + 1, *starts.shape), np.nan), centres(system)
    paths[0] = starts
    for time in range(steps):
        draws, alive = middle + spread * (system.noise.draw(rng, len(starts)) - middle), spec.is_running(paths[time])
        paths[time + 1, alive] = system.step(paths[time, alive], draws[alive])
    return paths
