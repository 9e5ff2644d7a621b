"""Follows the tubes of several pieces through time together, and adds up what they risk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.tube import DRAWN, LEAF

from .cutting import Cut, cut
from .fitting import fit
from .hazards import Hazards, Position
from .sensitivities import Sensitivities
from .sources import Sources, sources_for
from .spread import Spread, born_each_step, moved, take, with_disturbances

_EXPECTED = 200  # steps over which the escape probability is shared out, if the horizon is forever
_ARRIVED = 1e-3  # of the risk so far: a tube that misses the target by less ends there
_WIDEST = 1e40
_PAD = 1 + 1e-6  # on a risk; covers rounding, and keeps the checker's numbers below ours
BY_STEP = ("frames", "slopes", "rows", "residuals", "tree_sizes", "trees", "normals")


class Attempt(NamedTuple):
    """``escape`` is the probability to spend on the noise leaving its bounds, and ``cells`` those for each section."""

    box: Floats
    escape: float
    averaged: bool
    cells: int


@dataclass(frozen=True)
class Course:
    """What all tubes of a problem share."""

    dynamics: Dynamics
    noise: Noise
    spec: Specification
    method: str
    steps: int
    """After which a tube is given up."""

    @property
    def domain(self) -> Floats:
        """A step from an unsafe state is of no account."""
        return np.hstack([self.spec.safe.corners, np.tile([[-np.inf], [np.inf]], len(self.dynamics.disturbances))])

    def sources(self, attempt: Attempt) -> Sources:
        charged = _EXPECTED if self.spec.forever else self.spec.steps + self.spec.has_constraints
        return sources_for(self.noise, attempt.escape / charged, attempt.averaged)


def trace(course: Course, attempts: Sequence[Attempt], curved: bool | None, execution: Execution) -> list[Arrays]:
    """A tube for each attempt: the barrier's arrays, its ``curve`` of risks by time, and its ``sensitivities``.

    With ``curved`` None the residuals are only sampled. That proves nothing, and shows what could be proved.
    """
    with np.errstate(all="ignore"):
        tracer = _Tracer(course, attempts, curved, execution)
        for step in range(course.steps):
            if not tracer.alive.size:
                break
            execution.check_time()
            tracer.step(step)
        return tracer.tubes()


class _Tracer:
    def __init__(self, course: Course, attempts: Sequence[Attempt], curved: bool | None, execution: Execution) -> None:
        self._course, self._curved, self._execution = course, curved, execution
        self._hazards, self._domain = Hazards(course.spec), course.domain
        self._bounds = ResidualBounds(course.dynamics.modes, self._domain, course.method, bool(curved))
        self._budgets = np.array([attempt.cells for attempt in attempts])
        self._all = Sources(*map(np.array, zip(*map(course.sources, attempts), strict=True)))  # type: ignore[arg-type]
        boxes, count = np.array([attempt.box for attempt in attempts]), len(attempts)
        self._spread, self._ends, self._sensitivities = Spread.of_boxes(boxes), boxes, Sensitivities.initial(boxes)
        self._kept: list[dict[str, list[Any]]] = [{name: [] for name in (*BY_STEP, "curve", "hulls")} for _ in attempts]
        self._risk, self._best, self._gains = (
            np.zeros(count),
            np.ones(count),
            np.zeros(self._sensitivities.section.shape),
        )
        self._boxes, self.alive = boxes, np.arange(count)
        self._account(0, None, None)

    @property
    def _position(self) -> Position:
        return Position(self._spread, self._ends, take(self._all, self.alive))

    def step(self, step: int) -> None:
        noise, before = self._course.noise, self._position
        sources, first = before.sources, len(noise.disturbances)
        radius = np.asarray(sources.radius)
        inputs = with_disturbances(self._spread, sources, first)
        added = noise.matrix * (sources.reach + sources.std * radius[:, None])[:, None, first:]
        shape, cells = added @ added.transpose(0, 2, 1), int(self._budgets.min())
        fitted = fit(
            self._course.dynamics, inputs, radius, shape, self._domain, cells, self._bounds if self._curved else None
        )
        if self._curved is None:
            found = Cut(fitted.sampled, [np.full(1, LEAF, np.int8)] * len(radius), np.zeros(len(radius), dtype=bool))
        else:
            found = cut(self._bounds, fitted, self._budgets[self.alive], self._execution)
        sections = fitted.sections
        self._spread = moved(inputs, sections.slopes, sections.rows, found.residuals, noise, sources, step)
        self._ends = self._spread.ends(0.0)
        self._sensitivities = self._sensitivities.after(
            fitted, found, born_each_step(noise), self._spread.generators.shape[2]
        )

        sound = np.asarray((np.abs(self._spread.ends(1.0)) < _WIDEST).all(axis=(1, 2)))
        self._gains[self.alive[~sound]] += self._sensitivities.section[~sound]
        for row in np.flatnonzero(sound):
            tree, by_step = found.trees[row], (sections.frame, sections.slopes, sections.rows, found.residuals)
            for name, value in zip(BY_STEP[:-1], (*(part[row] for part in by_step), tree.size, tree), strict=True):
                self._kept[self.alive[row]][name].append(value)
        self._risk[self.alive] += sources.outside + sources.lost
        if self._keep(sound):
            earlier = Position(take(before.spread, sound), before.ends[sound], take(sources, sound))
            self._account(step + 1, earlier, sections.slopes[sound])

    def _account(self, time: int, before: Position | None, slopes: Floats | None) -> None:
        now, alive, spec = self._position, self.alive, self._course.spec
        unsafe, normals = self._hazards.unsafe(now, before, slopes)
        unsafe, missed = np.fmin(unsafe, 1), np.fmin(self._hazards.missed(now), 1)
        self._risk[alive] += unsafe
        risk = self._risk[alive]
        total = np.fmin((risk + missed + self._hazards.needs_ellipsoid * now.sources.outside) * _PAD, 1.0)
        going = (risk < 1) & (time < self._course.steps)
        if spec.target:
            total = self._best[alive] = np.minimum(self._best[alive], total)
            going &= (risk < total) & (missed > _ARRIVED * risk)
        self._gains[alive] += (unsafe + ~going * np.minimum(missed, total))[:, None] * self._sensitivities.section
        hulls = self._spread.ends(np.minimum(now.sources.radius, DRAWN)[:, None] + 1e-6)
        hulls += 1e-6 * (hulls - hulls[:, ::-1]) + [[-1e-12], [1e-12]] * np.abs(hulls).max(axis=(1, 2), keepdims=True)
        for piece, value, hull, normal in zip(alive, total, hulls, normals, strict=True):
            self._kept[piece]["normals"] += [normal] * (time > 0)
            self._kept[piece]["curve"].append(value)
            self._kept[piece]["hulls"].append(hull)
        self._keep(going)

    def _keep(self, which: np.ndarray) -> bool:
        if not which.all():
            self._spread, self._sensitivities = take(self._spread, which), take(self._sensitivities, which)
            self._ends, self.alive = self._ends[which], self.alive[which]
        return bool(self.alive.size)

    def tubes(self) -> list[Arrays]:
        tubes: list[Arrays] = []
        for piece, kept in enumerate(self._kept):
            sources, trees = take(self._all, piece), np.concatenate([np.zeros(0, np.int8), *kept.pop("trees")])
            summary = {
                "boxes": self._boxes[piece],
                "radii": sources.radius,
                "cuts": sources.cut,
                "averaged": int(not sources.exact),
                "curved": int(bool(self._curved)),
                "steps": len(kept["frames"]),
                "sensitivities": np.nan_to_num(self._gains[piece]),
                "trees": trees,
            }
            tubes.append({name: np.asarray(value) for name, value in (kept | summary).items()})
        return tubes
