"""Closed sets: a box, whose faces may be infinite, cut by inequalities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Arrays, Bools, Floats, digest, finite_array, nest, section
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.graph.graph import Graph
from nnsbf.models.limits import MAX_BOXES, MAX_CURVED_SETS

_MOST_VALUES = 1 << 21  # of constraints, at a time
_FARTHEST = 1e100  # of a finite face, so that products of coordinates do not overflow


@dataclass(frozen=True, eq=False)
class Constraints:
    """The points at which every output of ``graph`` is defined and at most 0. ``texts`` are for showing."""

    graph: Graph
    texts: tuple[str, ...] = ()

    def on_axes(self, dim: int) -> Constraints:
        """With more states after its own, or without the last ones."""
        from nnsbf.models.graph.builder import Builder

        if self.graph.reads_input[dim:].any():
            raise InputError("a constraint reads a hidden state: state the sets in your own states")
        builder = Builder(dim)
        arguments = builder.inputs[np.minimum(np.arange(self.graph.inputs), dim - 1)]
        return Constraints(builder.finish(builder.inline(self.graph, arguments)), self.texts)

    def hold(self, points: Floats) -> Bools:
        return np.asarray(self._reduced(np.maximum, points) <= 0)

    def are_broken(self, points: Floats) -> Bools:
        """Whether one is defined and fails. At an undefined point they neither hold nor need be broken."""
        return np.asarray(self._reduced(np.fmax, points) > 0)

    def _reduced(self, largest: np.ufunc, points: Floats) -> Floats:
        """In blocks, as a thousand values for each of many points would not fit in memory."""
        flat, size = np.reshape(points, (-1, self.graph.inputs)), max(1, _MOST_VALUES // self.graph.outputs.size)
        blocks = np.split(flat, range(size, len(flat), size))
        return np.concatenate([largest.reduce(self.graph(block), axis=1) for block in blocks]).reshape(
            np.shape(points)[:-1]
        )

    def __str__(self) -> str:
        return " and ".join(self.texts) or f"{self.graph.outputs.size} inequalities"


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The closed set ``low ≤ x ≤ high``, and within it the ``constraints``.

    Only `contains` and equality heed the constraints. The other methods are about the faces.
    """

    low: Floats
    high: Floats
    constraints: Constraints | None

    def __init__(self, low: ArrayLike, high: ArrayLike, constraints: Constraints | None = None) -> None:
        require_type(constraints, Constraints | None, "constraints", "what inequalities([…], states) returns")
        object.__setattr__(self, "low", finite_array(low, "low", 1, -np.inf))
        object.__setattr__(self, "high", finite_array(high, "high", 1, np.inf))
        object.__setattr__(self, "constraints", constraints)
        if self.low.size != self.high.size:
            raise InputError(f"low has {self.low.size} entries but high has {self.high.size}: give one for each state")
        if constraints is not None and constraints.graph.inputs != self.dim:
            raise InputError(
                f"the constraints have {constraints.graph.inputs} states but the box has {self.dim}: name each state"
            )
        if (self.low > self.high).any():
            axis = int(np.argmax(self.low > self.high))
            raise InputError(
                f"low ({self.low[axis]:g}) is above high ({self.high[axis]:g}) on axis {axis + 1}: swap them"
            )
        if (np.abs(self.corners[np.isfinite(self.corners)]) > _FARTHEST).any():
            raise InputError("the box reaches beyond 1e100: write an infinite face as inf, or rescale the states")

    @property
    def dim(self) -> int:
        return self.low.size

    @property
    def corners(self) -> Floats:
        """``[dir, x]``: the low and the high corner."""
        return np.stack([self.low, self.high])

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.corners).all())

    @cached_property
    def faces(self) -> Box:
        """The box without its constraints."""
        return self if self.constraints is None else Box(self.low, self.high)

    def times(self, other: Box) -> Box:
        """The Cartesian product with a box that has no constraints."""
        constraints = self.constraints and self.constraints.on_axes(self.dim + other.dim)
        return Box(np.append(self.low, other.low), np.append(self.high, other.high), constraints)

    def leading(self, dim: int) -> Box:
        """On its first axes, which must be all that its constraints read."""
        return Box(self.low[:dim], self.high[:dim], self.constraints and self.constraints.on_axes(dim))

    def contains(self, points: Floats) -> Bools:
        """False for a point that is not finite."""
        inside = ((points >= self.low) & (points <= self.high)).all(axis=-1)
        if not self.is_bounded:
            inside = inside & np.isfinite(points).all(axis=-1)
        if self.constraints is not None:
            inside = inside & self.constraints.hold(points)
        return np.asarray(inside)

    def encloses(self, other: Box) -> bool:
        return bool(((self.low <= other.low) & (other.high <= self.high)).all())

    def meets(self, low: Floats, high: Floats) -> Bools:
        """Whether each box ``[low, high]`` shares a point with this one."""
        return np.asarray(((low <= self.high) & (high >= self.low)).all(axis=-1))

    def overlaps(self, low: Floats, high: Floats) -> Bools:
        """Whether the interior of each box ``[low, high]`` shares a point with this one."""
        return np.asarray(((low < self.high) & (high > self.low)).all(axis=-1))

    @property
    def _identity(self) -> tuple[object, ...]:
        return (*self.corners.flat, self.constraints and digest(self.constraints.graph.to_arrays()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __str__(self) -> str:
        sides = (f"[{low:.10g}, {high:.10g}]" for low, high in zip(self.low, self.high, strict=True))
        faces = " × ".join(sides).replace("[-inf", "(-∞").replace("inf]", "∞)")
        if self.constraints is None:
            return faces
        return f"{faces if np.isfinite(self.corners).any() else 'all states'} where {self.constraints}"


def everywhere(dim: int) -> Box:
    return Box(np.full(dim, -np.inf), np.full(dim, np.inf))


def stack_boxes(boxes: Sequence[Box], dim: int) -> Floats:
    """``[box, dir, x]``."""
    return np.array([box.corners for box in boxes]).reshape(len(boxes), 2, dim)


def in_any(boxes: Sequence[Box], points: Floats) -> Bools:
    inside = np.zeros(points.shape[:-1], dtype=bool)
    for box in boxes:
        inside |= box.contains(points)
    return inside


def union(name: str, boxes: Box | Sequence[Box], dim: int) -> tuple[Box, ...]:
    """A user's box or list of boxes, validated."""
    listed = tuple(boxes) if isinstance(boxes, Iterable) else (boxes,)
    if len(listed) > MAX_BOXES:
        raise InputError(f"{name} has {len(listed):,} boxes, past the limit of {MAX_BOXES:,}: merge some")
    for box in listed:
        require_type(box, Box, f"an entry of {name}", "Box(low, high), or a list of them")
        if box.dim != dim:
            raise InputError(f"{name} has {box.dim} entries but safe has {dim}: give one for each state")
    if (curved := sum(box.constraints is not None for box in listed)) > MAX_CURVED_SETS:
        raise InputError(f"{name} has {curved:,} sets with constraints: give at most {MAX_CURVED_SETS:,}")
    return listed


def union_to_arrays(name: str, boxes: Sequence[Box], dim: int) -> Arrays:
    """The faces under ``name``, and the graph of box k's constraints under ``name_k/``, with its texts as UTF-8."""
    arrays = {name: stack_boxes(boxes, dim)}
    for number, box in enumerate(boxes):
        if box.constraints is not None:
            text = np.frombuffer("\n".join(box.constraints.texts).encode(errors="replace"), np.uint8).astype(np.int32)
            arrays |= nest(f"{name}_{number}", {**box.constraints.graph.to_arrays(), "text": text})
    return arrays


def union_from_arrays(name: str, arrays: Arrays) -> list[Box]:
    boxes, groups = [], {key.partition("/")[0] for key in arrays}
    for number, corners in enumerate(arrays.get(name, ())):
        constraints = None
        if f"{name}_{number}" in groups:
            stored = section(f"{name}_{number}", arrays)
            texts = stored["text"].astype(np.uint8).tobytes().decode(errors="replace").splitlines()
            constraints = Constraints(Graph.from_arrays(stored), tuple(texts))
        low, high = corners
        boxes.append(Box(low, high, constraints))
    return boxes
