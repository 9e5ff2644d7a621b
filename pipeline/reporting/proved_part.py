"""Where a proof holds and where it is lost: the proved part of the initial set, and the places of the losses."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .legends import legend_below
from .scene import Scene, Slice
from .state_space import draw_plane
from .style import FAILING, INK, PROVED, label

_PIXELS = 400
_MARGIN = 0.08  # of the initial set's width
_APART = 0.04  # of the map: places that are nearer share a label
_FILLS = {"Not proved": "#f6d9d4", "Proved": "#8fd3b4"}


def part_figure(scene: Scene) -> Figure:
    """A close-up of the initial set, coloured by whether the requirement is proved from each start."""
    assert scene.part is not None
    corners = np.concatenate([box.corners for box in scene.spec.initial])[:, scene.shown]
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = _MARGIN * np.where(high > low, high - low, np.maximum(np.abs(low), 1.0))
    view = np.stack([low - margin, high + margin])
    # Where the set is flat, the pixels next to it take its value.
    edges = np.linspace(view[0], view[1], _PIXELS + 1).T
    centres = [
        np.where((abs(middles - start) < _MARGIN * room) & (start == end), start, middles)
        for middles, start, end, room in zip((edges[:, 1:] + edges[:, :-1]) / 2, low, high, margin, strict=True)
    ]
    points = np.tile(scene.part_point, (*map(len, centres), 1))
    points[..., scene.shown] = np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
    inside = np.any([box.contains(points) for box in scene.spec.initial], axis=0)
    proved = np.where(inside, scene.certificate.result.barrier(points) <= 1 - scene.part[0], np.nan)

    figure = Figure((6.4, 4.4 if len(centres) == 2 else 1.8), layout="constrained")
    ax, ends = figure.add_subplot(), np.column_stack([view, [0, 1]])
    extent = ends[0, 0], ends[1, 0], ends[0, 1], ends[1, 1]
    look: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "zorder": 1}
    ax.imshow(
        np.atleast_2d(proved.T), cmap=ListedColormap(list(_FILLS.values())), vmin=0, vmax=1, extent=extent, **look
    )
    for name, fill in reversed(_FILLS.items()):
        ax.fill([], [], color=fill, label=name)
    if len(centres) == 2:
        draw_plane(ax, scene, view, scene.part_point)
    else:
        ax.set_yticks([])
        label(ax, scene.name(scene.shown[0]), "")
    if scene.simulated is not None and scene.simulated.failures:
        worst = (*np.array(scene.simulated.full_start)[scene.shown], 0.5)[:2]
        ax.plot(*worst, "X", color=FAILING, markersize=9, markeredgecolor="white", zorder=6, label="Worst start found")
    ax.set_title(f"Safety ≥ {scene.part[0]}, by start")
    legend_below(figure, [ax])
    return figure


def outline_part(ax: Axes, scene: Scene, part: Slice) -> None:
    """On the map of step 0, the curve within which the requirement is proved."""
    if scene.part is None or part.step:
        return
    proved = part.values <= 1 - scene.part[0]
    if proved.any():
        ax.contour(*part.centres, proved.T.astype(float), [0.5], colors=PROVED, linewidths=1.4, zorder=5)
        ax.plot([], [], color=PROVED, linewidth=1.4, label=f"Safety ≥ {scene.part[0]} within")


def draw_losses(ax: Axes, scene: Scene) -> None:
    """Marks each loss with its number in the table. Over a single state, they stand at the top of the scale."""
    places = scene.lost_at if len(scene.shown) == 2 else np.column_stack([scene.lost_at, np.ones(len(scene.lost_at))])
    if not len(places):
        return
    look: dict[str, Any] = {"marker": "D", "s": 36, "color": INK, "edgecolors": "white", "zorder": 7}
    ax.scatter(*places.T, label="Where the proof is lost", **look)
    scaled = places / [np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())]
    groups = (np.abs(scaled[:, None] - scaled) < _APART).all(axis=2).argmax(axis=1)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    for first in np.unique(groups):
        numbers = ", ".join(str(number + 1) for number in np.flatnonzero(groups == first))
        ax.annotate(numbers, tuple(places[first]), (6, 5), textcoords="offset points", color=INK, bbox=box, zorder=8)
