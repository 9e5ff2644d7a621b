"""The walk over the graph, cell by cell. It guarantees the inequality of `sections.residuals`, for one mode."""

from __future__ import annotations

import math
import threading
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.crown.curves import AT_LEAST, LEAKY
from nnsbf.bounds.inclusion.crown.relaxations import SAMPLES
from nnsbf.bounds.inclusion.sections.geometry import Framed, Sections
from nnsbf.bounds.runtime.compiled import compiled
from nnsbf.bounds.runtime.vectors import add
from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.graph.graph import AFFINE, PRODUCT, Affine, Graph

from .forms import DEPTH, ERROR, FILLED, HIGH, LOW, PLACE, SIZE, SQUARES, USED, Forms, affine, curved_range
from .jumps import jump
from .region import HALF, LARGE, MIDDLE, SLACK, Region, ball_top, enclose, linear_top
from .rules import kinks, product, smooth

_SLOPE_SCORE, _SQUARE_SCORE = 0.1, 0.25  # a symbol's is 1: halving a cell helps these terms less


class Tape(NamedTuple):
    """A graph's stored arrays. After its values come u, ``x − centre``, ``f − fit`` and the residuals."""

    nodes: Ints
    sources: Ints
    weights: Floats
    magnitudes: Floats
    ends: Ints  # the sources of the four affine nodes around the graph, one after another
    values: int


class Batch(NamedTuple):
    """The geometry of several reachable sets. Each array has an entry for each."""

    generators: Floats  # [section, u, g], and a row of their lengths
    shapes: Floats
    slop: Floats
    radius: Floats
    hull: Floats
    weights: Floats  # [section, weight], of the four nodes
    magnitudes: Floats


class Walk:
    def __init__(self, graph: Graph) -> None:
        arrays, dim, outputs, values = graph.to_arrays(), graph.inputs, graph.outputs.size, int(graph.starts[-1])
        u, offsets = values + np.arange(2 * dim).reshape(2, dim)
        ends = np.concatenate([u, u, graph.outputs, offsets, values + 2 * dim + np.arange(outputs)])
        self._tape = Tape(
            arrays["nodes"], arrays["sources"], arrays["weights"], np.abs(arrays["weights"]), ends, values
        )
        symbols = sum(node.size for node in graph.nodes if not isinstance(node, Affine))
        width = max(SAMPLES + 1, dim + outputs, int(arrays["nodes"][:, 1:].max(initial=0)))
        self._sizes = dim, 1 + dim * (dim + 3) // 2 + symbols, values + 2 * (dim + outputs), width
        self._workspace = threading.local()

    def __call__(self, sections: Sections, frames: Framed, owner: Ints, cells: Floats) -> tuple[Floats, Floats]:
        """Upper bounds ``[cell, dir, residual]`` on minus the residual and on itself, and branching scores."""
        count, outputs, dim = sections.slopes.shape
        blocks = (
            *(np.zeros((count, dim)), sections.frame.transpose(0, 2, 1)),
            *(sections.centre, sections.frame.transpose(0, 2, 1)),
            *(np.zeros((count, outputs)), np.tile(np.eye(outputs), (count, 1, 1)), -sections.slopes.transpose(0, 2, 1)),
            *(np.zeros((count, outputs)), sections.rows.transpose(0, 2, 1)),
        )
        weights = np.ascontiguousarray(np.hstack([block.reshape(count, -1) for block in blocks]))
        generators = np.hstack([frames.generators, np.abs(frames.generators).sum(axis=1, keepdims=True)])
        parts = generators, frames.shapes, frames.slop, frames.radius, frames.hull
        batch = Batch(*map(np.ascontiguousarray, (*parts, weights, np.abs(weights))))
        tops, scores = np.full((len(cells), 2, outputs), np.inf), np.zeros((len(cells), dim))
        if not hasattr(self._workspace, "forms"):
            self._workspace.forms = Forms.allocate(*self._sizes)
        work = self._workspace.forms, Region.allocate(dim, generators.shape[2])
        _bound_cells(self._tape, batch, *work, np.ascontiguousarray(owner), np.ascontiguousarray(cells), tops, scores)
        return tops, scores


@compiled
def _bound_cells(
    tape: Tape, batch: Batch, forms: Forms, region: Region, owner: Ints, cells: Floats, tops: Floats, scores: Floats
) -> None:
    dim, outputs = cells.shape[2], tops.shape[2]
    for cell in range(len(cells)):
        s = owner[cell]
        weights, magnitudes = batch.weights[s], batch.magnitudes[s]
        met = enclose(region, cells[cell], batch.generators[s], batch.shapes[s], batch.slop[s], batch.radius[s])
        if not (met and _start(tape, forms, region, weights, magnitudes, batch.hull[s])):
            for y in range(outputs):
                tops[cell, 0, y] = tops[cell, 1, y] = -math.inf
            continue
        if not _walk(tape, forms, region):
            continue
        first, at = tape.values + 2 * dim, 2 * dim * (dim + 1)
        affine(forms, tape.ends[2 * dim : 3 * dim + outputs], weights[at:], magnitudes[at:], first, outputs)
        at += outputs * (1 + outputs + dim)
        affine(forms, tape.ends[3 * dim + outputs :], weights[at:], magnitudes[at:], first + outputs, outputs)
        if _finite(forms, first, 2 * outputs):
            for y in range(outputs):
                tops[cell, 0, y], tops[cell, 1, y] = _conclude(forms, region, first + outputs + y, scores[cell])


@compiled
def _start(tape: Tape, forms: Forms, region: Region, weights: Floats, magnitudes: Floats, hull: Floats) -> bool:
    """The forms of the graph's inputs; False if they miss the hull."""
    facts, dim, first = forms.facts, hull.shape[1], int(np.int64(0))  # a literal 0 would compile `affine` once more
    forms.counts[FILLED], forms.counts[USED], forms.counts[SQUARES] = dim * (dim + 1), dim + 1, 0
    for j in range(dim):
        u, middle, half = tape.values + j, region.vectors[MIDDLE, j], region.vectors[HALF, j]
        for term in range(dim + 1):
            forms.coefficients[j * (dim + 1) + term] = middle if term == 0 else half if term == j + 1 else 0.0
        size = (abs(middle) + half) * (1 + SLACK)
        facts[LOW, u], facts[HIGH, u], facts[ERROR, u], facts[SIZE, u] = -size, size, 0.0, size
        forms.layout[PLACE, u], forms.layout[DEPTH, u] = j * (dim + 1), dim + 1
    affine(forms, tape.ends[:dim], weights, magnitudes, tape.values + dim, dim)
    affine(forms, tape.ends[dim : 2 * dim], weights[dim * (dim + 1) :], magnitudes[dim * (dim + 1) :], first, dim)
    for x in range(dim):
        facts[LOW, x], facts[HIGH, x] = max(facts[LOW, x], hull[0, x]), min(facts[HIGH, x], hull[1, x])
        if facts[LOW, x] > facts[HIGH, x] and facts[SIZE, x] < math.inf:
            return False
    return True


@compiled
def _walk(tape: Tape, forms: Forms, region: Region) -> bool:
    """The forms of all values; False if one may be undefined or overflow, or may jump."""
    start, read, stored = forms.shares.shape[1], 0, 0
    if not _finite(forms, int(np.int64(0)), start):
        return False
    for node in range(len(tape.nodes)):
        code, size, count = tape.nodes[node, 0], tape.nodes[node, 1], tape.nodes[node, 2]
        sources, weights = tape.sources[read : read + count], tape.weights[stored:]
        if code == AFFINE:
            affine(forms, sources, weights, tape.magnitudes[stored:], start, size)
            stored += size * (count + 1)
        elif code == PRODUCT:
            for k in range(size):
                product(forms, region, sources[k], sources[size + k], start + k)
        elif code in (LEAKY, AT_LEAST):
            kinks(forms, region, code, weights, sources, start)
        else:
            for k in range(size):
                if code >= 0:
                    known = smooth(forms, region, code, weights[k], sources[k], start + k)
                else:
                    known = jump(forms, region, code, sources[k:], size, start + k)
                if not known:
                    return False
        stored += size if code >= 0 else 0
        if not _finite(forms, start, size):
            return False
        start, read = start + size, read + count
    return True


@compiled
def _finite(forms: Forms, start: int, size: int) -> bool:
    """With room for products, so that what underflow loses stays below `FLOOR`."""
    low, high, sizes = forms.facts[LOW, start:], forms.facts[HIGH, start:], forms.facts[SIZE, start:]
    finite = True
    for k in range(size):
        finite &= abs(low[k]) + abs(high[k]) + sizes[k] < 1e60
    return finite


@compiled
def _conclude(forms: Forms, region: Region, value: int, scores: Floats) -> tuple[float, float]:
    dim, place, first = scores.size, forms.layout[PLACE, value], forms.counts[SQUARES]
    row = forms.coefficients[place : place + forms.layout[DEPTH, value]]
    slopes, last = row[1 : dim + 1], first
    for i in range(dim):
        scores[i] += _SLOPE_SCORE * abs(slopes[i])
        for j in range(i + 1 if 0 < first < row.size else 0):
            scores[i] += _SQUARE_SCORE / 2 * abs(row[last])
            scores[j] += _SQUARE_SCORE / 2 * abs(row[last])
            last += 1
    for term in range(dim + 1, row.size):
        if not first <= term < last:
            add(scores, abs(row[term]), forms.shares[term])
    below, above, symbols = curved_range(row, first, region, forms.facts[ERROR, value], forms.facts[SIZE, value])
    down, up = linear_top(region, slopes, -1.0) - below, linear_top(region, slopes, 1.0) + above
    if last > first and region.numbers[LARGE]:
        down = min(down, ball_top(region, slopes, row[first:], -1.0))
        up = min(up, ball_top(region, slopes, row[first:], 1.0))
    return down + symbols - row[0], up + symbols + row[0]
