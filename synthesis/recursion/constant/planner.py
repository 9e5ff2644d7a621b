"""Choose a window and uneven cells for each step. Any choice is sound; a good one is tight.

With a cost ``w(x) · h(x)`` for cells of width h on an axis, a given number of cells does best with
``h ∝ 1 / √w``, and then costs ``(∫ √w)² / cells``. The axes and the steps share the cells so as to balance those
costs. w comes from the `Guide`s of the last few barriers, over a floor from plain paths with extra noise.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.partition.grids import Grid
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.noise.gaussian import GaussianAxes
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.constant import GridBarrier
from nnsbf.synthesis.simulation.estimates import initial_points, sample_paths

from .guide import Guide, follow
from .splitting import Demand

# The paths:
_STATES = 200_000  # in one guide, which keeps its time below that of a small level
_FEWEST_PATHS, _MOST_PATHS = 32, 2048  # fewer make no histogram, and more do not improve one of `_BINS`
_PLAIN_PER_GUIDED = 2  # half of the plain paths have extra noise, and each half is as large as a guide
_SAMPLED_TAIL = 4  # the rarest draws among n paths have a probability of about this over n
_MEMORY = (1.0, 0.8, 0.6, 0.4)  # the guides' weights, newest first: older ones keep the grids from oscillating
_FLOOR = 0.1  # the plain paths' weight, beside the guides': what no guide visits still gets some cells
_HIDING = 16.0  # in units of the noise: over this spread, the guides can miss an axis's use, so its floor is the mean
_LEAST_SLOPE = 0.1  # of log B over the paths' spread, so that the floor is positive before there is a guide
# The points at which stage 1 is refined:
_CELLS_PER_POINT, _MOST_COPIES = 16, 4  # finer grids need more points to visit each region, up to a bound on time
_NEARBY = 2  # in units of the noise: how far the copies are scattered, to reach regions beside the paths
_START_CELLS = 4  # a later grid has this many times the cells that the initial set counts as having, on each axis
# The profile of an axis:
_BINS = 128  # finer than the cells' density changes, and coarse enough for the paths to fill
_BLUR, _WIDE_BLUR = 2, 10  # in bins: the first removes sampling noise, and the second covers a shift of the paths
_WIDE_SHARE, _EVEN_SHARE = 0.1, 0.01  # so cells are at most about 3 times wider beside paths, and 10 times far away
_MARGIN = 0.1  # of a window's width, on each side, for what the paths have missed
_LEAST_WIDTH = 1e-10  # of a window, beside its coordinates, so that its edges differ in float64
_FINEST = 1 / 1000  # of the noise's scale: finer cells gain nothing
_MOST_CELLS = 1 << 14  # on one axis, as smoothing it costs up to the square
# The sharing of cells:
_PHASES = 24  # a longer horizon shares each grid among several steps, which bounds the time of planning
_LEAST_SHARE, _MOST_SHARE = 0.25, 2.0  # of the mean cells, for one step: costs are rough, and memory follows the most
_MOST_SIDES = 2  # times an axis's mean count of cells: more sides of boxes would crowd out the planned edges
_LOG_SCALES, _BISECTIONS = (-10.0, 30.0), 12  # of cells for each unit of cost: any in use, found to 1%


@dataclass(frozen=True, eq=False)
class _Axis:
    """``shares`` rises from 0 to 1 over ``bins``, as the count of cells should."""

    bins: Floats
    shares: Floats
    cost: float
    most: int

    def edges(self, count: float, required: Floats) -> Floats:
        """About ``count`` cells, with the required edges among theirs."""
        fixed = np.union1d(self.bins[[0, -1]], required[(required > self.bins[0]) & (required < self.bins[-1])])
        marks = np.interp(fixed, self.bins, self.shares)
        counts = np.maximum(np.round(np.diff(marks) * min(count, self.most)), 1).astype(np.int64)
        positions = np.append(0, np.cumsum(counts))
        edges = np.interp(np.interp(np.arange(positions[-1] + 1), positions, marks), self.shares, self.bins)
        edges[positions] = fixed
        return np.unique(edges)


class Planner:
    def __init__(self, system: System, spec: Specification, negligible: float) -> None:
        """Windows are meant to lose no more than the risk ``negligible``."""
        self._system, self._spec, self._rng = system, spec, np.random.default_rng(0)
        self._noise = GaussianAxes.of(system.noise)
        self._count = int(np.clip(_STATES // spec.steps, _FEWEST_PATHS, _MOST_PATHS))
        count = _PLAIN_PER_GUIDED * self._count
        wanted, sampled = negligible / (spec.dim * spec.steps), _SAMPLED_TAIL / count
        reach = self._noise.radius(wanted)[0] / self._noise.radius(sampled)[0]
        spread = np.where(np.arange(count) % 4 < 2, 1.0, max(reach, 1.0))[:, None]
        self._plain = sample_paths(system, spec, initial_points(spec, count, self._rng), self._rng, spread)
        self._guides: deque[Guide] = deque(maxlen=len(_MEMORY))
        times = np.arange(spec.steps + 1)
        self._phases = np.split(times, np.unique(np.geomspace(1, spec.steps, _PHASES + 1)[:-1].round().astype(int)))
        if spec.steps <= _PHASES:
            self._phases = np.split(times, times[1:])
        self._axes = self._profiles()

    def learn(self, barrier: GridBarrier, inclusion: Inclusion) -> None:
        self._guides.appendleft(follow(barrier, inclusion, self._system, self._count, self._rng))
        self._axes = self._profiles()

    def demand(self, cells: float) -> Demand:
        """Where paths take their steps from, and how wide grids of this size would be there."""
        paths = np.concatenate([self._plain, *(guide.paths for guide in self._guides)], axis=1)
        grids, points, widths = self.grids(cells), [], []
        copies = int(np.clip(cells * self._spec.dim / paths[..., 0].size / _CELLS_PER_POINT, 1, _MOST_COPIES))
        for time, states in enumerate(paths[:-1]):
            if time:  # a wide region matters if the noise can reach it at all
                nearby = np.tile(states, (copies, 1)) + _NEARBY * self._noise.sample(self._rng, copies * len(states))
                states = np.concatenate([states, nearby[grids[time].box.contains(nearby)]])
            points.append(states[self._spec.is_safe(states)])
            widths.append(grids[time].widths_at(points[-1]))
        # The initial set's cells are far finer than the others, and its regions' edges become theirs too.
        first, usual = grids[0].box, np.mean([grid.shape for grid in grids[1:]], axis=0)
        allowed = np.maximum(widths[0], _START_CELLS * (first.high - first.low) / usual)
        widths[0] = np.minimum(allowed, grids[1].widths_at(points[0]))
        return Demand(np.concatenate(points), np.concatenate(widths), self._noise.std)

    def grids(self, cells: float, regions: Grid | None = None) -> list[Grid]:
        """A grid for each time, of ``cells`` cells on average, or more to have the edges of the ``regions``."""
        dim = self._spec.dim
        costs = np.array([[axis.cost for axis in axes] for axes in self._axes])
        typical = np.exp(np.log(costs).mean(axis=1)) ** (dim / (dim + 1))
        shares = typical / np.average(typical, weights=[len(times) for times in self._phases])
        grids: list[Grid] = []
        for times, axes, share in zip(self._phases, self._axes, shares.clip(_LEAST_SHARE, _MOST_SHARE), strict=True):
            grids += [self._grid(axes, cells * share, regions, bool(times[0]))] * len(times)
        return grids

    def _grid(self, axes: list[_Axis], cells: float, regions: Grid | None, later: bool) -> Grid:
        spec = self._spec
        sides = np.array([box.corners for box in (spec.obstacles if later else spec.initial)]).reshape(-1, spec.dim)
        required = []
        for d in range(spec.dim):
            own = np.unique(sides[:, d])
            own = own[(own > axes[d].bins[0]) & (own < axes[d].bins[-1])]
            required.append(own if own.size <= _MOST_SIDES * cells ** (1 / spec.dim) else own[:0])

        def edges(scale: float) -> list[Floats]:
            return [axis.edges(math.exp(scale) * axis.cost, fixed) for axis, fixed in zip(axes, required, strict=True)]

        small, large = _LOG_SCALES
        for _ in range(_BISECTIONS):
            middle = (small + large) / 2
            too_many = math.prod(axis.size - 1 for axis in edges(middle)) > cells
            small, large = (small, middle) if too_many else (middle, large)
        if regions is not None:
            required = [np.union1d(own, cuts) for own, cuts in zip(required, regions.edges, strict=True)]
        return Grid(tuple(edges(small)))

    def _profiles(self) -> list[list[_Axis]]:
        """For each phase and axis."""
        profiles: list[list[_Axis]] = []
        for times in self._phases:
            profiles.append(self._profile(times) or profiles[-1])
        return profiles

    def _profile(self, times: Ints) -> list[_Axis]:
        """Empty if no path lives that long."""
        spec, std = self._spec, self._noise.std
        plain = self._plain[times].reshape(-1, spec.dim)
        points = np.concatenate([plain, *(guide.paths[times].reshape(-1, spec.dim) for guide in self._guides)])
        weights = [np.zeros(plain.shape)]
        for guide, memory in zip(self._guides, _MEMORY, strict=False):
            slopes = guide.slopes[np.minimum(times, spec.steps - 1)].reshape(-1, spec.dim)
            weights.append(slopes * memory / len(slopes))
        known = np.isfinite(points).all(axis=1)
        if not known.any():
            return []
        is_plain = (np.arange(len(points)) < len(plain))[known]
        points, guided = np.clip(points[known], spec.safe.low, spec.safe.high), np.concatenate(weights)[known]
        low, high = self._window(points, bool(times[0]))
        scale = np.maximum(points.std(axis=0), std)
        own, shared = guided.sum(axis=0) * scale, np.minimum(scale / std / _HIDING, 1.0)
        floor = _FLOOR * (_LEAST_SLOPE + (1 - shared) * own + shared * own.mean()) / scale / len(plain)
        axes = []
        for d in range(spec.dim):
            bins = np.linspace(low[d], high[d], _BINS + 1)
            mass = np.histogram(points[:, d], bins, weights=guided[:, d] + floor[d] * is_plain)[0] + floor[d] / _BINS
            near, wide = gaussian_filter1d(mass, _BLUR), gaussian_filter1d(mass, _WIDE_BLUR)
            mass = near + _WIDE_SHARE * wide + _EVEN_SHARE * mass.mean()
            root = np.append(0, np.cumsum(np.sqrt(mass * (high[d] - low[d]) / _BINS)))
            most = int(np.clip((high[d] - low[d]) / (_FINEST * std[d]), 1, _MOST_CELLS))
            axes.append(_Axis(bins, root / root[-1], root[-1] ** 2, most))
        return axes

    def _window(self, points: Floats, later: bool) -> tuple[Floats, Floats]:
        spec, std = self._spec, self._noise.std
        if not later:
            points = np.concatenate([box.corners for box in spec.initial])
        low, high = points.min(axis=0), points.max(axis=0)
        pad = _MARGIN * (high - low) + std if later else _FINEST * std
        pad = pad + _LEAST_WIDTH * np.maximum(np.abs(low), np.abs(high))
        return np.maximum(low - pad, spec.safe.low), np.minimum(high + pad, spec.safe.high)
