"""A barrier for each step that is multilinear in the cells of a lattice, and 1 off its window."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnsbf.bounds.partition.lattice import Lattice, shape_of
from nnsbf.models.arrays import Arrays, Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_HORIZON
from nnsbf.models.properties.specification import Specification

from .result import query
from .values import interpolated

MOST_AXES = 6
"""Of a lattice, disturbances' axes included. With more, no useful lattice fits in memory."""
_FARTHEST_NODE = 2**44  # so that sums of node numbers, and halves of them, are exact in float64
_LARGEST_SIZE = 1e120  # of a lattice's lengths and their inverses, so that no product or ratio of two leaves float64
_LARGEST_VALUE = 1e6  # a useful barrier is hardly above 1, and the differences of this one still fit in float32

Windows = tuple[Ints, ...]
"""Of one step: the window before each move, and the one after the last."""


@dataclass(frozen=True, eq=False)
class NodeBarrier:
    """Layer j bounds the risk with j + 1 steps to go; ``values`` holds the layers one after another.

    ``lattices`` has the lattice before each of the system's moves, the first being the states'. ``regions`` lists, for
    each `Map`, the windows that stage 1 bounds. ``windows`` has an entry for each layer, or one for all.

    With ``growth = (α, β)``, one more step takes the last layer B to at most ``(1 − α) B + β``, which carries its bound
    to any horizon. If ``settled``, there is only that layer, and it counts for no steps.
    """

    kind: ClassVar[str] = "nodes"
    spec: Specification
    lattices: tuple[Lattice, ...]
    regions: tuple[Ints, ...]
    windows: tuple[Windows, ...]
    values: NDArray[np.float32]
    growth: tuple[float, float] | None = None
    settled: bool = False

    @property
    def cells(self) -> int:
        return max(math.prod((windows[0][1] - windows[0][0]).tolist()) for windows in self.windows)

    def windows_of(self, layer: int) -> Windows:
        return self.windows[layer if len(self.windows) > 1 else 0]

    @cached_property
    def layers(self) -> list[NDArray[np.float32]]:
        shapes = [shape_of(windows[0]) for windows in self.windows]
        if len(shapes) == 1:
            shapes *= self.values.size // math.prod(shapes[0])
        parts = np.split(self.values, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def __call__(self, points: ArrayLike, step: int = 0) -> Floats:
        """At least the risk from each point at that time."""
        given, spec = query(self.spec, points, step), self.spec
        left = math.inf if spec.forever else spec.steps - step
        layer = int(min(left, len(self.layers))) - 1
        values = interpolated(self.lattices[0], self.windows_of(layer)[0], self.layers[layer], given)
        if self.growth is not None:
            values = grown(values, self.growth, left if self.settled else left - layer - 1)
        elif left > len(self.layers) and not spec.goal.ends_early:  # the iteration was cut short
            values = np.ones_like(values)
        return np.where(spec.is_safe(given), np.minimum(values, 1.0), 1.0)

    def cell_risks(self) -> NDArray[np.floating]:
        """On the cells of the last layer."""
        spec, risks = self.spec, self.layers[-1]
        for axis in range(risks.ndim):
            lines = np.moveaxis(risks, axis, 0)
            risks = np.moveaxis(np.maximum(lines[1:], lines[:-1]), 0, axis)
        left = math.inf if spec.forever else spec.steps - len(self.layers) * (not self.settled)
        if self.growth is not None:
            return grown(risks.astype(np.float64), self.growth, left)
        return np.minimum(risks, 1) if not left or spec.goal.ends_early else np.ones_like(risks)

    def to_arrays(self) -> Arrays:
        frames = [np.stack([lattice.low, lattice.high, lattice.counts]) for lattice in self.lattices]
        return {
            "values": self.values,
            "axes": np.array([lattice.dim for lattice in self.lattices], dtype=np.int64),
            "lattices": np.hstack(frames),
            "windows": np.array([np.hstack(windows) for windows in self.windows], dtype=np.int64),
            "settled": np.array(self.settled, dtype=np.int64),
            **{f"map_{number}/windows": regions for number, regions in enumerate(self.regions)},
            **({} if self.growth is None else {"growth": np.array(self.growth)}),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays, spec: Specification) -> NodeBarrier:
        """Refuses arrays that do not fit together. Whether they fit the system, and prove anything, is left open."""
        axes = _array(arrays, "axes", "i", (None,))
        _require(axes.size and ((axes >= 1) & (axes <= MOST_AXES)).all(), f"a lattice needs 1 to {MOST_AXES} axes")
        _require(axes[0] == spec.dim, "the first lattice does not have an axis for each state")
        cuts = np.cumsum(axes)
        frames = _array(arrays, "lattices", "f", (3, cuts[-1])).astype(np.float64)
        _require_frames(*frames)
        lattices = tuple(Lattice(*frame) for frame in np.split(frames, cuts[:-1], axis=1))
        windows = tuple(
            tuple(np.split(joined, cuts, axis=1)) for joined in _windows(arrays, "windows", cuts[-1] + spec.dim)
        )
        names = itertools.takewhile(arrays.__contains__, (f"map_{number}/windows" for number in itertools.count()))
        regions = tuple(_windows(arrays, name, None) for name in names)
        values = _array(arrays, "values", "f", (None,))
        _require_values(values, [math.prod(shape_of(chain[0])) for chain in windows])
        settled = _array(arrays, "settled", "i", ()).item()
        _require(settled in (0, 1), "settled is neither 0 nor 1")
        growth = tuple(_array(arrays, "growth", "f", (2,)).tolist()) if "growth" in arrays else None
        return cls(spec, lattices, regions, windows, values, growth, bool(settled))


def _array(arrays: Arrays, name: str, kind: str, shape: tuple[int | None, ...]) -> NDArray[Any]:
    """Of finite floats ("f") or integers ("i"). None in the shape is any size."""
    _require(name in arrays, f"{name} is missing")
    array = arrays[name]
    fits = array.ndim == len(shape) and all(
        size in (None, found) for size, found in zip(shape, array.shape, strict=True)
    )
    _require(fits and array.dtype.kind == kind, f"{name} has the wrong shape or type")
    if array.size:
        _require(np.isfinite([array.min(), array.max()]).all(), f"{name} holds NaN or infinity")
    return array


def _windows(arrays: Arrays, name: str, axes: int | None) -> Ints:
    windows = _array(arrays, name, "i", (None, 2, axes)).astype(np.int64)
    _require(windows.size, f"{name} is empty")
    _require(windows.min() >= -_FARTHEST_NODE and windows.max() <= _FARTHEST_NODE, f"{name} reaches too far")
    _require((windows[:, 0] < windows[:, 1]).all(), f"one of {name} has no cell")
    return windows


def _require_frames(low: Floats, high: Floats, counts: Floats) -> None:
    _require(((low < high) & (counts > 0)).all(), "a lattice needs low below high, and a positive number of cells")
    with np.errstate(all="ignore"):
        sizes = np.array([high - low, counts, (high - low) / counts])
    _require(((sizes >= 1 / _LARGEST_SIZE) & (sizes <= _LARGEST_SIZE)).all(), "a lattice is too fine or too coarse")


def _require_values(values: NDArray[Any], sizes: list[int]) -> None:
    whole = values.size % sizes[0] == 0 if len(sizes) == 1 else values.size == sum(sizes)
    _require(values.size and whole, "values does not have a value for each node of each layer")
    _require(values.size <= MAX_HORIZON * max(sizes), f"it has more than {MAX_HORIZON:,} layers")
    _require(values.dtype == np.float32, "values does not hold float32 numbers")
    _require(values.min() >= 0 and values.max() <= _LARGEST_VALUE, f"a value is not from 0 to {_LARGEST_VALUE:g}")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate's barrier is damaged ({fault}): make it again")


def grown(start: ArrayLike, growth: Sequence[float], steps: ArrayLike) -> Floats:
    """``u ↦ (1 − α) u + β``, repeated, and rounded up; at most 1."""
    alpha, beta = growth
    if not beta:
        return np.minimum(np.add(start, np.zeros(np.shape(steps))), 1.0)
    exponent = np.multiply(steps, math.log1p(-alpha)) if alpha else 0.0
    count = -np.expm1(exponent) / alpha if alpha else steps
    return np.asarray(np.minimum((np.exp(exponent) * start + np.multiply(count, beta)) * (1 + 1e-9), 1.0))
