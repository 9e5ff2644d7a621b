"""What the pictures of the state space show: which states, steps and slices, and which trajectories."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.arrays import Bools, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.pipeline.wording import losses
from nnsbf.pipeline.wording.advice import is_loose
from nnsbf.pipeline.wording.headline import proved_part
from nnsbf.pipeline.wording.summary import simulated_risk
from nnsbf.synthesis.barriers.constant import GridBarrier, StationaryBarrier, StepBarrier
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.tube import TubeBarrier
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import initial_points, sample_paths

from .style import short

PATHS = 30
_WHOLE_RUN, _PART_RUN = 1000, 200  # steps: a longer horizon, or none, is drawn for the second number only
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
        self.states = certificate.axes or tuple(f"x{axis + 1}" for axis in range(self.spec.dim))
        self.simulated = simulated_risk(certificate)
        recorded = self.simulated.trajectory if self.simulated else ()
        failing_run = np.array(recorded, dtype=np.float64).reshape(-1, self.spec.visible_dim)
        self.failing: Floats = np.tile(self.spec.initial[0].low, (len(failing_run), 1))
        """Only the user's states are recorded. The hidden ones stand at a first value."""
        self.failing[:, : failing_run.shape[1]] = failing_run
        self.shown = _default_axes(self.spec.visible, failing_run) if axes is None else _named_axes(self.states, axes)
        self.hidden = [axis for axis in range(self.spec.dim) if axis not in self.shown]
        self.stepwise = isinstance(self.barrier, GridBarrier | StepBarrier | NodeBarrier | ValueBarrier)
        self.has_map = self.barrier.kind not in ("trivial", "tube")
        self.horizon = None if self.spec.forever else self.spec.steps
        """That which the barrier's steps count down to."""
        if isinstance(self.barrier, NodeBarrier | ValueBarrier) and self.spec.target:
            self.horizon = len(self.barrier.layers)  # it proves arrival by then, however long the problem allows
            self.barrier = dataclasses.replace(self.barrier, spec=dataclasses.replace(self.spec, horizon=self.horizon))

    @cached_property
    def part(self) -> tuple[float, float] | None:
        """The required safety probability and the share of the starts that have it, if only some do."""
        return proved_part(self.certificate)

    @cached_property
    def part_point(self) -> Floats:
        """Where the proved part is sliced: through the sampled start with the lowest bound."""
        starts = initial_points(self.spec, _CURVE_POINTS, np.random.default_rng(0))
        return np.asarray(starts[self.certificate.result.barrier(starts).argmin()])

    @cached_property
    def lost_at(self) -> Floats:
        """``[loss, shown axis]``: the places where a loose bound is lost."""
        found = losses.recorded(self.certificate) if is_loose(self.certificate) else ()
        return np.array([loss.place for loss in found]).reshape(-1, self.spec.dim)[:, self.shown]

    def name(self, axis: int) -> str:
        return short(self.states[axis])

    @cached_property
    def paths(self) -> Floats:
        """``[time, path, x]``, the same at every call. A stored kernel has none."""
        subject, noise, spec = self.certificate.subject, self.certificate.noise, self.spec
        steps = spec.steps if not spec.forever and spec.steps <= _WHOLE_RUN else max(_PART_RUN, len(self.failing))
        steps = min(steps, self.horizon or steps) if not spec.target else steps
        if isinstance(subject, Kernel) or noise is None:
            return np.empty((steps + 1, 0, spec.dim))
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            return sample_paths(System(subject, noise), spec, initial_points(spec, PATHS, rng), rng, steps=steps)

    @cached_property
    def duration(self) -> int:
        """The steps that are drawn. With a target, that is until the runs and the tube have ended."""
        if not self.spec.target:
            return len(self.paths) - 1
        going = np.flatnonzero(np.isfinite(self.paths).any(axis=(1, 2)))
        return max(int(going.max(initial=1)), len(self.failing) - 1, 0 if self.tube is None else len(self.tube) - 1)

    @cached_property
    def tube(self) -> Floats | None:
        """``[time, dir, x]``: a box around the tubes' sections, cut at the safe set's faces, which it would hide."""
        if not isinstance(self.barrier, TubeBarrier):
            return None
        return np.asarray(np.clip(self.barrier.envelope()[: len(self.paths)], *self.spec.safe.corners))

    @property
    def simulates(self) -> bool:
        return self.paths.shape[1] > 0

    def steps(self, most: int) -> list[int]:
        """Spread evenly from the first to the last."""
        last = min(self.horizon, self.duration) - 1 if self.stepwise and self.horizon else 0
        if self.horizon and self.horizon > _WHOLE_RUN and self.stepwise:
            return [0]  # the steps that have runs to show are all alike, with so many to go
        return sorted({round(step) for step in np.linspace(0, last, most).tolist()})

    def window(self, step: int) -> Box:
        """Outside it, the step's barrier is given up."""
        barrier = self.barrier
        if isinstance(barrier, ValueBarrier):
            return Box(*barrier.plan.lattice(step).points(barrier.plan.window(step)))
        if isinstance(barrier, NodeBarrier):
            left = len(barrier.layers) if self.horizon is None else min(self.horizon - step, len(barrier.layers))
            return Box(*(barrier.lattices[0].low + barrier.windows_of(left - 1)[0] * barrier.lattices[0].spacing))
        if isinstance(barrier, GridBarrier):
            return barrier.grids[step].box
        return barrier.partition.box if isinstance(barrier, StationaryBarrier) else self.spec.safe

    @cached_property
    def visited(self) -> Floats:
        """``[dir, x]``: a box around the initial set, the safe states of the runs, and the tube."""
        states = np.concatenate([self.paths.reshape(-1, self.spec.dim), self.failing])
        tube = [] if self.tube is None else [self.tube.reshape(-1, self.spec.dim)]
        return _extent([states[self.spec.is_safe(states)], *tube, *(box.corners for box in self.spec.initial)])

    @cached_property
    def whole(self) -> Floats:
        """``[dir, x]``: the safe and initial sets, and the end of the failing run unless that is far away.

        In place of an infinite face stands the farthest thing that there is to see.
        """
        spec = self.spec
        room = _between_obstacles(spec) if spec.dim == 1 else spec.safe.corners
        if not np.isfinite(room).all():
            sets = (*spec.obstacles, *spec.goal.sets, *map(self.window, self.steps(6)))
            room = np.where(np.isfinite(room), room, _around([self.visited, room, *(box.corners for box in sets)]))
        width = room[1] - room[0]
        end = np.clip(self.failing[-1:], room[0] - width, room[1] + width)
        return _around([room, end, *(box.corners for box in spec.initial)])

    def view(self, steps: Sequence[int]) -> Floats:
        """``[dir, shown axis]``: the whole safe set, or the steps' windows where those are much smaller."""
        boxes = (*map(self.window, steps), *self.spec.initial)
        near = _around([np.clip(box.corners, *self.whole) for box in boxes])[:, self.shown]
        whole = self.whole[:, self.shown]
        return near if much_smaller(near, whole) else whole

    def point(self, step: int) -> Floats:
        """Where a slice is taken: the worst start found, or else the most central of the simulated states."""
        states = (self.paths[step : step + 1] if self.stepwise else self.paths).reshape(-1, self.spec.dim)
        states, window = states[self.spec.is_safe(states)], Box(*np.clip(self.window(step).corners, *self.whole))
        if self.stepwise and step == 0 and self.simulated is not None:
            point = np.array(self.simulated.full_start, dtype=np.float64)
        elif len(states):
            offsets = (states - np.median(states, axis=0)) / (self.whole[1] - self.whole[0])
            point = states[np.square(offsets[:, self.hidden]).sum(axis=1).argmin()]
        else:
            point = self.spec.initial[0].corners.mean(axis=0)
        digits = (2 - np.floor(np.log10(np.maximum(window.high - window.low, 1e-12)))).astype(
            int
        )  # few, for a short title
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
        arrived = safe & self.spec.goal.arrived(points)
        covered, values = safe & ~arrived & self.window(step).contains(points), np.where(arrived, 0.0, np.nan)
        barrier: Any = self.barrier
        values[covered] = barrier(points[covered], step) if self.stepwise else barrier(points[covered])
        return Slice(step, point, view, centres, values, safe & ~arrived & ~covered)

    def floor(self, slices: Sequence[Slice]) -> float:
        """The power of ten at which the scale starts: values far below the certified risk all look alike."""
        least = min(float(np.nanmin(part.values, initial=0.1)) for part in slices)
        risk = math.log10(max(self.certificate.risk_bound or 1e-3, 1e-290))  # 0 has no decade to be near
        return 10.0 ** math.floor(max(math.log10(max(least, 1e-300)), risk - float(np.clip(-risk, *_DECADES))))


def much_smaller(view: Floats, other: Floats) -> bool:
    return bool(np.prod((view[1] - view[0]) / (other[1] - other[0])) < 0.3)


def _extent(groups: Sequence[Floats]) -> Floats:
    """A box around the finite entries of some points."""
    points = np.concatenate(groups)
    points = np.where(np.isfinite(points), points, np.nan)
    return np.stack([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])


def _around(groups: Sequence[Floats]) -> Floats:
    """The same with a margin, so that it has some width."""
    low, high = _extent(groups)
    margin = 0.06 * np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    return np.stack([low - margin, high + margin])


def _between_obstacles(spec: Specification) -> Floats:
    """The safe interval of a single state, without the obstacles at its ends."""
    start, end = spec.safe.low, spec.safe.high
    for obstacle in (box for box in spec.obstacles if box.constraints is None):
        start = obstacle.high if obstacle.meets(start, start) else start
        end = obstacle.low if obstacle.meets(end, end) else end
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
