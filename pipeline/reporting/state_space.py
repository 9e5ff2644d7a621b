"""The sets and the simulated trajectories, in a plane of two states or against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box, stack_boxes

from .scene import Scene
from .style import FAILING, INITIAL, INK, OBSTACLE_FILL, PROVED, UNSAFE_FILL, label

MOST_POINTS = 200
"""Of one trajectory. A longer one is drawn through evenly spaced steps."""

_UNSAFE: dict[str, Any] = {"facecolor": UNSAFE_FILL, "linewidth": 0, "zorder": 0, "label": "Outside the safe set"}
_OBSTACLE: dict[str, Any] = {"facecolor": OBSTACLE_FILL, "linewidth": 0, "zorder": 2, "label": "Obstacle"}
_SHADOW = _OBSTACLE | {"alpha": 0.35, "label": "Obstacle, projected"}
_INITIAL: dict[str, Any] = {"edgecolor": INITIAL, "linewidth": 1.5, "zorder": 5, "label": "Initial set"}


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


def _corners(boxes: Sequence[Box], dim: int, axes: Sequence[int]) -> Floats:
    return stack_boxes(boxes, dim)[:, :, axes]


def _obstacles(scene: Scene, axes: Sequence[int], point: Floats | None) -> tuple[Floats, dict[str, Any]]:
    """Those that the slice through the point cuts; with no point, the shadows of all."""
    spec = scene.spec
    others = [axis for axis in range(spec.dim) if axis not in axes]
    boxes = [box for box in spec.obstacles if point is None or ((box.low <= point) & (point <= box.high))[others].all()]
    return _corners(boxes, spec.dim, axes), _SHADOW if point is None and others else _OBSTACLE


def draw_plane(ax: Axes, scene: Scene, view: Floats, point: Floats | None = None) -> None:
    """The sets: projected, or with the obstacles sliced through ``point``."""
    spec, (x, y) = scene.spec, scene.shown
    low, high = spec.safe.corners[:, scene.shown]
    if (view[0] < low).any() or (view[1] > high).any():
        add_boxes(ax, view[None], **_UNSAFE)
    safe = Rectangle(tuple(low), *(high - low), facecolor="white", edgecolor=INK, linewidth=0.8, zorder=0.5)
    ax.add_patch(safe)
    obstacles, look = _obstacles(scene, scene.shown, point)
    add_boxes(ax, obstacles, **look)
    initial = _corners(spec.initial, spec.dim, scene.shown)
    add_boxes(ax, initial, facecolor="none", **_INITIAL)
    specks = initial[(initial[:, 1] - initial[:, 0] < 0.005 * (view[1] - view[0])).all(axis=1)]
    ax.plot(*specks.mean(axis=1).T, linestyle="none", marker="s", markersize=3, color=INITIAL, zorder=5)
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10], min_n_ticks=3))
    ax.locator_params(axis="y", nbins=5)
    label(ax, scene.name(x), scene.name(y))


def draw_line(ax: Axes, scene: Scene, axis: int, view: Floats, point: Floats | None, upright: bool) -> None:
    """The unsafe parts of one state's range ``view``, as bands."""
    low, high = scene.spec.safe.corners[:, axis]
    outside = np.array([[view[0], low], [high, view[1]]])
    add_bands(ax, outside[outside[:, 0] < outside[:, 1]], upright, **_UNSAFE)
    obstacles, look = _obstacles(scene, [axis], point)
    add_bands(ax, obstacles[..., 0], upright, **look)


def draw_trajectories(ax: Axes, scene: Scene, axis: int | None = None) -> None:
    """In the plane of the shown states, or one state against time."""

    def line(path: Floats) -> Floats:
        times = np.flatnonzero(np.isfinite(path).all(axis=1))
        times = times[np.linspace(0, len(times) - 1, min(len(times), MOST_POINTS)).round().astype(int)]
        return path[times][:, scene.shown] if axis is None else np.column_stack([times, path[times, axis]])

    if scene.simulates:
        lines = [line(path) for path in scene.paths.swapaxes(0, 1)]
        look: dict[str, Any] = {"colors": PROVED, "linewidths": 0.6, "alpha": 0.5, "zorder": 3}
        ax.add_collection(LineCollection(lines, label="Simulated runs", **look), autolim=False)
    if scene.simulated is not None and len(points := line(scene.failing)):
        share = f"{scene.simulated.failures:,} of {scene.simulated.runs:,}"
        ax.plot(*points.T, color=FAILING, linewidth=1.3, zorder=6, label=f"A failing run ({share} fail)")
        ax.plot(*points[-1], color=FAILING, marker="X", markersize=7, markeredgecolor="white", zorder=6)


def draw_history(ax: Axes, scene: Scene, axis: int) -> None:
    """One state against time, between its limits."""
    view = scene.whole[:, axis]
    draw_line(ax, scene, axis, view, None, upright=False)
    starts = _corners(scene.spec.initial, scene.spec.dim, [axis])
    add_boxes(ax, np.concatenate([0 * starts, starts], axis=2), facecolor="none", **(_INITIAL | {"linewidth": 3}))
    draw_trajectories(ax, scene, axis)
    ax.set(xlim=np.array([-0.03, 1.03]) * scene.spec.steps, ylim=view)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    label(ax, "step", scene.name(axis))


def draw_overview(ax: Axes, scene: Scene) -> None:
    """The sets and the trajectories, without the barrier."""
    if len(scene.shown) == 1:
        draw_history(ax, scene, scene.shown[0])
    else:
        draw_plane(ax, scene, scene.whole[:, scene.shown])
        draw_trajectories(ax, scene)
