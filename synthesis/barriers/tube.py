"""Tubes around the runs from each piece of the initial set. docs/tube.md says what the stored numbers prove."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.models.arrays import Arrays, Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_HORIZON
from nnsbf.models.properties.specification import Specification

from .result import query

LEAF = -1
"""In a tree of halvings, a node that is not halved. Any other entry is the axis."""
DRAWN = 5.0
"""The envelope takes in at most this many standard deviations of the Gaussian part."""
_WHOLE = ("splits", "steps", "averaged", "curved", "tree_sizes", "trees")


def remembered_steps(dim: int) -> int:
    """Generators older than this are merged into an ellipsoid, so that a step's cost does not grow with time."""
    return 256 // dim


@dataclass(frozen=True, eq=False)
class TubeBarrier:
    """``splits`` has a tree of halvings for each initial box, in preorder; its leaves are the pieces.

    The arrays by step hold the steps of one piece after those of the last. A step's inputs are the states, then the
    disturbances. ``trees`` has a tree for each step, level by level, whose leaves are the cells of its reachable set.
    """

    kind: ClassVar[str] = "tube"
    spec: Specification
    splits: Ints
    boxes: Floats  # [piece, dir, x]
    risks: Floats  # [piece]
    steps: Ints  # [piece]
    radii: Floats  # [piece]: of the Gaussian part's ellipsoids, in standard deviations
    cuts: Floats  # [piece]: where Laplace laws are cut off, in units of their scale
    averaged: Ints  # [piece]: 1 if other random laws are in the Gaussian part, as sub-Gaussian
    curved: Ints  # [piece]: 1 if stage 1 propagates Taylor models
    frames: Floats  # [step, input, u]
    slopes: Floats  # [step, x, input]
    rows: Floats  # [step, residual, x]
    residuals: Floats  # [step, dir, residual]
    normals: Floats  # [step, x]: of a plane that may part the state after the step from an obstacle
    tree_sizes: Ints  # [step]
    trees: NDArray[np.int8]
    hulls: Floats  # [time, dir, x]

    @property
    def cells(self) -> int:
        return len(self.boxes)

    def envelope(self) -> Floats:
        """``[time, dir, x]``: the box around all reachable sets, from time 0 for as long as some tube goes on."""
        return self.hulls

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        """At least the risk from each point at that time: a piece's bound on that piece, and 1 off the pieces.

        The system does not change with time, so a later start only has fewer steps. They are as safe, but may be too
        few to meet a goal.
        """
        given = query(self.spec, points, step)
        values = np.ones(given.shape[:-1])
        if step and self.spec.goal.sets and not self.spec.forever:
            return values
        for (low, high), risk in zip(self.boxes, self.risks, strict=True):
            values = np.where(((low <= given) & (given <= high)).all(axis=-1), np.minimum(values, risk), values)
        return values

    def cell_risks(self) -> Floats:
        """The cells are the pieces in ``boxes``. They lie along the first axis, of one axis for each state."""
        return self.risks.reshape(-1, *[1] * (self.spec.dim - 1))

    def to_arrays(self) -> Arrays:
        """Without any step, the arrays by step are left out."""
        return {field.name: array for field in fields(self)[1:] if (array := getattr(self, field.name)).size}

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> TubeBarrier:
        dim, pieces = spec.dim, np.size(arrays.get("steps", ()))
        steps, inputs = np.size(arrays.get("tree_sizes", ())), (dim, *np.shape(arrays.get("slopes", ()))[2:])[-1]
        shapes = {
            "splits": (2 * pieces - len(spec.initial),),
            "boxes": (pieces, 2, dim),
            **dict.fromkeys(("risks", "steps", "radii", "cuts", "averaged", "curved"), (pieces,)),
            "frames": (steps, inputs, inputs),
            "slopes": (steps, dim, inputs),
            "rows": (steps, dim, dim),
            "residuals": (steps, 2, dim),
            "normals": (steps, dim),
            "tree_sizes": (steps,),
            "trees": (np.size(arrays.get("trees", ())),),
            "hulls": (*np.shape(arrays.get("hulls", ()))[:1], 2, dim),
        }
        loaded: dict[str, Any] = {}
        for name, shape in shapes.items():
            whole = name in _WHOLE
            _require(name in arrays or not shape[0], f"{name} is missing")
            array = arrays[name] if name in arrays else np.zeros(shape, np.int64 if whole else np.float64)
            _require(array.shape == shape, f"{name} has the shape {array.shape}, not {shape}")
            typed = array.dtype.kind == "i" if whole else array.dtype == np.float64
            _require(
                typed and np.isfinite(array).all(), f"{name} does not hold {'whole' if whole else 'finite'} numbers"
            )
            loaded[name] = array.astype(np.int64) if whole and name != "trees" else array
        ranges = {
            "splits": (LEAF, dim - 1),
            "trees": (LEAF, inputs - 1),
            "steps": (0, MAX_HORIZON if spec.forever else spec.steps),
            "tree_sizes": (1, loaded["trees"].size),
            **dict.fromkeys(("averaged", "curved", "risks"), (0, 1)),
            **dict.fromkeys(("radii", "cuts"), (0, 1000)),
        }
        for name, (least, most) in ranges.items():
            _require(((least <= loaded[name]) & (loaded[name] <= most)).all(), f"{name} is not from {least} to {most}")
        _require(pieces and loaded["steps"].sum() == steps, "the steps of the pieces do not add up")
        _require(loaded["tree_sizes"].sum() == loaded["trees"].size, "the sizes of the trees do not add up")
        _require(len(loaded["hulls"]) == loaded["steps"].max() + 1, "hulls does not have a box for each time")
        return cls(spec, **loaded)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate's tube is damaged ({fault}): make it again")
