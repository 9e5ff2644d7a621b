"""Branch and bound on the residuals: the cells whose bounds stick out the most are halved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds, Residuals
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Bools, Floats, Ints
from nnsbf.synthesis.barriers.tube import LEAF

from .fitting import Fit
from .spread import take, times

_SIDES = np.array([-1.0, 1.0])[:, None]
_DEEPEST = 50  # halvings, after which a cell's faces would no longer be exact
_SHARE = 0.6  # of the worst cell's excess: cells above it are halved together
_RELATIVE, _ABSOLUTE = 0.3, 1e-3  # over the budget's root: an excess too small to matter, by residual and by section
_CHUNK = 128  # fewer cells are not worth a thread


class Cut(NamedTuple):
    residuals: Floats  # [piece, dir, residual]
    trees: list[np.ndarray]
    starved: Bools  # whether more cells would have been halved


class _Cells(NamedTuple):
    """The cells of several reachable sets, in the order of their pieces."""

    owner: Ints
    path: Ints  # 1, then a bit for each halving: sorting by it gives a tree's nodes level by level
    boxes: Floats
    tops: Floats  # [cell, dir, residual]: bounds on minus the residual, and on itself
    axis: Ints


def cut(bounds: ResidualBounds, fit: Fit, budgets: Ints, execution: Execution) -> Cut:
    """Each piece's section gets about so many cells, at most."""
    count, dim = fit.curvature.shape
    frames = bounds.prepare(fit.sections)

    def bounded(owner: Ints, path: Ints, boxes: Floats) -> _Cells:
        def part(which: Ints) -> Residuals:
            return bounds(fit.sections, frames, owner[which], boxes[which])

        order, parts = np.arange(len(owner)), max(1, min(execution.threads, len(owner) // _CHUNK))
        found = list(execution.map(part, np.array_split(order, parts))) if parts > 1 else [part(order)]
        ends, scores = map(np.concatenate, zip(*found, strict=True))
        guess = (boxes[:, 1] - boxes[:, 0]) * fit.curvature[owner]
        return _Cells(
            owner, path, boxes, _SIDES * ends, np.where(scores.any(1, keepdims=True), scores, guess).argmax(1)
        )

    cells = bounded(np.arange(count), np.ones(count, np.int64), np.tile(_SIDES, (count, 1, dim)))
    reached, tops = _SIDES * fit.sampled, np.full(fit.sampled.shape, -np.inf)
    width = (reached.sum(axis=1) * fit.weights).max(axis=1)
    tolerance = (_RELATIVE * width + _ABSOLUTE) / np.sqrt(budgets)
    left, starved, nodes = budgets - 1, np.zeros(count, dtype=bool), []
    while len(cells.owner):
        execution.check_time()
        owner = cells.owner
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        middles = (cells.tops - cells.tops[:, ::-1]) / 2
        small = (cells.tops.sum(axis=1) * fit.weights[owner]).max(axis=1) < width[owner] / 4
        seen = np.fmax.reduceat(np.where(small[:, None, None], middles, np.nan), starts)
        reached[owner[starts]] = np.fmax(reached[owner[starts]], seen)
        excess = ((cells.tops - reached[owner]) * fit.weights[owner, None]).max(axis=(1, 2))
        wanted = (excess > tolerance[owner]) & (cells.path < 1 << _DEEPEST)
        starved[owner[wanted & (left[owner] <= 0)]] = True
        wanted &= left[owner] > 0
        _raise(tops, take(cells, ~wanted))
        nodes.append((owner[~wanted], cells.path[~wanted], np.full(np.count_nonzero(~wanted), LEAF)))
        if not wanted.any():
            break
        cells = take(cells, wanted)
        chosen = _worst(cells.owner, excess[wanted], left)
        parents = take(cells, chosen)
        nodes.append((parents.owner, parents.path, parents.axis))
        left = left - np.bincount(parents.owner, minlength=count)
        children = bounded(*_halves(parents))
        np.minimum(children.tops, np.repeat(parents.tops, 2, axis=0), out=children.tops)
        cells = take(cells, np.repeat(np.arange(len(chosen)), 1 + chosen))
        for mine, theirs in zip(cells, children, strict=True):
            mine[np.repeat(chosen, 1 + chosen)] = theirs

    owner, path, axis = map(np.concatenate, zip(*nodes, strict=True))
    trees = np.split(axis[np.lexsort((path, owner))].astype(np.int8), np.cumsum(np.bincount(owner))[:-1])
    return Cut(_SIDES * _padded(tops, fit), trees, starved)


def _raise(tops: Floats, cells: _Cells) -> None:
    if len(cells.owner):
        starts = np.flatnonzero(np.diff(cells.owner, prepend=-1))
        tops[cells.owner[starts]] = np.maximum(tops[cells.owner[starts]], np.maximum.reduceat(cells.tops, starts))


def _worst(owner: Ints, excess: Floats, left: Ints) -> Bools:
    """A piece's cells near its worst, and at least its worst eighth, as far as its budget goes."""
    order = np.lexsort((-excess, owner))
    first, after = np.searchsorted(owner, owner), np.searchsorted(owner, owner, "right")
    rank, chosen = np.arange(len(owner)) - first, np.empty(len(owner), dtype=bool)
    near = excess[order] >= _SHARE * excess[order[first]]
    chosen[order] = (near | (8 * rank < after - first)) & (rank < left[owner])
    return chosen


def _halves(cells: _Cells) -> tuple[Ints, Ints, Floats]:
    boxes, each = np.repeat(cells.boxes, 2, axis=0), np.arange(len(cells.axis))
    boxes[2 * each, 1, cells.axis] = boxes[2 * each + 1, 0, cells.axis] = cells.boxes[each, :, cells.axis].mean(axis=1)
    return np.repeat(cells.owner, 2), np.column_stack([2 * cells.path, 2 * cells.path + 1]).ravel(), boxes


def _padded(tops: Floats, fit: Fit) -> Floats:
    """With room for a checker whose sections and libraries differ from ours by rounding."""
    sections = fit.sections
    size = times(np.abs(sections.rows), times(np.abs(sections.slopes), np.abs(sections.centre)))
    size += times(np.abs(sections.rows), times(np.abs(np.linalg.inv(sections.rows)), np.abs(tops).max(axis=1)))
    widths = tops.sum(axis=1)
    return np.asarray(tops + (1e-6 * widths + 1e-9 * widths.max(axis=1, keepdims=True) + 1e-13 * (size + 1))[:, None])
