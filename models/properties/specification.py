"""The property that is to be proved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Final as Constant
from typing import Literal

import numpy as np

from nnsbf.models.arrays import Arrays, Bools, Floats
from nnsbf.models.errors import InputError, require_type
from nnsbf.models.limits import MAX_DIMENSION, MAX_HORIZON

from .goals import Final, Goal, Target
from .sets import Box, everywhere, stack_boxes, union, union_from_arrays, union_to_arrays

FOREVER: Constant = "forever"
Horizon = int | Literal["forever"]
Boxes = Box | Sequence[Box]

STARTS = ("worst", "uniform")

STORED_FOREVER = -1
"""The horizon `FOREVER`, in a file."""
_SAMPLES = 4096  # of an initial box with constraints, to find points of it; this only ever finds a counterexample
_ALL_SAMPLES = 4 * _SAMPLES  # of all initial boxes together


@dataclass(frozen=True, init=False)
class Specification:
    """From every point of ``initial``, stay in ``safe`` and out of the obstacles for ``horizon`` steps.

    With a ``target``, reach it by then, and be safe until there. With ``final``, be in it at the last step.
    If ``start`` is "uniform", the claim is for one start that is drawn evenly from the union of ``initial``.

    The last ``hidden`` states are not the user's; `Problem` adds them. The claim holds for each of their initial
    values, also under a uniform start. Only ``safe`` and ``initial`` bound them.
    """

    safe: Box
    initial: tuple[Box, ...]
    obstacles: tuple[Box, ...]
    horizon: Horizon
    target: tuple[Box, ...]
    final: tuple[Box, ...]
    start: str
    hidden: int

    def __init__(
        self,
        safe: Box,
        initial: Boxes,
        obstacles: Boxes = (),
        horizon: Horizon = 1,
        target: Boxes = (),
        final: Boxes = (),
        start: str = "worst",
        hidden: int = 0,
    ) -> None:
        counted = isinstance(horizon, Integral) and not isinstance(horizon, bool) and 1 <= int(horizon) <= MAX_HORIZON
        if not (counted or (isinstance(horizon, str) and horizon == FOREVER)):
            raise InputError(
                f"horizon is {horizon!r}: give a whole number of steps from 1 to {MAX_HORIZON:,}, or forever"
            )
        require_type(safe, Box, "safe", "Box(low, high)")
        if safe.dim > MAX_DIMENSION:
            raise InputError(f"safe has {safe.dim} states, past the limit of {MAX_DIMENSION}: reduce the model")
        if (safe.low == safe.high).any():
            axis = int(np.argmax(safe.low == safe.high))
            raise InputError(f"safe has no width on axis {axis + 1}: make high larger than low")
        object.__setattr__(self, "safe", safe)
        object.__setattr__(self, "horizon", int(horizon) if counted else FOREVER)
        for name, boxes in (("initial", initial), ("obstacles", obstacles), ("target", target), ("final", final)):
            object.__setattr__(self, name, union(name, boxes, safe.dim))
        if not self.initial:
            raise InputError("initial is empty: give at least one box")
        if not all(box.is_bounded for box in self.initial):
            raise InputError("initial has an infinite face: give a bounded set")
        if self.target and self.final:
            raise InputError("there is both a target and final, but nothing counts after the target: keep one")
        if self.final and self.forever:
            raise InputError("final needs a last step, but the horizon is forever: give a horizon, or use target")
        object.__setattr__(self, "start", start)
        object.__setattr__(self, "hidden", hidden)
        self._require_hidden_apart()
        self._require_start()

    def _require_hidden_apart(self) -> None:
        """So that `visible` says all that the claim is about."""
        if not isinstance(self.hidden, Integral) or not 0 <= self.hidden < self.dim:
            raise InputError(f"hidden is {self.hidden!r}: leave it to Problem")
        visible, first = self.visible_dim, self.initial[0].corners
        bounded = any(np.isfinite(box.corners[:, visible:]).any() for box in (*self.obstacles, *self.goal.sets))
        if bounded or any((box.corners != first)[:, visible:].any() for box in self.initial):
            raise InputError("a set depends on a hidden state: state the sets in your own states")

    def _require_start(self) -> None:
        if not isinstance(self.start, str) or self.start not in STARTS:
            raise InputError(f"start is {self.start!r}: give {' or '.join(STARTS)}")
        if self.start == "uniform":
            levels = np.array([np.where(box.low == box.high, box.low, np.inf) for box in self.initial])
            if (differing := (levels != levels[0]).any(axis=0)).any():
                raise InputError(
                    f"start is uniform, but on axis {differing.argmax() + 1} a box of initial has no width and another "
                    "differs, so they have no common measure: give each some width, or the same single value"
                )

    def with_hidden(self, initial: Box, safe: Box) -> Specification:
        """With hidden states, which start in ``initial`` and cannot leave ``safe``."""
        free = everywhere(safe.dim)
        obstacles, target, final = (
            [box.times(free) for box in sets] for sets in (self.obstacles, self.target, self.final)
        )
        starts = [box.times(initial) for box in self.initial]
        return Specification(
            self.safe.times(safe), starts, obstacles, self.horizon, target, final, self.start, safe.dim
        )

    @property
    def visible(self) -> Specification:
        """The same property in the user's own states, without the hidden ones."""
        if not self.hidden:
            return self
        dim, names = self.visible_dim, ("initial", "obstacles", "target", "final")
        sets = {name: tuple(box.leading(dim) for box in getattr(self, name)) for name in names}
        return replace(self, safe=self.safe.leading(dim), hidden=0, **sets)  # type: ignore[arg-type]

    @property
    def unfenced(self) -> Specification:
        """The same claim about the user's states, without the faces that only tell a grid where hidden states lie."""
        if not self.hidden:
            return self
        return replace(self, safe=self.safe.leading(self.visible_dim).times(everywhere(self.hidden)))

    @property
    def visible_dim(self) -> int:
        return self.dim - self.hidden

    @property
    def dim(self) -> int:
        return self.safe.dim

    @property
    def goal(self) -> Goal:
        return Target(self.target) if self.target else Final(self.final) if self.final else Goal()

    @property
    def forever(self) -> bool:
        return self.horizon == FOREVER

    @property
    def steps(self) -> int:
        """The horizon, for code that has ruled out `FOREVER`."""
        if self.horizon == FOREVER:
            raise TypeError("an unbounded horizon has no number of steps")
        return self.horizon

    @property
    def has_constraints(self) -> bool:
        return any(box.constraints for box in (self.safe, *self.initial, *self.obstacles, *self.goal.sets))

    def is_safe(self, points: Floats) -> Bools:
        """False for NaN, too, and where an obstacle's constraints are undefined."""
        safe = self.safe.contains(points)
        for obstacle in self.obstacles:
            inside = obstacle.faces.contains(points)
            if obstacle.constraints is not None:
                inside = inside & ~obstacle.constraints.are_broken(points)
            safe = safe & ~inside
        return np.asarray(safe)

    def is_running(self, points: Floats) -> Bools:
        """Whether a run goes on from each point: it is safe, and has not arrived."""
        return self.is_safe(points) & ~self.goal.arrived(points)

    def unsafe_start(self) -> tuple[str, Floats] | None:
        """A reason and an initial point that is unsafe before any step.

        For boxes the answer is exact. With constraints, None only says that no such point was found, so an engine
        must not rely on it.
        """
        return self._unsafe_start

    @cached_property
    def _unsafe_start(self) -> tuple[str, Floats] | None:
        """Each set is asked once, about the points of all initial boxes, since there may be thousands of both."""
        order = np.argsort([box.constraints is not None for box in self.obstacles], kind="stable")
        corners, is_met = stack_boxes(self.obstacles, self.dim)[order], np.zeros(len(order), dtype=bool)
        lows, highs = np.ascontiguousarray(corners.transpose(1, 2, 0))
        samples = min(_SAMPLES, _ALL_SAMPLES // len(self.initial)) if self.has_constraints else 0
        shares, found = np.random.default_rng(0).uniform(-0.25, 1.25, (samples, self.dim)), []
        for box in self.initial:
            met = np.flatnonzero(((lows <= box.high[:, None]) & (highs >= box.low[:, None])).all(axis=0))
            is_met[order[met]] = True
            outermost = np.where(box.low < self.safe.low, box.low, box.high)
            tried = np.vstack([outermost, corners[met[: 1 + samples], 0], box.low + shares * (box.high - box.low)])
            tried = tried.clip(box.low, box.high)
            found.append(tried[box.contains(tried)])
        points = np.vstack(found)
        if (outside := ~self.safe.contains(points)).any():
            return "the initial set leaves the safe set", points[outside.argmax()]
        for number in np.flatnonzero(is_met).tolist():
            if (inside := self.obstacles[number].contains(points)).any():
                return f"the initial set meets obstacle {number + 1}", points[inside.argmax()]
        return None

    def to_arrays(self) -> Arrays:
        arrays = {"horizon": np.array(STORED_FOREVER if self.forever else self.horizon, dtype=np.int64)}
        unions = {"safe": (self.safe,), "initial": self.initial, "obstacles": self.obstacles}
        for name, boxes in (unions | ({self.goal.key: self.goal.sets} if self.goal.key else {})).items():
            arrays |= union_to_arrays(name, boxes, self.dim)
        counts = {"start": STARTS.index(self.start), "hidden": self.hidden}
        arrays |= {name: np.array(count, dtype=np.int64) for name, count in counts.items() if count}
        return arrays | {"safe": self.safe.corners}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Specification:
        [safe] = union_from_arrays("safe", {**arrays, "safe": arrays["safe"][None]})
        initial, obstacles, target, final = (
            union_from_arrays(name, arrays) for name in ("initial", "obstacles", "target", "final")
        )
        steps, start, hidden = (
            int(arrays[name].item()) if name in arrays else 0 for name in ("horizon", "start", "hidden")
        )
        horizon: Horizon = FOREVER if steps == STORED_FOREVER else steps
        return cls(safe, initial, obstacles, horizon, target, final, STARTS[start], hidden)
