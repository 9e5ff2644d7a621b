"""Boxes, and the safety property that is stated with them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nnsbf.models.arrays import Arrays, Bools, Floats, finite_array
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.limits import MAX_BOXES, MAX_DIMENSION, MAX_HORIZON


@dataclass(frozen=True, eq=False, init=False)
class Box:
    """The closed set ``low ≤ x ≤ high``."""

    low: Floats
    high: Floats

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        object.__setattr__(self, "low", finite_array(low, "low", 1))
        object.__setattr__(self, "high", finite_array(high, "high", 1))
        if self.low.size != self.high.size:
            raise InputError(f"low has {self.low.size} entries but high has {self.high.size}: give one for each state")
        if (self.low > self.high).any():
            axis = int(np.argmax(self.low > self.high))
            raise InputError(
                f"low ({self.low[axis]:g}) is above high ({self.high[axis]:g}) on axis {axis + 1}: swap them"
            )
        if max(np.abs(self.low).max(), np.abs(self.high).max()) > 1e100:
            raise InputError("the box reaches beyond 1e100: give a bounded box, or rescale the states")

    @property
    def dim(self) -> int:
        return self.low.size

    @property
    def corners(self) -> Floats:
        """``[dir, x]``: the low and the high corner."""
        return np.stack([self.low, self.high])

    def contains(self, points: Floats) -> Bools:
        return np.asarray(((points >= self.low) & (points <= self.high)).all(axis=-1))

    def encloses(self, other: Box) -> bool:
        return bool(self.contains(other.corners).all())

    def meets(self, low: Floats, high: Floats) -> Bools:
        """Whether each box ``[low, high]`` shares a point with this one."""
        return np.asarray(((low <= self.high) & (high >= self.low)).all(axis=-1))

    def overlaps(self, low: Floats, high: Floats) -> Bools:
        """Whether the interior of each box ``[low, high]`` shares a point with this one."""
        return np.asarray(((low < self.high) & (high > self.low)).all(axis=-1))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and np.array_equal(self.corners, other.corners)

    def __hash__(self) -> int:
        return hash(tuple(self.corners.flat))

    def __str__(self) -> str:
        return " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in zip(self.low, self.high, strict=True))


def stack_boxes(boxes: Sequence[Box], dim: int) -> Floats:
    """``[box, dir, x]``."""
    return np.array([box.corners for box in boxes]).reshape(len(boxes), 2, dim)


@dataclass(frozen=True, init=False)
class Specification:
    """From every point of ``initial``, stay in ``safe`` and out of the obstacles for ``horizon`` steps."""

    safe: Box
    initial: tuple[Box, ...]
    obstacles: tuple[Box, ...]
    horizon: int

    def __init__(
        self, safe: Box, initial: Box | Sequence[Box], obstacles: Box | Sequence[Box] = (), horizon: int = 1
    ) -> None:
        if isinstance(horizon, bool) or not isinstance(horizon, Integral) or not 1 <= horizon <= MAX_HORIZON:
            raise InputError(f"horizon is {horizon!r}: give a whole number of steps from 1 to {MAX_HORIZON:,}")
        require_type(safe, Box, "safe", "Box(low, high)")
        if safe.dim > MAX_DIMENSION:
            raise InputError(f"safe has {safe.dim} states, past the limit of {MAX_DIMENSION}: reduce the model")
        if (safe.low == safe.high).any():
            axis = int(np.argmax(safe.low == safe.high))
            raise InputError(f"safe has no width on axis {axis + 1}: make high larger than low")
        object.__setattr__(self, "safe", safe)
        object.__setattr__(self, "initial", _union("initial", initial, safe.dim))
        object.__setattr__(self, "obstacles", _union("obstacles", obstacles, safe.dim))
        object.__setattr__(self, "horizon", int(horizon))
        if not self.initial:
            raise InputError("initial is empty: give at least one box")

    @property
    def dim(self) -> int:
        return self.safe.dim

    def is_safe(self, points: Floats) -> Bools:
        """False for NaN, too."""
        safe = self.safe.contains(points)
        for obstacle in self.obstacles:
            safe &= ~obstacle.contains(points)
        return safe

    def unsafe_start(self) -> tuple[str, Floats] | None:
        """A reason and an initial point that is unsafe before any step, if there is one."""
        for box in self.initial:
            if not self.safe.encloses(box):
                return "the initial set leaves the safe set", np.where(box.low < self.safe.low, box.low, box.high)
            for number, obstacle in enumerate(self.obstacles, 1):
                if obstacle.meets(box.low, box.high):
                    return f"the initial set meets obstacle {number}", np.maximum(box.low, obstacle.low)
        return None

    def to_arrays(self) -> Arrays:
        return {
            "safe": self.safe.corners,
            "initial": stack_boxes(self.initial, self.dim),
            "obstacles": stack_boxes(self.obstacles, self.dim),
            "horizon": np.array(self.horizon, dtype=np.int64),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Specification:
        initial, obstacles = ([Box(*corners) for corners in arrays[name]] for name in ("initial", "obstacles"))
        return cls(Box(*arrays["safe"]), initial, obstacles, int(arrays["horizon"].item()))


def _union(name: str, boxes: Box | Sequence[Box], dim: int) -> tuple[Box, ...]:
    union = tuple(boxes) if isinstance(boxes, Iterable) else (boxes,)
    if len(union) > MAX_BOXES:
        raise InputError(f"{name} has {len(union):,} boxes, past the limit of {MAX_BOXES:,}: merge some")
    for box in union:
        require_type(box, Box, f"an entry of {name}", "Box(low, high), or a list of them")
        if box.dim != dim:
            raise InputError(f"{name} has {box.dim} entries but safe has {dim}: give one for each state")
    return union
