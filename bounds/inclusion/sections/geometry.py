"""Sections, and the coordinates in which they are cut into cells.

A section is ``centre + generators · [−1, 1]^g`` plus, for each of its ``shapes`` S, the ellipsoid whose support in the
direction w is ``√(wᵀ S w)``. Each of its points is ``centre + frame · u`` for some u in its `Framed` counterpart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nnsbf.models.arrays import EPS, TINY, Floats


class Sections(NamedTuple):
    """With a linear fit of a map f on each. The *residual* at x is ``rows · (f(x) − slopes · (x − centre))``."""

    centre: Floats  # [section, x]
    generators: Floats  # [section, x, g]
    shapes: Floats  # [section, ellipsoid, x, x], positive semidefinite
    frame: Floats  # [section, x, u], any invertible matrix; the rounder it makes the section, the better
    slopes: Floats  # [section, y, x]
    rows: Floats  # [section, residual, y]


class Framed(NamedTuple):
    """Each section in the coordinates u, widened by ``slop`` on each axis. It lies in ``±extent`` and in a ball."""

    generators: Floats  # [section, u, g]
    shapes: Floats  # [section, ellipsoid, u, u]
    slop: Floats  # [section]
    extent: Floats  # [section, u]; NaN where the frame is singular
    radius: Floats  # [section]
    hull: Floats  # [section, dir, x]: a box around the section's part of the domain


def framed(sections: Sections, domain: Floats) -> Framed:
    """With W near the frame's inverse, ``u = W (x − centre) + (I − W · frame) u``, and the last term is small."""
    dim, count = sections.generators.shape[1:]
    rounding = 2 * (2 * dim + count + 8) * EPS
    scale = np.abs(sections.frame).max(axis=2, keepdims=True) + TINY
    W = np.linalg.pinv(np.nan_to_num(sections.frame / scale)) / scale.transpose(0, 2, 1)
    defect = np.abs(np.eye(dim) - W @ sections.frame) + rounding * (np.abs(W) @ np.abs(sections.frame))
    contraction = defect.sum(axis=2).max(axis=1)

    reach = _extent(sections.generators, sections.shapes) * (1 + rounding)
    generators = W @ sections.generators
    shapes = W[:, None] @ sections.shapes @ W.transpose(0, 2, 1)[:, None]
    sizes = _roots(sections.shapes) @ np.abs(W).transpose(0, 2, 1)
    shapes = (shapes + shapes.swapaxes(2, 3)) / 2 + (dim * rounding * sizes**2 + TINY)[..., None] * np.eye(dim)
    extent = _extent(generators, shapes) * (1 + rounding)
    slop = rounding * (np.abs(W) @ reach[..., None]).max(axis=(1, 2)) + 1e-30
    slop = np.where(contraction < 0.25, slop + 2 * contraction * (extent.max(axis=1) + slop), np.nan)

    margin = reach + 2 * EPS * np.abs(sections.centre) + TINY
    hull = np.stack([np.maximum(sections.centre - margin, domain[0]), np.minimum(sections.centre + margin, domain[1])])
    radius = _radius(generators, shapes) + slop * dim
    return Framed(generators, shapes, slop, extent + slop[:, None], radius, np.ascontiguousarray(hull.swapaxes(0, 1)))


def _roots(shapes: Floats) -> Floats:
    return np.sqrt(np.diagonal(shapes, axis1=-2, axis2=-1))


def _extent(generators: Floats, shapes: Floats) -> Floats:
    return np.asarray(np.abs(generators).sum(axis=2) + _roots(shapes).sum(axis=1))


def _radius(generators: Floats, shapes: Floats) -> Floats:
    """For any positive weights s, a sum of ellipsoids lies in the one of shape ``Σ s · Σ (S / s)``."""
    lengths = np.linalg.norm(generators, axis=1) + 1e-100
    sizes = np.linalg.norm(_roots(shapes), axis=2) + 1e-100
    shape = (generators / lengths[:, None]) @ generators.transpose(0, 2, 1) + (shapes / sizes[..., None, None]).sum(1)
    finite = np.isfinite(shape).all(axis=(1, 2))
    largest = np.linalg.eigvalsh(np.where(finite[:, None, None], shape, 0.0))[:, -1]
    return np.where(finite, np.sqrt(largest * (lengths.sum(axis=1) + sizes.sum(axis=1))) * (1 + 1e-9), np.nan)
