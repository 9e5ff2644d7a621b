"""What the pictures of the state space show: which states, steps and slices, and which trajectories."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.pipeline.wording.summary import simulated_risk
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import initial_points, sample_paths

from .style import short

PATHS = 30
_PIXELS, _CURVE_POINTS = 240, 1200
_DECADES = 3, 6  # of the scale below the certified risk: more where that is small


@dataclass(frozen=True, eq=False)
class Slice:
    """The barrier of one step on the line or plane through ``point``, at the centres of pixels that tile ``view``.

    ``view`` is ``[dir, shown axis]``. ``values`` is NaN where the state is unsafe, or ``given_up``.
    """

    step: int
    point: Floats
    view: Floats
    centres: list[Floats]
    values: Floats
    given_up: Bools


class Scene:
    """``shown`` holds the one or two states on the picture's axes, counted from 0."""

    def __init__(self, certificate: Certificate, axes: Sequence[str | int] | None = None) -> None:
        self.certificate, self.spec, self.barrier = certificate, certificate.spec, certificate.result.barrier
        self.states = certificate.states or tuple(f"x{axis + 1}" for axis in range(self.spec.dim))
        self.simulated = simulated_risk(certificate)
        recorded = self.simulated.trajectory if self.simulated else ()
        self.failing: Floats = np.array(recorded, dtype=np.float64).reshape(-1, self.spec.dim)
        self.shown = _default_axes(self.spec, self.failing) if axes is None else _named_axes(self.states, axes)
        self.hidden = [axis for axis in range(self.spec.dim) if axis not in self.shown]
        self.stepwise = isinstance(self.barrier, GridBarrier | StepBarrier)

    def name(self, axis: int) -> str:
        return short(self.states[axis])

    @cached_property
    def paths(self) -> Floats:
        """``[time, path, x]``, the same at every call. A stored kernel has none."""
        subject, noise = self.certificate.subject, self.certificate.noise
        if isinstance(subject, Kernel) or noise is None:
            return np.empty((self.spec.steps + 1, 0, self.spec.dim))
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            return sample_paths(System(subject, noise), self.spec, initial_points(self.spec, PATHS, rng), rng)

    @property
    def simulates(self) -> bool:
        return self.paths.shape[1] > 0

    def steps(self, most: int) -> list[int]:
        """Spread evenly from the first to the last."""
        last = self.spec.steps - 1 if self.stepwise else 0
        return sorted({round(step) for step in np.linspace(0, last, most).tolist()})

    def window(self, step: int) -> Box:
        """Outside it, the step's barrier is given up."""
        if isinstance(self.barrier, GridBarrier):
            return self.barrier.grids[step].box
        return self.barrier.partition.box if isinstance(self.barrier, StationaryBarrier) else self.spec.safe

    @cached_property
    def whole(self) -> Floats:
        """``[dir, x]``: the safe and initial sets, and the end of the failing run unless that is far away."""
        room = _between_obstacles(self.spec) if self.spec.dim == 1 else self.spec.safe.corners
        width = room[1] - room[0]
        end = np.clip(self.failing[-1:], room[0] - width, room[1] + width)
        return _around([room, end, *(box.corners for box in self.spec.initial)])

    def view(self, steps: Sequence[int]) -> Floats:
        """``[dir, shown axis]``: the whole safe set, or the steps' windows where those are much smaller."""
        near = _around([box.corners for box in (*map(self.window, steps), *self.spec.initial)])[:, self.shown]
        whole = self.whole[:, self.shown]
        return near if much_smaller(near, whole) else whole

    def point(self, step: int) -> Floats:
        """Where a slice is taken: the worst start found, or else the most central of the simulated states."""
        states = self.paths[step] if self.stepwise else self.paths.reshape(-1, self.spec.dim)
        states, window = states[self.spec.is_safe(states)], self.window(step)
        if self.stepwise and step == 0 and self.simulated is not None:
            point = np.array(self.simulated.start, dtype=np.float64)
        elif len(states):
            offsets = (states - np.median(states, axis=0)) / (self.spec.safe.high - self.spec.safe.low)
            point = states[np.square(offsets[:, self.hidden]).sum(axis=1).argmin()]
        else:
            point = self.spec.initial[0].corners.mean(axis=0)
        digits = (2 - np.floor(np.log10(window.high - window.low))).astype(int)  # few, for a short title
        return np.clip(np.array(list(map(round, point.tolist(), digits.tolist()))) + 0.0, window.low, window.high)

    def held(self, point: Floats) -> list[str]:
        """The states that a slice through the point holds fixed."""
        return [f"{self.name(axis)} = {point[axis]:.8g}" for axis in self.hidden]

    def slice(self, step: int, view: Floats) -> Slice:
        pixels, point = _PIXELS if len(self.shown) == 2 else _CURVE_POINTS, self.point(step)
        centres = [low + (high - low) * (np.arange(pixels) + 0.5) / pixels for low, high in view.T]
        points = np.tile(point, (*map(len, centres), 1))
        points[..., self.shown] = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
        safe = self.spec.is_safe(points)
        covered, values = safe & self.window(step).contains(points), np.full(safe.shape, np.nan)
        barrier, inside = self.barrier, points[covered]
        values[covered] = barrier(inside, step) if isinstance(barrier, GridBarrier | StepBarrier) else barrier(inside)
        return Slice(step, point, view, centres, values, safe & ~covered)

    def floor(self, slices: Sequence[Slice]) -> float:
        """The power of ten at which the scale starts: values far below the certified risk all look alike."""
        least = min(float(np.nanmin(part.values, initial=0.1)) for part in slices)
        risk = math.log10(max(self.certificate.risk_bound, 1e-290))
        return 10.0 ** math.floor(max(math.log10(max(least, 1e-300)), risk - float(np.clip(-risk, *_DECADES))))


def much_smaller(view: Floats, other: Floats) -> bool:
    return bool(np.prod((view[1] - view[0]) / (other[1] - other[0])) < 0.3)


def _around(groups: Sequence[Floats]) -> Floats:
    """A box around some points, with a margin."""
    points = np.concatenate(groups)
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    return np.stack([low - 0.06 * (high - low), high + 0.06 * (high - low)])


def _between_obstacles(spec: Specification) -> Floats:
    """The safe interval of a single state, without the obstacles at its ends."""
    start, end = spec.safe.low, spec.safe.high
    for obstacle in spec.obstacles:
        start = obstacle.high if obstacle.contains(start) else start
        end = obstacle.low if obstacle.contains(end) else end
    return np.stack([start, end]) if start < end else spec.safe.corners


def _default_axes(spec: Specification, failing: Floats) -> list[int]:
    """The first two, unless the failing run leaves the safe set along another."""
    if len(failing):
        left = np.flatnonzero(~((failing[-1] >= spec.safe.low) & (failing[-1] <= spec.safe.high)))
        if left.size and left[0] > 1:
            return [0, int(left[0])]
    return list(range(min(spec.dim, 2)))


def _named_axes(states: Sequence[str], axes: Sequence[str | int]) -> list[int]:
    shown = [_axis(states, axis) for axis in ([axes] if isinstance(axes, str | int) else axes)]
    if not 1 <= len(shown) <= 2 or len(set(shown)) < len(shown):
        raise InputError(f"axes is {axes!r}: give two different states for a map, or one for a curve")
    return shown


def _axis(states: Sequence[str], axis: str | int) -> int:
    if isinstance(axis, str) and axis in states:
        return states.index(axis)
    numbers = [str(number + 1) for number in range(len(states))]
    if isinstance(axis, str | Integral) and str(axis) in numbers:
        return numbers.index(str(axis))
    raise InputError(
        f"axes names {axis!r}, which is not a state: give one of {', '.join(states)}, "
        f"or a number from 1 to {len(states)}"
    )
