"""Stage 1 for one composition: a tree of regions for each phase, split where visits times the remainder is largest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.taylor import TaylorModels
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import EPS, Floats, Ints
from nnsbf.synthesis.barriers.plan import LEAF, UNBOUNDED, RegionTree, region_boxes
from nnsbf.synthesis.barriers.stencil import Quadrature

from . import composition
from .composition import Models
from .known import KnownBounds
from .settings import SETTINGS


class Demand(NamedTuple):
    """What one phase asks of stage 1."""

    lattice: Lattice
    draws: tuple[Quadrature, ...]
    blocks: Ints  # [block, dir, x]: windows that cover its domains
    points: Floats  # [pilot, x]: inputs and draws
    visits: Floats  # [pilot]
    spacing: Floats  # [y], of the lattice that is read
    slopes: Floats  # [y]: what an error of one cell costs


class Forest:
    """The trees of all phases, which share one budget. A row is a node of one of them."""

    def __init__(self, demands: Sequence[Demand], known: KnownBounds, execution: Execution) -> None:
        self._demands, self._known, self._execution = demands, known, execution
        marks = [_marks(demand) for demand in demands]
        # A mark is a block of the domain, or the cell of a pilot, in one leaf.
        self._marks = np.concatenate([own for own, _ in marks]).transpose(1, 2, 0).copy()
        self._mark_visits = np.concatenate([own for _, own in marks])
        self._mark_rows = np.repeat(np.arange(len(marks)), [len(own) for own, _ in marks])
        self._mark_ids = np.arange(self._mark_rows.size)
        self._one_visit = self._mark_visits.sum() / max(np.count_nonzero(self._mark_visits), 1)
        roots = np.array([[own[:, 0].min(axis=0), own[:, 1].max(axis=0)] for own, _ in marks])
        self._windows, self._phases = roots[:0], np.zeros(0, np.int64)
        self._nodes, self._entries = np.zeros((0, 3), np.int64), np.zeros(0, np.int64)
        self._scores, self._axes, self._errors = np.zeros(0), np.zeros(0, np.int64), np.zeros(0)
        self._visits = np.zeros(0)
        self._add(roots, np.arange(len(roots)), None)

    @property
    def size(self) -> int:
        """The regions that have been bounded."""
        return int(np.count_nonzero(self._entries >= 0))

    @property
    def unbounded(self) -> int:
        """The regions that pilots visit, and in which the map may be undefined."""
        visited = (self._nodes[:, 0] == LEAF) & (self._errors > 0)
        models = self._known.models(self._entries[visited])
        return np.unique(models.region[np.isinf(models.remainder).any(axis=1)]).size

    def stuck(self) -> Floats:
        """For each axis of the lattice, the share of the error that only narrower cells on it would lessen."""
        visited, dim = (self._nodes[:, 0] == LEAF) & (self._errors > 0), self._demands[0].lattice.dim
        models = self._known.models(self._entries[visited])
        shares = _shares(models.scores)[:, :dim]
        if not self._known.operator.function.graphs:  # narrower cells only part stored pieces, and tighten none
            shares *= np.bincount(models.region)[:, None] > 1
        single = np.diff(self._windows[visited, :, :dim], axis=1)[:, 0] == 1
        return np.asarray(self._errors[visited] @ (shares * single) / max(self._errors[visited].sum(), 1e-300))

    def better_parts(self) -> tuple[int, ...]:
        """Twice as many for a choice of the adversary whose range causes most of the error."""
        parts, leaves = self._known.parts, self._nodes[:, 0] == LEAF
        if not parts:
            return parts
        models = self._known.models(self._entries[leaves])
        weights = self._errors[leaves] * (np.bincount(models.region) == self._known.cuts)
        shares = weights @ _shares(models.scores)[:, -len(parts) :] / max(self._errors[leaves].sum(), 1e-300)
        wanted = (shares > 0.5) & (self._known.cuts < SETTINGS.most_parts)
        return tuple((parts * (1 + wanted)).tolist())

    def split(self, most: int) -> bool:
        """Halves up to so many of the worst regions. False if none is worth it."""
        rows = np.flatnonzero(self._scores > 0)
        if not rows.size or most < 1:
            return False
        scores = self._scores[rows]
        count = min(max(int(np.count_nonzero(scores >= scores.mean() / 2)), rows.size // 10, 1), most)
        rows = np.sort(rows[np.argsort(-scores, kind="stable")[:count]])
        axes, lower = self._axes[rows], len(self._nodes) + 2 * np.arange(count)
        cuts = self._cuts(rows, axes)
        self._nodes[rows], self._scores[rows] = np.column_stack([axes, cuts, lower]), 0.0
        windows = np.repeat(self._windows[rows], 2, axis=0)
        windows[2 * np.arange(count), 1, axes] = windows[2 * np.arange(count) + 1, 0, axes] = cuts

        moved = np.flatnonzero(self._nodes[self._mark_rows, 0] >= 0)
        (axis, cut, child), ids = self._nodes[self._mark_rows[moved]].T, self._mark_ids[moved]
        below, above = self._marks[0, axis, ids] < cut, self._marks[1, axis, ids] > cut
        self._mark_rows[moved] = child + ~below
        self._mark_rows = np.append(self._mark_rows, child[below & above] + 1)
        self._mark_ids = np.append(self._mark_ids, ids[below & above])
        self._add(windows, np.repeat(self._phases[rows], 2), self._visits[rows])
        return True

    def _cuts(self, rows: Ints, axes: Ints) -> Ints:
        """At the node with the most factors of 2, so that finer lattices and other windows meet the same regions."""
        low, high = self._windows[rows, 0, axes], self._windows[rows, 1, axes]
        differing = np.frexp((low ^ (high - 1)).astype(np.float64))[1] - 1
        cuts = np.where((low < 0) & (high > 0), 0, (high - 1) >> differing << differing)
        return np.where(axes < self._demands[0].lattice.dim, cuts, (low + high) // 2)

    def _add(self, windows: Ints, phases: Ints, parents: Floats | None) -> None:
        """Roots, or pairs of halves, which share the visits of their ``parents``."""
        first, count = len(self._nodes), len(windows)
        new = self._mark_rows >= first
        rows = self._mark_rows[new] - first
        needed = np.flatnonzero(np.bincount(rows, minlength=count))
        seen = np.bincount(rows, self._mark_visits[self._mark_ids[new]], count).astype(np.float64)
        visits = seen + self._one_visit if parents is None else _shared(parents, seen, needed, self._one_visit)
        nodes, entries = np.zeros((count, 3), np.int64), np.full(count, -1)
        scores, axes, errors = np.zeros(count), np.zeros(count, np.int64), np.zeros(count)
        nodes[:, 0], nodes[needed, 0] = UNBOUNDED, LEAF
        boxes = self._boxes(windows[needed], phases[needed])
        entries[needed] = self._known.entries(boxes, self._execution)
        models, inputs = self._known.models(entries[needed]), windows.shape[2]
        spacing, slopes = (np.array([getattr(own, name) for own in self._demands]) for name in ("spacing", "slopes"))
        remainders = _remainders(models, inputs) - np.diff(self._known.operator.offset(), axis=0) / 2
        remainders = (remainders / spacing[phases[needed]]).clip(0, SETTINGS.wide_remainder)
        cost = (remainders * slopes[phases[needed]]).sum(axis=1)
        widths = windows[needed, 1] - windows[needed, 0]
        shares, relative = _shares(models.scores), widths / widths.max(axis=1, keepdims=True)
        shares = shares[:, :inputs] + np.where(shares.any(axis=1), 1e-6, 1.0)[:, None] * relative
        open_shares = shares * (widths > 1)
        worth = (remainders.max(axis=1) > SETTINGS.fine_remainder) * np.minimum(inputs * open_shares.max(axis=1), 1)
        scores[needed] = (visits[needed] + SETTINGS.unseen_visits * self._one_visit) * cost * worth
        axes[needed], errors[needed] = open_shares.argmax(axis=1), seen[needed] * cost
        for name, own in zip(
            ("_windows", "_phases", "_nodes", "_entries", "_scores", "_axes", "_errors", "_visits"),
            (windows, phases, nodes, entries, scores, axes, errors, visits),
            strict=True,
        ):
            setattr(self, name, np.concatenate([getattr(self, name), own]))

    def _boxes(self, windows: Ints, phases: Ints) -> Floats:
        boxes = np.empty(windows.shape)
        for phase, demand in enumerate(self._demands):
            boxes[phases == phase] = region_boxes(demand.lattice, demand.draws, windows[phases == phase])
        return boxes

    def finished(self, phase: int) -> tuple[RegionTree, Models]:
        rows, dim = np.flatnonzero(self._phases == phase), self._demands[phase].lattice.dim
        nodes = self._nodes[rows]
        leaves = nodes[:, 0] < 0
        nodes[:, 2] = np.where(leaves, np.cumsum(leaves) - 1, np.searchsorted(rows, nodes[:, 2]))
        windows, entries = self._windows[rows[leaves]], self._entries[rows[leaves]]
        boxes = self._boxes(windows, np.full(len(windows), phase))
        ends = np.concatenate([windows[..., :dim], boxes[..., dim:]], axis=2)
        half = (ends[:, 1] - ends[:, 0]) / 2
        inverse = np.divide(1, half, out=np.zeros(half.shape), where=half > 0)
        frames = np.stack(
            [windows.mean(axis=1), np.diff(windows, axis=1)[:, 0] / 2, ends[:, 0] + half, inverse], axis=2
        )
        models = self._known.models(entries)
        terms = _terms(models, boxes, self._demands[phase].lattice)
        starts = np.searchsorted(models.region, np.arange(len(windows) + 1))
        table = np.column_stack([starts[:-1], np.diff(starts), frames.reshape(len(windows), -1)])
        return RegionTree(self._windows[rows[0]], nodes), Models(nodes, table, terms)


def _shared(parents: Floats, seen: Floats, needed: Ints, one_visit: float) -> Floats:
    """The visits of the halves. Some go to a half without pilots too, since a front that starts there moves on."""
    pairs = seen.reshape(-1, 2)
    weights = np.zeros(seen.size)
    weights[needed] = (pairs + one_visit + SETTINGS.spilled_visits * pairs.sum(axis=1, keepdims=True)).ravel()[needed]
    pairs = weights.reshape(-1, 2)
    return np.ravel(parents[:, None] * pairs / pairs.sum(axis=1, keepdims=True))


def _shares(scores: Floats) -> Floats:
    scores = np.nan_to_num(scores, posinf=1e100)
    return np.asarray(scores / np.maximum(scores.sum(axis=1, keepdims=True), 1e-300))


def _marks(demand: Demand) -> tuple[Ints, Floats]:
    lattice, dim = demand.lattice, demand.lattice.dim
    whole = np.array([[0, len(draw.ends)] for draw in demand.draws], np.int64).reshape(-1, 2).T
    blocks = np.concatenate([demand.blocks, np.broadcast_to(whole, (len(demand.blocks), *whole.shape))], axis=2)
    drawn = (
        np.searchsorted(draw.ends[1:, 0], demand.points[:, x], "right") for x, draw in enumerate(demand.draws, dim)
    )
    cells = np.column_stack([np.floor((demand.points[:, :dim] - lattice.low) / lattice.spacing), *drawn])
    inside = ((cells >= blocks[:, 0].min(axis=0)) & (cells < blocks[:, 1].max(axis=0))).all(axis=1)
    pilots = cells[inside, None].astype(np.int64) + np.array([[0], [1]])
    return np.concatenate([blocks, pilots]), np.append(np.zeros(len(blocks)), demand.visits[inside])


def _remainders(models: TaylorModels, inputs: int) -> Floats:
    """``[region, y]``. Each branch is taken in all of its region, so the distance between them counts too."""
    starts = np.flatnonzero(np.diff(models.region, prepend=-1))
    if not starts.size:
        return models.remainder
    apart = np.abs(models.coefficients[..., : 1 + inputs] - models.coefficients[starts[models.region], :, : 1 + inputs])
    return np.maximum.reduceat(models.remainder + apart.sum(axis=2), starts)


def _terms(models: TaylorModels, boxes: Floats, lattice: Lattice) -> Floats:
    """The remainders grow by what rounding does to a cell's place in its region, and to the polynomial's value."""
    far = np.abs(boxes).max(axis=1) + np.pad(np.abs(lattice.low), (0, boxes.shape[2] - lattice.dim))
    widths = boxes[:, 1] - boxes[:, 0]
    slip = 256 * EPS * np.divide(far, widths, out=np.zeros(far.shape), where=widths > 0).max(axis=1)
    varying = np.abs(models.coefficients[..., 1:]).sum(axis=2)
    rounding = varying * slip[models.region, None] + 1e-13 * (varying + np.abs(models.coefficients[..., 0]))
    terms = np.concatenate([models.coefficients, (models.remainder * (1 + 1e-13) + rounding)[..., None]], axis=2)
    lost = ~(np.abs(terms) < composition.UNBOUNDED).all(axis=(1, 2)) | (slip[models.region] > 1e-2)
    terms[lost], terms[lost, :, -1] = 0.0, composition.UNBOUNDED
    return terms
