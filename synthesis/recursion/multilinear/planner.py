"""Choose lattices and windows. Any choice is sound; a good one is tight.

Spacings are the safe set's width, or 1, over a power of two. So a finer lattice has all the nodes of a coarser one,
regions of stage 1 carry over, and neither hangs on the noise.
"""

from __future__ import annotations

import math

import numpy as np

from nnsbf.bounds.inclusion.moves import Add, Draw, Move
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.properties.sets import stack_boxes
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.multilinear import NodeBarrier, Windows, interpolated

from .cloud import LONGEST, Cloud, is_brief
from .ellipsoids import Ellipsoid
from .work import JOINED, is_joined

FIRST_NODES = 4096
_PAD_SHARE, _PAD_CELLS = 0.04, 2  # around the paths' range, on each side
_BLURRING = 8  # steps over which interpolation spreads the paths, before the dynamics take that over
_FEWEST_ON_AXIS = 8
_SPARSE_STATES = 3  # with fewer, paths fill too much of a window for it to be worth giving up the rest
_FEWEST_PATHS = 200  # that show the shape of what is visited
_LAYERS = 6  # at which a barrier's bends are sampled: more of the last steps', which are the sharpest
_FAINT = 100  # times the negligible risk: the barrier's shape below that counts for less
_LEAST_SHARE = 0.01  # of the errors, for an axis on which the sample shows none
_SAMPLE = 2000  # points for slopes and curvatures
_FINEST = 2.0**-20  # of a coordinate's size: finer cells would be lost in the margins for rounding
_MOST_ON_AXIS = 1 << 14
_MOST_WEIGHTS = 2.0**19
"""Cells on an axis, times those in its noise's spread, from which on it is not halved. The matrices that smooth it grow
with that product, to about 400 MB after the last halving, and by then the cells are far finer than the noise."""


class Planner:
    def __init__(self, moves: tuple[Move, ...], spec: Specification, cloud: Cloud, negligible: float) -> None:
        self.moves, self.spec, self.cloud, self._negligible = moves, spec, cloud, negligible
        self._rng = np.random.default_rng(0)
        self._ranges = [cloud.ranges(boundary) for boundary in range(len(moves) + 1)]
        corners = stack_boxes(spec.initial, spec.dim)
        self._initial = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])
        states = np.concatenate([self._initial[None], self._ranges[-1]]).clip(spec.safe.low, spec.safe.high)
        states[1:-1] = _hull(np.stack([states[1:-1], self._ranges[0][1:]]))
        self._ranges[0] = states
        if not is_brief(spec):
            self._ranges = [_hull(own)[None] for own in self._ranges]
        self._drawn, waiting = list[tuple[int, int]](), 0  # each drawn axis: the map that takes it in, and its place
        for number, move in enumerate(moves):
            if isinstance(move, Map):
                self._drawn += [(number, axis) for axis in range(move.inputs - waiting, move.inputs)]
            waiting = 0 if isinstance(move, Map) else waiting + isinstance(move, Draw)
        self._gains = {n: self._slopes(n, move) for n, move in enumerate(moves) if n and isinstance(move, Map)}
        self._copies = {number: self._unchanged(number) for number in self._gains}

    def _unchanged(self, number: int) -> list[tuple[int, int]]:
        """The axes on which the map before this one gives a state as it is, each with that state."""
        after = max((n + 1 for n, move in enumerate(self.moves[:number]) if isinstance(move, Map)), default=0)
        states, images = self.cloud.paths[0][0], self.cloud.paths[after][0]
        same = (images[:, :, None] == states[:, None, :])[np.isfinite(states).all(axis=1)]
        return [(axis, state) for axis, state in np.argwhere(same.all(axis=0)).tolist()] if len(same) else []

    def _sample(self, boundary: int, time: int | None = None) -> Floats:
        points = self.cloud.points(boundary, time)
        return points[self._rng.integers(len(points), size=_SAMPLE)] if len(points) else points

    def _slopes(self, number: int, function: Map) -> Floats:
        """``[y, x]``: typical sizes of the map's derivatives, by a quantile that neither jumps nor clipping upset."""
        points, steps = self._sample(number), 1e-3 * self._widths(number)
        with np.errstate(all="ignore"):
            changes = np.stack([function(points + step) - function(points) for step in np.diag(steps)], axis=2)
        return np.asarray(
            np.quantile(np.abs(np.nan_to_num(changes)), 0.75, axis=0) / steps if len(points) else changes.sum(0)
        )

    def _widths(self, boundary: int) -> Floats:
        """Of a typical window."""
        ranges = self._ranges[boundary]
        widths = np.quantile(ranges[:, 1] - ranges[:, 0], 0.75, axis=0)
        sizes = np.abs(ranges).max(axis=(0, 1))
        return np.asarray(
            np.where(widths > 0, np.maximum(widths, 64 * _FINEST * sizes), np.where(sizes > 0, sizes, 1.0) / 64)
        )

    def first_lattice(self, given: tuple[int, ...] | None = None) -> Lattice:
        """With the ``given`` cells on the safe set, if any."""
        low, high = self.spec.safe.low, self.spec.safe.high
        if given is not None:
            return Lattice(low, high, np.array(given, dtype=np.float64))
        anchor = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        other = np.where(np.isfinite(high - low), high, anchor + 2.0 ** np.ceil(np.log2(np.abs(anchor) + 1)))
        cells = max(
            FIRST_NODES ** (1 / max(move.inputs for move in self.moves if isinstance(move, Map))), _FEWEST_ON_AXIS
        )
        counts = _power_of_two((other - anchor) * cells / self._widths(0))
        return Lattice(anchor, other, np.where(np.isfinite(high - low), np.maximum(counts, 1.0), counts))

    def lattices(self, states: Lattice, drawn: Floats | None = None) -> tuple[Lattice, ...]:
        """Backward from the states: a map's input gets the cells that it takes to about one cell of its output.

        ``drawn`` has the counts of the axes that draws add, once they are known.
        """
        lattices = [states]
        for number in reversed(range(len(self.moves))):
            move, after = self.moves[number], lattices[0]
            if isinstance(move, Add):
                lattices.insert(0, after)
            elif isinstance(move, Draw):
                lattices.insert(0, Lattice(after.low[:-1], after.high[:-1], after.counts[:-1]))
            else:
                lattices.insert(0, self._input_lattice(number, after, states, drawn) if number else states)
        return tuple(lattices[:-1])

    def _input_lattice(self, number: int, after: Lattice, states: Lattice, drawn: Floats | None) -> Lattice:
        widths = self._widths(number)
        counts = (self._gains[number] / after.spacing[:, None]).max(axis=0)
        wanted = np.clip(counts, _FEWEST_ON_AXIS / widths, _MOST_ON_AXIS / widths)
        low, high, counts = np.zeros(widths.size), np.ones(widths.size), _power_of_two(wanted)
        for axis, state in self._copies[number]:  # nodes that go to nodes cost no interpolation
            low[axis], high[axis] = states.low[state], states.high[state]
            counts[axis] = states.counts[state] * _power_of_two(wanted[axis] * states.spacing[state])
        for place, (owner, axis) in enumerate(self._drawn):
            if owner == number and drawn is not None:
                counts[axis] = drawn[place]
        if not any(isinstance(other, Map) for other in self.moves[:number]):
            low[: states.dim], high[: states.dim], counts[: states.dim] = states.low, states.high, states.counts
        return Lattice(low, high, counts)

    def windows(self, lattices: tuple[Lattice, ...], widening: float, whole: bool = False) -> tuple[Windows, ...]:
        """Last step first. With ``whole``, the states' window is the safe set, at every step."""
        states, spec, brief = lattices[0], self.spec, is_brief(self.spec) and not whole
        inside = np.array(
            [[states.position(x, face) for face in spec.safe.corners[:, x]] for x in range(spec.dim)], float
        ).T
        ranges = self._ranges if brief else [_hull(own)[None] for own in self._ranges]
        maps = sum(isinstance(move, Map) for move in self.moves)

        def around(boundary: int, time: int) -> Ints:
            box = ranges[boundary][min(time, len(ranges[boundary]) - 1)]
            if brief and not (boundary or time):
                return _around(states, box, 1.0, None)
            return _around(lattices[boundary], box, widening, maps * min(time + 1 if brief else math.inf, _BLURRING))

        plans = []
        for time in reversed(range(spec.steps if brief else 1)):
            first, last = (_wide(inside if whole else around(0, at), inside) for at in (time, time + 1))
            windows = [last]
            for number in reversed(range(len(self.moves))):
                window = around(number, time)
                if brief and not time and isinstance(self.moves[number], Add):
                    # Cells overhang the initial set, and a steep map takes them far from the paths. If one image
                    # left this window, the bound would be 1.
                    box = self._reached(number, states.points(first))
                    reached = _around(lattices[number], box, widening, maps)
                    window = _hull(np.array([window, reached.clip(*windows[0])]))
                windows.insert(0, self._window(number, lattices[number], window, windows[0], first))
            plans.append(tuple(windows))
        return tuple(plans)

    def visited(self, states: Lattice, steps: int, widening: float) -> tuple[Ellipsoid | None, ...]:
        """For steps with windows of their own, the last first; or none."""
        if steps == 1 or states.dim < _SPARSE_STATES or not isinstance(self.moves[0], Map):
            return ()
        maps, ellipsoids = sum(isinstance(move, Map) for move in self.moves), list[Ellipsoid | None]()
        for time in reversed(range(steps)):
            positions = (self.cloud.points(0, time) - states.low) / states.spacing
            blur, known = 4 * maps * min(time + 1, _BLURRING), time and len(positions) >= _FEWEST_PATHS
            ellipsoids.append(Ellipsoid.around(positions, blur, _PAD_CELLS, widening) if known else None)
        return tuple(ellipsoids)

    def _window(self, number: int, lattice: Lattice, window: Ints, later: Ints, first: Ints) -> Ints:
        """The window before a move, from the one around the paths there, and the window after it."""
        move = self.moves[number]
        if isinstance(move, Draw):
            return later[:, :-1]
        if isinstance(move, Add):
            return np.where(np.arange(lattice.dim) == move.axis, window, later)
        axis = lattice.dim
        for earlier in reversed(self.moves[:number]):
            if isinstance(earlier, Map):
                return window
            if isinstance(earlier, Draw):
                axis -= 1
                steps = LONGEST if self.spec.forever else self.spec.steps  # each loses the mass past the window
                reach = np.array(earlier.law.reach(self._negligible / 10 / steps)) * lattice.counts[axis]
                window[:, axis] = np.floor(reach[0] - 0.01), np.ceil(reach[1] + 0.01)
        window[:, :axis] = first
        return window

    def span(self, number: int, windows: tuple[Windows, ...]) -> Ints:
        return _hull(np.array([own[number] for own in windows]))

    def errors(self, barrier: NodeBarrier) -> Floats:
        """For each state, then each drawn axis, what its spacing costs: the barrier's bends along the paths."""
        states, count = barrier.lattices[0], len(barrier.layers)
        errors = np.zeros(states.dim + len(self._drawn))
        for layer in np.unique(np.geomspace(1, count, _LAYERS).round().astype(int) - 1).tolist():
            time = None if len(barrier.windows) == 1 else max(self.spec.steps - layer - 2, 0)
            centres = self._sample(len(self.moves), time)
            lines = [centres + np.multiply.outer([-1, 0, 1], step)[:, None] for step in np.diag(states.spacing)]
            for number, axis in self._drawn:
                points, step = self._sample(number, time), np.diag(barrier.lattices[number].spacing)[axis]
                lines.append(np.array([self._onward(number, points + sign * step) for sign in (-1, 0, 1)]))
            ends = states.points(barrier.windows_of(layer)[0])
            for place, line in enumerate(lines):
                line = line[:, ((line >= ends[0]) & (line <= ends[1])).all(axis=(0, 2))]
                values = interpolated(states, barrier.windows_of(layer)[0], barrier.layers[layer], line).clip(max=1)
                bends = np.abs(values[0] - 2 * values[1] + values[2])
                errors[place] += (bends / np.sqrt(values.max(axis=0) + _FAINT * self._negligible)).sum()
        return errors

    def _reached(self, boundary: int, box: Floats) -> Floats:
        """About the range of a box of states before that move, with no noise. Half of the coordinates are on faces."""
        shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_SAMPLE // 8, box.shape[1])).clip(0, 1)
        with np.errstate(all="ignore"):
            images = np.nan_to_num(self._onward(0, box[0] + shares * (box[1] - box[0]), boundary))
        return np.array([images.min(axis=0), images.max(axis=0)])

    def _onward(self, number: int, points: Floats, stop: int | None = None) -> Floats:
        """Through the remaining maps, or those before ``stop``, with no more noise."""
        for move in self.moves[number:stop]:
            if not isinstance(move, Add):
                points = move(points) if isinstance(move, Map) else np.c_[points, np.full(len(points), move.law.centre)]
        return points

    def finer(
        self, lattices: tuple[Lattice, ...], errors: Floats, doubt: float, halvings: int
    ) -> tuple[Lattice, ...] | None:
        """With the costliest axes halved, or None. With a ``doubt`` of 1, they are those with the fewest cells."""
        states, axes = lattices[0], [*((0, axis) for axis in range(lattices[0].dim)), *self._drawn]
        spacing = np.array([lattices[number].spacing[axis] for number, axis in axes])
        cells = np.array([self._widths(number)[axis] for number, axis in axes]) / spacing
        sizes = np.array([np.abs(self._ranges[number][..., axis]).max() for number, axis in axes])
        shares, even = errors / max(errors.sum(), 1e-300) + _LEAST_SHARE, cells**-2 / (cells**-2).sum()
        joined = [is_joined(self.moves, number) and axis == lattices[number].dim - 1 for number, axis in axes]
        shares = shares ** (1 - doubt) * even**doubt / np.where(joined, JOINED, 1.0)
        factors, spreads = np.ones(len(axes)), np.zeros(len(axes))
        for move in reversed(self.moves):
            if not isinstance(move, Add):
                break
            if move.law.random:
                spreads[move.axis] = max(spreads[move.axis], abs(move.scale) * move.law.spread)
        most = np.minimum(_MOST_ON_AXIS, np.sqrt(_MOST_WEIGHTS * cells * spacing / np.maximum(spreads, 1e-300)))
        for _ in range(halvings):
            if (open_ := (cells * factors < most) & (spacing / factors > _FINEST * sizes)).any():
                factors[np.argmax(np.where(open_, shares / factors**2, -1))] *= 2
        counts = np.array([lattices[number].counts[axis] for number, axis in axes]) * factors
        finer = self.lattices(Lattice(states.low, states.high, counts[: states.dim]), counts[states.dim :])
        return finer if factors.max() > 1 else None


def _power_of_two(values: Floats) -> Floats:
    return np.asarray(2.0 ** np.round(np.log2(values)))


def _hull(boxes: np.ndarray) -> np.ndarray:
    """``[box, …, dir, x] → […, dir, x]``."""
    return np.stack([boxes[..., 0, :].min(axis=0), boxes[..., 1, :].max(axis=0)], axis=-2)


def _around(lattice: Lattice, box: Floats, widening: float, blurs: float | None) -> Ints:
    """Each of ``blurs`` interpolations spreads the paths by half a cell, and a window holds four times their spread."""
    low, high = ((box - lattice.low) / lattice.spacing).clip(-(2.0**40), 2.0**40)
    half = (high - low) / 2
    pad = (
        1e-3 if blurs is None else widening * (np.sqrt(half**2 + 4 * blurs) + 2 * _PAD_SHARE * half + _PAD_CELLS) - half
    )
    return np.array([np.floor(low - pad), np.ceil(high + pad)], dtype=np.int64)


def _wide(window: np.ndarray, inside: Floats) -> Ints:
    """The window within the safe faces, with at least one cell."""
    low = np.clip(window[0], inside[0], inside[1] - 1)
    return np.array([low, np.clip(window[1], low + 1, inside[1])], dtype=np.int64)
