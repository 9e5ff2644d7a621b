"""The sets, the tube and the simulated trajectories: in a plane of two states, or one state against time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from nnsbf.models.arrays import Floats
from nnsbf.models.properties.sets import Box, stack_boxes

from .scene import Scene
from .shapes import add_bands, add_boxes, add_sets, has_circle, spans
from .style import FAILING, GOAL, INITIAL, INK, MUTED, OBSTACLE_FILL, PROVED, TUBE_FILL, UNSAFE_FILL, label

MOST_POINTS = 200
"""Of one trajectory. A longer one is drawn through evenly spaced steps."""

_THIN = 0.15  # of a state's range: a tube that stays within so little gets a close-up
_LONGEST = 25  # ratio of a map's sides, past which equal scales would leave only a line
_UNSAFE: dict[str, Any] = {"facecolor": UNSAFE_FILL, "linewidth": 0, "zorder": 0, "label": "Outside the safe set"}
_OBSTACLE: dict[str, Any] = {"facecolor": OBSTACLE_FILL, "linewidth": 0, "zorder": 2, "label": "Obstacle"}
_SHADOW = _OBSTACLE | {"alpha": 0.2, "hatch": "////", "edgecolor": INK, "label": "Obstacle, projected"}
_INITIAL: dict[str, Any] = {"edgecolor": INITIAL, "linewidth": 1.5, "zorder": 5, "label": "Initial set"}
_GOAL: dict[str, Any] = {"facecolor": (GOAL, 0.13), "edgecolor": GOAL, "linewidth": 1.2, "zorder": 1.9}
_TUBE: dict[str, Any] = {"facecolor": TUBE_FILL, "linewidth": 0, "zorder": 0.6, "label": "The tube"}


def _marked_sets(scene: Scene, projected: bool) -> Iterator[tuple[tuple[Box, ...], dict[str, Any]]]:
    spec = scene.spec
    yield spec.obstacles, _SHADOW if projected else _OBSTACLE
    yield spec.goal.sets, _GOAL | {"label": ("Target" if spec.target else "Final set") + ", projected" * projected}


def draw_plane(ax: Axes, scene: Scene, view: Floats, point: Floats | None = None) -> None:
    """The sets: projected, or sliced through ``point``. The initial set is always projected."""
    spec, (x, y) = scene.spec, scene.shown
    low, high = spec.safe.corners[:, scene.shown]
    if (view[0] < low).any() or (view[1] > high).any() or spec.safe.constraints:
        add_boxes(ax, view[None], **_UNSAFE)
    add_sets(ax, scene, [spec.safe], view, point, facecolor="white", edgecolor=INK, linewidth=0.8, zorder=0.5)
    for boxes, look in _marked_sets(scene, point is None and bool(scene.hidden)):
        add_sets(ax, scene, boxes, view, point, **look)
    add_sets(ax, scene, spec.initial, view, None, facecolor="none", **_INITIAL)
    initial = stack_boxes(spec.initial, spec.dim)[:, :, scene.shown]
    specks = initial[(initial[:, 1] - initial[:, 0] < 0.005 * (view[1] - view[0])).all(axis=1)]
    ax.plot(*specks.mean(axis=1).T, linestyle="none", marker="s", markersize=3, color=INITIAL, zorder=5)
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    if has_circle(scene) and (view[1] - view[0]).max() < _LONGEST * (view[1] - view[0]).min():
        ax.set_aspect("equal")
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 4, 5, 10], min_n_ticks=3))
    ax.locator_params(axis="y", nbins=5)
    label(ax, scene.name(x), scene.name(y))


def draw_line(ax: Axes, scene: Scene, axis: int, view: Floats, point: Floats | None, upright: bool) -> None:
    """The sets along one state's range ``view``, as bands. Against time, a final set is a bar at the last step."""
    spec, projected = scene.spec, point is None and scene.spec.dim > 1
    outside = np.concatenate([view[:1], spans(scene, [spec.safe], axis, view, point).ravel(), view[1:]]).reshape(-1, 2)
    add_bands(ax, outside[outside[:, 0] < outside[:, 1]], upright, **_UNSAFE)
    for boxes, look in _marked_sets(scene, projected):
        found = spans(scene, boxes, axis, view, point)
        if projected:  # a shadow over the whole range says nothing about this state
            low, high = np.clip(spec.safe.corners[:, axis], *view)
            found = found[(found[:, 0] > low) | (found[:, 1] < high)]
        if boxes and boxes is spec.final and not upright:
            _add_bars(ax, found, spec.steps, **look)
        else:
            add_bands(ax, found, upright, **look)


def _add_bars(ax: Axes, intervals: Floats, time: int, **look: Any) -> None:
    corners = np.stack([np.full_like(intervals, time), intervals], axis=-1)
    add_boxes(ax, corners, **(look | {"facecolor": "none", "linewidth": 3}))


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
    if scene.tube is not None:
        low, high = scene.tube[:, :, axis].T
        ax.fill_between(np.arange(len(low)), low, high, **_TUBE)
        view = _close_up(ax, scene, axis)
    draw_line(ax, scene, axis, view, None, upright=False)
    _add_bars(ax, spans(scene, scene.spec.initial, axis, view, None), 0, **_INITIAL)
    draw_trajectories(ax, scene, axis)
    ax.set(xlim=np.array([-0.03, 1.03]) * scene.duration, ylim=view)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    label(ax, "step", scene.name(axis))


def _close_up(ax: Axes, scene: Scene, axis: int) -> Floats:
    """The range to show. Limits that fall outside it are written above the axes."""
    whole, near = scene.whole[:, axis], scene.visited[:, axis]
    if not 0 < near[1] - near[0] < _THIN * (whole[1] - whole[0]):
        return whole
    low, high = scene.spec.safe.corners[:, axis]
    ax.set_title(f"safe from {low:.4g} to {high:.4g}".replace("inf", "∞"), fontsize="small", color=MUTED, pad=3)
    return np.asarray(near + np.array([-0.1, 0.1]) * (near[1] - near[0]))


def draw_overview(ax: Axes, scene: Scene) -> None:
    """The sets, the tube and the trajectories, without a barrier."""
    if len(scene.shown) == 1:
        draw_history(ax, scene, scene.shown[0])
        return
    view = scene.whole[:, scene.shown]
    draw_plane(ax, scene, view)
    if scene.tube is not None:
        add_boxes(ax, scene.tube[:, :, scene.shown], **_TUBE)
    draw_trajectories(ax, scene)
