"""A linear fit of one step on each piece's section, from samples. Nothing here enters the proof but as a choice."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.sections.geometry import Sections
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models.arrays import Floats
from nnsbf.models.dynamics import Dynamics

from .axes import candidates
from .spread import Spread, diagonal, roots, scale_of, take

CELL_ORDER = 1.5
"""Stage 1's excess falls with about this power of the cells' width."""
_PAIRS, _PAIRS_EACH_AXIS = 24, 8  # of opposite samples
_MOST_EXTRA = 512  # further pairs, one for each cell that the section may get
_REWEIGHTINGS = 5  # more hardly narrow the residuals
_PROBES, _PROBE_STEP = 6, 0.2  # points at which the residual's gradient is taken, and over what part of the section
_THINNEST = 1e-6  # added to the section's squared width in every direction, so that its frame can be inverted
_EVEN = 0.03  # of the curvature is taken to be spread over all directions, since stage 1's gaps are


class Fit(NamedTuple):
    sections: Sections
    sampled: Floats  # [piece, dir, residual]: the range of the residuals at the samples; NaN if one is undefined
    weights: Floats  # [piece, residual]: of a unit of each, relative to the next section
    curvature: Floats  # [piece, u]: how much the residual changes along each of the frame's axes


@cache
def _pattern(dim: int, extra: int) -> tuple[Floats, Floats]:
    """Directions, and how far toward the boundary each sample lies."""
    rng, count = np.random.default_rng(0), _PAIRS + _PAIRS_EACH_AXIS * dim + extra
    return rng.normal(size=(count, dim)), np.where(np.arange(count) % 5 == 4, rng.random(count), 1.0)[:, None]


def fit(
    dynamics: Dynamics,
    inputs: Spread,
    radius: Floats,
    added: Floats,
    domain: Floats,
    cells: int,
    bounds: ResidualBounds | None,
) -> Fit:
    """``added[piece, x, x]`` is the shape of the noise that the step adds. ``bounds`` helps to choose the rows."""
    centre, generators = inputs.centre, inputs.generators
    count, dim = centre.shape
    shapes = np.stack([inputs.merged, inputs.covariance * (radius**2 * (1 + 1e-12))[:, None, None]], axis=1)
    scale = scale_of(centre, np.abs(generators).sum(axis=2) + roots(shapes).sum(axis=1))
    frame = scale[..., None] * _root(generators / scale[..., None], shapes / _outer(scale)[:, None])
    inverse = np.linalg.inv(frame / scale[..., None]) / scale[:, None]

    directions, depths = _pattern(dim, min(cells, _MOST_EXTRA))
    normals = directions @ inverse
    offsets = np.sign(normals @ generators) @ generators.transpose(0, 2, 1)
    for shape in shapes.swapaxes(0, 1):
        pushed = normals @ shape
        offsets += pushed / np.sqrt(np.abs((pushed * normals).sum(axis=2, keepdims=True)) + 1e-200)
    offsets = offsets * depths + 1e-2 * np.roll(directions, 1, axis=0) @ frame.transpose(0, 2, 1) / np.sqrt(dim)
    steps = _PROBE_STEP * frame.transpose(0, 2, 1)
    probes = (offsets[:, :_PROBES, None] - steps[:, None]).reshape(count, -1, dim)
    offsets = np.concatenate([offsets, -offsets, np.zeros((count, 1, dim)), probes], axis=1)
    points = np.clip(centre[:, None] + offsets, domain[0], domain[1])
    images, offsets, samples = dynamics(points), points - centre[:, None], 2 * len(directions) + 1
    defined = np.isfinite(images).all(axis=(1, 2)) & (np.abs(images).max(axis=(1, 2)) < 1e50)
    images[~defined] = 0.0

    design = offsets[:, :samples] @ inverse.transpose(0, 2, 1)
    design -= design.mean(axis=1, keepdims=True)
    rises = images[:, :samples] - images[:, samples - 1, None]
    gram = design.transpose(0, 2, 1) @ design + 1e-11 * np.eye(dim)
    turned = np.linalg.solve(gram, design.transpose(0, 2, 1) @ rises).transpose(0, 2, 1)
    slopes = turned @ inverse
    residuals = images - offsets @ slopes.transpose(0, 2, 1)

    misses = residuals[:, :samples] - residuals[:, :samples].mean(axis=1, keepdims=True)
    scatter = misses.transpose(0, 2, 1) @ misses / samples
    following = turned @ turned.transpose(0, 2, 1) + added + 9 * scatter
    units = scale_of(images[:, samples - 1], roots(following))
    following = following / _outer(units) + _THINNEST * np.eye(units.shape[1])
    axes = candidates(scatter / _outer(units))
    rows = np.linalg.inv(axes) / units[:, None, None]
    weights = roots(axes.swapaxes(2, 3) @ np.linalg.inv(following)[:, None] @ axes)
    widths = np.ptp(rows @ misses.transpose(0, 2, 1)[:, None], axis=3)
    if bounds is not None:
        whole = _whole(bounds, Sections(centre, generators, shapes, frame, slopes, rows))
        widths += np.nan_to_num(np.maximum(whole - widths, 0), posinf=0) * cells ** (-CELL_ORDER / dim)
    best = np.arange(count), np.sqrt(widths * weights).sum(axis=2).argmin(axis=1)  # thin directions add up too
    axes, rows, weights = axes[best], rows[best], weights[best]
    residuals = residuals @ rows.transpose(0, 2, 1)
    if cells > 1:  # with one, stage 1's excess dwarfs what this gains
        correction = _toward_minimax(design, residuals[:, :samples]) @ inverse
        slopes = slopes + (units[..., None] * axes) @ correction
        residuals -= offsets @ correction.transpose(0, 2, 1)
    sampled = np.stack([residuals[:, :samples].min(axis=1), residuals[:, :samples].max(axis=1)], axis=1)
    sampled[~defined] = np.nan

    changes = residuals[:, samples:].reshape(count, _PROBES, dim, -1) - residuals[:, :_PROBES, None]
    changes = (changes * weights[:, None, None]).swapaxes(1, 2).reshape(count, dim, -1)
    bends, turn = np.linalg.eigh(changes @ changes.transpose(0, 2, 1))
    curvature = np.sqrt(np.abs(bends) / (bends.sum(axis=1, keepdims=True) + 1e-16) + _EVEN / dim)
    return Fit(Sections(centre, generators, shapes, frame @ turn, slopes, rows), sampled, weights, curvature)


def _whole(bounds: ResidualBounds, sections: Sections) -> Floats:
    """``[piece, candidate, residual]``: the widths that stage 1 proves with one cell, for each candidate's rows."""
    count, ways, dim = sections.rows.shape[:3]
    which = np.repeat(np.arange(count), ways)
    frames, each = take(bounds.prepare(sections), which), take(sections._replace(rows=sections.slopes), which)
    cells = np.tile([[-1.0], [1.0]], (which.size, 1, sections.centre.shape[1]))
    found = bounds(each._replace(rows=sections.rows.reshape(-1, dim, dim)), frames, np.arange(which.size), cells)
    return np.diff(found.bounds, axis=1).reshape(count, ways, dim)


def _toward_minimax(design: Floats, residuals: Floats) -> Floats:
    """``[piece, residual, u]``: slopes that narrow each residual's range, by Lawson's reweighting."""
    design = np.concatenate([design, np.ones((*design.shape[:2], 1))], axis=2)[:, None]
    values = misses = (residuals - residuals[:, :1]).transpose(0, 2, 1)[..., None]
    weights, solution = np.ones(values.shape), np.zeros((*values.shape[:2], design.shape[3], 1))
    for _ in range(_REWEIGHTINGS):
        weights *= np.abs(misses - (misses.max(axis=2, keepdims=True) + misses.min(axis=2, keepdims=True)) / 2) + 1e-30
        weights = weights / weights.sum(axis=2, keepdims=True) + 0.02 / values.shape[2]
        weighted = (design * weights).swapaxes(2, 3)
        solution = np.linalg.solve(weighted @ design + 1e-12 * np.eye(design.shape[3]), weighted @ values)
        misses = values - design @ solution
    return np.asarray(solution[:, :, :-1, 0] * (np.ptp(misses, axis=2) < np.ptp(values, axis=2)))


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]


def _root(generators: Floats, shapes: Floats) -> Floats:
    """A matrix that maps the unit ball onto a small ellipsoid around a section of extents near 1."""
    count, dim = generators.shape[:2]
    metric = np.tile(np.eye(dim), (count, 1, 1))
    for _ in range(3):
        lengths = np.sqrt(np.abs((generators * (metric @ generators)).sum(axis=1))) + 1e-50
        sizes = np.sqrt(np.abs((shapes * metric[:, None]).sum(axis=(2, 3)))) + 1e-50
        shape = (generators / lengths[:, None]) @ generators.transpose(0, 2, 1)
        shape += (shapes / sizes[..., None, None]).sum(axis=1)
        shape *= (lengths.sum(axis=1) + sizes.sum(axis=1))[:, None, None]
        shape += diagonal(_THINNEST * np.maximum(roots(shape) ** 2, 1.0))
        metric = np.linalg.inv(shape)
    return np.linalg.cholesky(shape)
