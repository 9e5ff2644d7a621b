"""What a first set of pilots says of a system: the lattices and the cells of draws that suit its sensitivities."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.inclusion.operators import Compose, Operator, operators_of, rotated
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.models.noise.laws import Discrete, Law
from nnsbf.models.properties.specification import Specification

from .pilots import bold_pilots, tolerances
from .settings import SETTINGS

_SAMPLES = 256  # of a map's Jacobian
_FAR = 16  # in widths of the pilots: a face that is farther from them is taken to be infinite
_MOST_CELLS = 2.0**40  # on an axis, so that the numbers of nodes stay exact


def compositions(operators: tuple[Operator, ...]) -> list[Compose]:
    return [operator for operator in operators if isinstance(operator, Compose)]


class Geometry:
    """``operators`` have their normal draws rotated, so that the first moves the image most; ``maps`` are the
    compositions among them.

    The states' lattices are ``base`` with its cells halved some number of times on each axis, their *levels*.
    ``widths`` is that of the pilots at a typical step, and ``steps`` the number that they took, of ``most_steps``.
    If the system ``stays``, they cover little more over all steps.
    ``scales`` are as large on average, but in the proportions of the errors that the system tolerates on each axis.
    """

    def __init__(self, system: System, spec: Specification, grid: Grid | None, rare: float) -> None:
        plain, self.given = operators_of(system), grid is not None
        horizon = SETTINGS.pilot_steps if spec.goal.key else 2 * SETTINGS.settled_steps
        horizon = horizon if spec.forever else min(spec.steps, horizon)
        # A proof for ever needs a set of zeros that the cells cannot leave, and that may take all the room there is.
        self.roomy = spec.forever and not spec.target and spec.safe.is_bounded
        self.pilot_spec = dataclasses.replace(spec, initial=(spec.safe.faces,)) if self.roomy else spec
        pilots = bold_pilots(plain, self.pilot_spec, SETTINGS.pilots[0], rare, [()] * horizon)
        clouds = [own.clip(spec.safe.low, spec.safe.high) for own in pilots.states if len(own)]
        ends = np.array([np.quantile(own, [0.01, 0.99], axis=0) for own in clouds])
        whole = np.concatenate([*ends, *(box.corners for box in spec.initial)])
        whole = np.stack([whole.min(axis=0), whole.max(axis=0)])
        self.steps = len(pilots.inputs)
        ended = self.steps == spec.horizon or (spec.goal.ends_early and self.steps < horizon)
        self.stationary = self.given or not ended or self.steps > SETTINGS.transient_steps
        self.groups = 1 if self.stationary else max(min(SETTINGS.groups, self.steps), 1)
        self.most_steps = min(horizon, 2 * self.steps + 2)
        self.widths = _positive(np.median(ends[:, 1] - ends[:, 0], axis=0), whole, spec)
        self.stays = bool((whole[1] - whole[0] <= SETTINGS.staying * self.widths).all())
        if self.stationary:
            self.widths = np.maximum(self.widths, (whole[1] - whole[0]) / 2)
            spread = np.stack([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])
            early = ends[: SETTINGS.settled_steps]
            grown = np.abs(spread - [early[:, 0].min(axis=0), early[:, 1].max(axis=0)]) > self.widths / 4
            if not (grown.any() or spec.goal.key):  # later steps see nothing new
                self.steps = self.most_steps = min(self.steps, SETTINGS.settled_steps)
        self.base, self._limits = _base(spec, system, grid, whole, self.widths)

        self.maps = compositions(plain)
        inputs = [[own[k] for own in pilots.inputs] for k in range(len(self.maps))]
        jacobians = list(map(_jacobians, self.maps, inputs))
        self._gains = list(map(_typical, jacobians))
        read = [*self._spacings(self.widths)[1:], self.widths]
        self.rotations = tuple(map(_rotation, self.maps, jacobians, read))
        for own, slopes, rotation in zip(self.maps, jacobians, self.rotations, strict=True):
            slopes[..., own.normal_inputs] = slopes[..., own.normal_inputs] @ rotation
        self._gains = list(map(_typical, jacobians))
        self._coupling, self.passed = _coupling(plain, self._gains, spec.dim)
        shares = np.log(tolerances(plain, spec, self.widths, self.most_steps) / self.widths)
        shares = np.where(self.passed, 0.0, shares - shares[~self.passed].sum() / max((~self.passed).sum(), 1))
        self.scales = self.widths * np.exp(shares)
        self.operators = rotated(plain, self.rotations)
        self.maps = compositions(self.operators)

    def resolution(self, levels: Floats) -> Floats:
        """On each axis, the mean of a cell's width and that of the box around its image. Errors grow as its square."""
        spacing = self.base.spacing / 2.0**levels
        return np.asarray((spacing + spacing @ self._coupling.T) / 2)

    def blur(self, levels: Floats) -> list[Floats]:
        """For each composition, the spacing that pilots imitate. A coarse one would only scatter them."""
        return self._spacings(np.minimum(self.resolution(levels), self.widths / SETTINGS.blurred_cells))

    def margins(self, levels: Floats, edge_share: float) -> list[Floats]:
        """For each composition, the cells to add around the pilots on each axis, by what the edge costs.

        That is a few times the resolution; less if the pilots are narrower, and more where it adds little work.
        """
        across = self.cells_across(levels)
        usual, cheap = (np.interp(edge_share, [0, 1], own) for own in (SETTINGS.margins, SETTINGS.cheap_margins))
        cells = max(min(usual, max(across, SETTINGS.margins[0] / 2)), cheap * across / levels.size)
        wide, own = self._spacings(self.resolution(levels)), self._spacings(self.base.spacing / 2.0**levels)
        return [cells * np.clip(size / cell, 1, SETTINGS.most_stretch) for size, cell in zip(wide, own, strict=True)]

    def cells_across(self, levels: Floats) -> float:
        """The pilots of a typical step, on the average axis."""
        return float(np.exp(np.log(self.widths / self.base.spacing * 2.0**levels).mean()))

    def group(self, time: int) -> int:
        """Steps are refined in ``groups``."""
        return min(int(self.groups * (time / max(self.steps, 1)) ** 0.7), self.groups - 1)

    def _spacings(self, states: Floats) -> list[Floats]:
        """For each composition's input: so fine that a cell moves the image by a cell at most."""
        spacings = [states]
        for own, slopes in zip(self.maps[:0:-1], self._gains[:0:-1], strict=True):
            moved = (slopes[:, : own.dim] / spacings[0][:, None]).max(axis=0)
            spacings.insert(0, 1 / np.maximum(moved, 1 / (_FAR * spacings[0].max())))
        return [states, *spacings[:-1]]

    def lattices(self, levels: Floats) -> list[tuple[Lattice, Ints]]:
        """For each composition, the lattice of its input and the widest window that is of use."""
        states = Lattice(
            self.base.low, self.base.high, np.minimum(self.base.counts * np.round(2.0**levels), _MOST_CELLS)
        )
        found, ranges = [(states, _window(states, self._limits))], self._limits
        spacings = iter(self._spacings(states.spacing)[1:])
        for operator, following in itertools.pairwise(self.operators if len(self.maps) > 1 else ()):
            if isinstance(operator, Compose):
                ranges = operator.ranges(ranges)
            else:
                ranges[:, operator.axis] = -np.inf, np.inf
            if isinstance(following, Compose):
                found.append(_between(states, next(spacings), ranges))
        return found

    def wanted_draws(self, levels: Floats) -> list[list[float]]:
        """For each composition, about the number of cells of each draw."""
        spacings, counts = self._spacings(self.resolution(levels)), []
        for own, slopes, read in zip(self.maps, self._gains, [*spacings[1:], spacings[0]], strict=True):
            moved = np.linalg.norm(slopes[:, own.dim :] / read[:, None], axis=0) if own.draws else []
            counts.append(list(map(_wanted_cells, own.draws, moved)))
        return counts

    def draw_counts(self, levels: Floats) -> list[list[int]]:
        return [
            list(map(_draw_count, own.draws, wanted))
            for own, wanted in zip(self.maps, self.wanted_draws(levels), strict=True)
        ]


def _between(states: Lattice, spacing: Floats, ranges: Floats) -> tuple[Lattice, Ints]:
    """A lattice between two compositions. It has a state's nodes where it has that spacing, so that a map which passes
    the state on takes nodes to nodes; and the ends of a known range are nodes."""
    like = np.abs(np.log(spacing[:, None] / states.spacing)).argmin(axis=1)
    ends, counts = np.stack([states.low[like], states.high[like]]), states.counts[like]
    ends = np.where(np.isclose(spacing, states.spacing[like], rtol=1e-3, atol=0), ends, [0 * spacing, spacing * counts])
    closed = np.isfinite(ranges).all(axis=0) & (ranges[0] < ranges[1])
    ends = np.where(closed, ranges, ends)
    fitted = 2.0 ** np.round(np.log2((ends[1] - ends[0]) / spacing)).clip(0, 40)
    low, high = ends
    lattice = Lattice(low, high, np.where(closed & ~np.isclose(high - low, spacing * counts), fitted, counts))
    return lattice, _window(lattice, np.where(closed, ranges, [[-np.inf], [np.inf]]))


def _atoms(law: Law) -> int:
    """Their number, if each gets a cell; else 0."""
    count = np.unique(law.atoms[0]).size if isinstance(law, Discrete) else 0
    return count * (count <= SETTINGS.single_atoms)


def _wanted_cells(law: Law, moved: float) -> float:
    """For a draw that moves the image by so many resolutions in a standard deviation."""
    extent = law.support[1] - law.support[0]
    width = min(extent, math.sqrt(2 * math.pi / SETTINGS.draw_tempering) * law.spread)
    wanted = moved * width / (law.spread or 1.0) / SETTINGS.draw_steps[math.isfinite(extent)]
    wanted += SETTINGS.tail_cells * (wanted > 0.5 and math.isinf(extent))
    return _atoms(law) or float(np.clip(wanted, 1, SETTINGS.most_draw_cells))


def _draw_count(law: Law, wanted: float) -> int:
    """1, 3, 4, 6, 8, 12, …, so that many ends stay when it grows. Two would both reach from the mode to a tail."""
    counts = np.array([1, *(own << k for k in range(9) for own in (3, 4))])
    return _atoms(law) or int(counts[np.searchsorted(counts, wanted)])


def _positive(widths: Floats, whole: Floats, spec: Specification) -> Floats:
    """Where the pilots have next to no width, a small share of what else is known of the axis."""
    safe = np.where(np.isfinite(spec.safe.high - spec.safe.low), spec.safe.high - spec.safe.low, 1.0)
    scale = np.where(whole[1] > whole[0], whole[1] - whole[0], np.minimum(safe, 1 + np.abs(whole[0])))
    return np.asarray(np.maximum(widths, scale / _FAR))


def _base(
    spec: Specification, system: System, grid: Grid | None, whole: Floats, widths: Floats
) -> tuple[Lattice, Floats]:
    """The faces of the safe set are nodes, and so are those of even stored bounds. Returns the states' limits too."""
    safe, ones = spec.safe.corners, np.ones(spec.dim)
    if grid is not None:
        return Lattice(safe[0], safe[1], ones * grid.shape), safe
    reach = np.maximum(whole[1] - whole[0], widths) * _FAR
    far = np.abs(safe - whole) > reach
    low, high = np.where(far, whole + [[-1], [1]] * reach, safe)
    if isinstance(system.dynamics, Inclusion) and system.dynamics.partition.box == spec.safe.faces:
        return Lattice(safe[0], safe[1], ones * system.dynamics.partition.grid.shape), safe
    # Round ends give problems that differ a little the same nodes, so that they share the regions of stage 1.
    unit = 16.0 ** np.ceil(np.log2(reach) / 4)
    first = np.where(far[0], np.where(far[1], (np.round(whole[0] / unit) - 2) * unit, high - 4 * unit), low)
    return Lattice(first, np.where(far[1], first + 4 * unit, high), ones), np.stack([low, high])


def _window(lattice: Lattice, limits: Floats) -> Ints:
    """The largest within the limits."""
    window = np.zeros(limits.shape, np.int64)
    for axis, (low, high) in enumerate(limits.T.tolist()):
        low, high = max(lattice.position(axis, low), -_MOST_CELLS), min(lattice.position(axis, high), _MOST_CELLS)
        window[:, axis] = math.ceil(low), math.floor(high)
    return window


def _jacobians(operator: Compose, clouds: list[Floats]) -> Floats:
    """``[sample, y, x]``, by finite differences; for a draw, per standard deviation."""
    inputs = operator.dim + len(operator.draws)
    points = np.concatenate([*clouds, np.zeros((1, inputs))])
    points = points[np.isfinite(points).all(axis=1)]
    points = points[:: len(points) // _SAMPLES + 1]
    points = np.c_[points, np.tile([law.centre for law in operator.choices], (len(points), 1))]
    steps = 1e-6 * (np.abs(points).max(axis=0) + 1e-6)
    images = operator.function((points[:, None] + np.diag(steps)[:inputs]).reshape(-1, points.shape[1]))
    with np.errstate(all="ignore"):
        slopes = (images.reshape(len(points), inputs, -1) - operator.function(points)[:, None]) / steps[:inputs, None]
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0).clip(-1e100, 1e100).transpose(0, 2, 1)
    return np.asarray(slopes * [*[1.0] * operator.dim, *(law.spread for law in operator.draws)])


def _coupling(operators: tuple[Operator, ...], slopes: list[Floats], dim: int) -> tuple[Floats, Bools]:
    """About the size of a step's Jacobian ``[y, x]``; and the states that it seems to leave as they are."""
    chain, noisy, each = np.eye(dim), np.zeros(dim), iter(slopes)
    for operator in operators:
        if isinstance(operator, Compose):
            states, draws = np.hsplit(next(each), [operator.dim])
            chain, noisy = states @ chain, states @ noisy + draws.sum(axis=1)
        else:
            noisy[operator.axis] += 1.0
    return chain, np.asarray(np.isclose(chain + noisy[:, None], np.eye(dim), atol=1e-6).all(axis=1))


def _typical(slopes: Floats) -> Floats:
    """The root mean square over the samples, without the few that straddle a discontinuity."""
    sizes = np.abs(slopes)
    return np.asarray(np.sqrt((np.minimum(sizes, np.quantile(sizes, 0.98, axis=0)) ** 2).mean(axis=0)))


def _rotation(operator: Compose, slopes: Floats, spacing: Floats) -> Floats:
    normal = operator.normal_inputs
    if normal.size < 2:
        return np.eye(normal.size)
    rows = (slopes[..., normal] / spacing[:, None]).reshape(-1, normal.size)
    return np.ascontiguousarray(np.linalg.eigh(rows.T @ rows)[1][:, ::-1])
