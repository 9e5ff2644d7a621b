"""The sets as a picture shows them: sliced or projected, and cut to the view."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import PathPatch

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box, stack_boxes

from .scene import Scene

_PIXELS = {1: 800, 2: 140}  # along each shown axis of a curved set, by the number of axes
_FEW_PIXELS = 25  # across a set, below which it is sampled again, from close by
_PROBES, _STEP = 12, 1e-5  # points at which a constraint's slope is taken, and the share of the view to take it over
_TRIED, _LAYERS = 4096, {1: 200, 2: 24}  # points of a curved set; its shadow is the union of slices through some


def add_boxes(ax: Axes, corners: Floats, **look: Any) -> None:
    """``corners`` is ``[box, dir, 2]``."""
    if len(corners):
        outlines = np.stack([corners[:, [0, 1, 1, 0], 0], corners[:, [0, 0, 1, 1], 1]], axis=-1)
        ax.add_collection(PolyCollection(list(outlines), **look), autolim=False)


def add_bands(ax: Axes, intervals: Floats, upright: bool, **look: Any) -> None:
    """``intervals`` is ``[interval, dir]``. Upright bands lie on the horizontal axis, and fill the height."""
    corners = np.stack([intervals, np.broadcast_to([0.0, 1.0], intervals.shape)], axis=-1)
    transform = ax.get_xaxis_transform() if upright else ax.get_yaxis_transform()
    add_boxes(ax, corners if upright else corners[..., ::-1], transform=transform, **look)


def add_sets(ax: Axes, scene: Scene, boxes: Sequence[Box], view: Floats, point: Floats | None, **look: Any) -> None:
    """In the plane of the shown states: the slice through ``point``, or with no point the shadow."""
    boxes = _met(boxes, scene.shown, point)
    plain = [box for box in boxes if box.constraints is None]
    add_boxes(ax, _cut(plain, scene, scene.shown, view), **look)
    for box in (box for box in boxes if box.constraints is not None):
        (x, y), excess = _excess(box, scene, scene.shown, view, point)
        i, j = np.nonzero(excess <= max(excess.min(), 0.0))
        if max(np.ptp(i), np.ptp(j)) < _FEW_PIXELS:  # a small set would have corners, or be missed
            i, j = (np.clip([indices.min() - 2, indices.max() + 2], 0, len(x) - 1) for indices in (i, j))
            (x, y), excess = _excess(box, scene, scene.shown, np.column_stack([x[i], y[j]]), point)
        if (excess <= 0).any() and x[0] < x[-1] and y[0] < y[-1]:
            filled = ax.contourf(x, y, excess.T, levels=[excess.min() - 1, 0])
            ax.add_artist(PathPatch(filled.get_paths()[0], **look))
            filled.remove()


def has_circle(scene: Scene) -> bool:
    """Whether a set has a circular edge in the plane of the shown states: all its normals then meet in one point."""
    spec, view = scene.spec, scene.whole[:, scene.shown]
    plane, step = np.random.default_rng(0).uniform(view[0], view[1], (_PROBES, 2)), _STEP * (view[1] - view[0]).min()
    points = np.tile(scene.whole.mean(axis=0), (2, 2, _PROBES, 1))  # [side, direction, probe, x]
    points[..., scene.shown] = plane + step * np.array([np.eye(2), -np.eye(2)])[:, :, None]
    for box in (*spec.obstacles, *spec.goal.sets, spec.safe, *spec.initial):
        values = box.constraints.graph(points) if box.constraints else np.empty((2, 2, _PROBES, 0))
        for slopes in (values[0] - values[1]).T:
            lengths = np.hypot(*slopes.T)
            if (np.isfinite(lengths) & (lengths > 0)).all():
                tangents = slopes[:, ::-1] * [1, -1] / lengths[:, None]
                offsets = (tangents * plane).sum(axis=1)
                centre = np.linalg.lstsq(tangents, offsets, rcond=1e-3)[0]
                if np.abs(tangents @ centre - offsets).max() < 100 * step:
                    return True
    return False


def spans(scene: Scene, boxes: Sequence[Box], axis: int, view: Floats, point: Floats | None) -> Floats:
    """``[interval, dir]``: the same along one state, whose range ``view`` is."""
    boxes = _met(boxes, [axis], point)
    found = [_cut([box for box in boxes if box.constraints is None], scene, [axis], view[:, None])[..., 0]]
    for box in (box for box in boxes if box.constraints is not None):
        (x,), excess = _excess(box, scene, [axis], view[:, None], point)
        changes = np.flatnonzero(np.diff(excess <= 0, prepend=False, append=False))
        found.append(np.column_stack([x[changes[::2]], x[changes[1::2] - 1]]))
    return np.concatenate(found)


def _met(boxes: Sequence[Box], axes: Sequence[int], point: Floats | None) -> Sequence[Box]:
    if point is None:
        return boxes
    return [box for box in boxes if np.delete((box.low <= point) & (point <= box.high), axes).all()]


def _cut(boxes: Sequence[Box], scene: Scene, axes: Sequence[int], view: Floats) -> Floats:
    """``[box, dir, shown axis]``, with faces that lie far away moved to just outside the view."""
    beyond = 0.05 * (view[1] - view[0])
    return np.clip(stack_boxes(boxes, scene.spec.dim)[:, :, axes], view[0] - beyond, view[1] + beyond)


def _excess(
    box: Box, scene: Scene, axes: Sequence[int], view: Floats, point: Floats | None
) -> tuple[list[Floats], Floats]:
    """Ticks that span the box, and at each of their crossings a number that is at most 0 just in the set."""
    assert box.constraints is not None
    graph, [corners] = box.constraints.graph, _cut([box], scene, axes, view)
    ticks = [np.linspace(low, high, _PIXELS[len(axes)]) for low, high in corners.T]
    if point is not None:
        layers = point[None]
    else:
        low, high = np.clip(scene.whole, box.low, box.high)
        tried = np.random.default_rng(0).uniform(low, high, (_TRIED, box.dim))
        tried = tried[np.argsort(graph(tried).max(axis=1))]  # the deepest first
        inside = max(int(box.contains(tried).sum()), 1)
        count = _LAYERS[len(axes)] if np.delete(graph.reads_input, axes).any() else 1
        layers = tried[np.unique(((inside - 1) * np.linspace(0, 1, count) ** 2).astype(int))]
    points, excess = np.empty((*map(len, ticks), box.dim)), np.full(tuple(map(len, ticks)), np.nan)
    for layer in layers:
        points[:] = layer
        points[..., axes] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
        excess = np.fmin(excess, graph(points).max(axis=-1))
    return ticks, np.nan_to_num(excess, nan=1.0, posinf=1.0, neginf=-1.0)
