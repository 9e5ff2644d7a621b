"""The barrier as a map over two states, or as curves over one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from nnsbf.models.arrays import Floats
from nnsbf.pipeline.wording.text import count

from .legends import legend_below
from .proved_part import draw_losses, outline_part
from .scene import Scene, Slice, much_smaller
from .shapes import add_bands, add_boxes, add_sets, has_circle, spans
from .state_space import draw_line, draw_overview, draw_plane, draw_trajectories
from .style import (
    COLOUR_MAP,
    INITIAL,
    INK,
    LITERAL,
    MUTED,
    PROVED,
    label,
    probability_axis,
    probability_ticks,
    short,
)

WIDTH = 8.6
"""Of a figure as wide as the page, in inches."""

_WIDE = 1.3  # ratio of the sides from which maps with equal scales fit better two to a row
_GIVEN_UP = "Given up: counted as unsafe"


def barrier_figure(scene: Scene) -> Figure:
    """The trajectories in the whole safe set, then the barrier at several steps."""
    slices = _slices(scene)
    overview = scene.simulates or not slices
    panels = overview + (len(slices) if len(scene.shown) == 2 else bool(slices))
    sides = np.diff(scene.whole[:, scene.shown], axis=0)[0]
    is_wide = len(sides) == 2 and sides[0] > _WIDE * sides[1] and has_circle(scene)
    columns = min(panels, 2 if panels == 4 or is_wide else 3)
    rows = math.ceil(panels / columns)
    figure = Figure((WIDTH, 3.9 if rows == 1 else 5.9 + 0.4 * bool(scene.hidden)), layout="constrained")
    axs = [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
    if overview:
        draw_overview(axs[0], scene)
        title = "The tube" if scene.tube is not None else "Simulated runs" if scene.simulates else "The sets"
        axs[0].set_title(title + (", projected" if scene.hidden and len(scene.shown) == 2 else ""))
    if slices and len(scene.shown) == 1:
        _draw_curves(axs[-1], scene, slices)
    elif slices:
        floor = scene.floor(slices)
        images = [_draw_map(ax, scene, part, floor) for ax, part in zip(axs[overview:], slices, strict=True)]
        _add_colour_bar(images[-1], axs, scene, floor)
        if overview:
            _mark_zoom(axs[0], scene, slices[-1].view)
    if len(scene.shown) == 2 or slices:
        draw_losses(axs[0 if len(scene.shown) == 2 else -1], scene)
    legend_below(figure, axs)
    return figure


def draw_barrier(ax: Axes, scene: Scene, step: int) -> None:
    """One step, with the trajectories over it."""
    if not scene.has_map:
        draw_overview(ax, scene)
        ax.set_title("No barrier was found" if scene.tube is None else "The tube")
        return
    part = scene.slice(step, scene.view([step, *scene.steps(6)]))
    if len(scene.shown) == 1:
        _draw_curves(ax, scene, [part])
    else:
        floor = scene.floor([part])
        _add_colour_bar(_draw_map(ax, scene, part, floor), [ax], scene, floor)
        draw_trajectories(ax, scene)


def shown_steps(scene: Scene) -> list[int]:
    return scene.steps(5 if scene.simulates else 6)


def _slices(scene: Scene) -> list[Slice]:
    """All share one view, but a first step whose window is much smaller gets a close-up."""
    if not scene.has_map:
        return []
    steps = shown_steps(scene)
    shared, first = scene.view(steps), scene.view([0])
    close_up = len(scene.shown) == 2 and much_smaller(first, shared)
    return [scene.slice(step, first if step == 0 and close_up else shared) for step in steps]


def _mark_zoom(ax: Axes, scene: Scene, view: Floats) -> None:
    if much_smaller(view, scene.whole[:, scene.shown]):
        look: dict[str, Any] = {"facecolor": "none", "edgecolor": INK, "linestyle": "--", "linewidth": 0.7}
        add_boxes(ax, view[None], label="Area of the maps", zorder=4, **look)


def _meaning(scene: Scene) -> str:
    if not scene.stepwise:
        return "barrier B(x)"
    return "bound on the risk over the steps left" if scene.horizon else "bound on the risk for ever"


def _step_text(scene: Scene, step: int) -> str:
    return f"Step {step:,} ({scene.horizon - step:,} to go)" if scene.horizon else "Every step"


def _draw_map(ax: Axes, scene: Scene, part: Slice, floor: float) -> AxesImage:
    (left, bottom), (right, top) = part.view.tolist()
    image = ax.imshow(
        np.clip(part.values, floor, 1.0).T,
        cmap=colormaps[COLOUR_MAP].with_extremes(bad=(0, 0, 0, 0)),
        norm=LogNorm(floor, 1.0),
        extent=(left, right, bottom, top),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        zorder=1,
    )
    if part.given_up.any():
        look: dict[str, Any] = {"facecolor": "white", "edgecolor": "#868f9c", "hatch": "////", "linewidth": 0}
        add_sets(ax, scene, [scene.spec.safe], part.view, part.point, label=_GIVEN_UP, zorder=0.7, **look)
    draw_plane(ax, scene, part.view, part.point)
    outline_part(ax, scene, part)
    if scene.stepwise and scene.simulates and 0 < part.step < len(scene.paths):
        dots: dict[str, Any] = {"color": PROVED, "edgecolors": "white", "linewidths": 0.3, "zorder": 4}
        x, y = scene.paths[part.step][:, scene.shown].T
        ax.scatter(x, y, s=9, label="The runs at that step", **dots)
    title = _step_text(scene, part.step) if scene.stepwise else "The barrier"
    held = "\n" + short(", ".join(scene.held(part.point))) if scene.hidden else ""
    ax.set_title(title + held, **LITERAL)
    return image


def _add_colour_bar(image: AxesImage, axs: list[Axes], scene: Scene, floor: float) -> None:
    extend = "both" if scene.barrier.kind == "polynomial" else "min"
    bar = axs[0].figure.colorbar(image, ax=axs, extend=extend, aspect=20 + 3 * len(axs), pad=0.02)
    bar.set_label(_meaning(scene))
    probability_ticks(bar.ax.yaxis, floor, 1.0)


def _draw_curves(ax: Axes, scene: Scene, slices: Sequence[Slice]) -> None:
    (axis,), view, floor = scene.shown, slices[0].view[:, 0], scene.floor(slices)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(slices)))
    for order, (part, colour) in enumerate(zip(slices, colours, strict=True)):
        name = _step_text(scene, part.step) if scene.stepwise else "The barrier"
        look = {"color": colour, "linewidth": 2.4 if order == 0 else 1.3, "zorder": 4 - order / 10}
        ax.plot(part.centres[0], np.clip(part.values, floor, 1.0), label=name, **look)
    given_up = np.any([part.given_up for part in slices], axis=0)
    if given_up.any():
        ax.plot(slices[0].centres[0], np.where(given_up, 1.0, np.nan), ":", color=MUTED, label=_GIVEN_UP)
    shared = len(slices) == 1 or not scene.hidden
    draw_line(ax, scene, axis, view, slices[0].point if shared else None, upright=True)
    starts = spans(scene, scene.spec.initial, axis, view, None)
    add_bands(ax, starts, True, facecolor=(INITIAL, 0.12), edgecolor=INITIAL, linewidth=0.8, label="Initial set")
    probability_axis(ax, floor / 2, 2.0)
    ax.set_xlim(*view)
    label(ax, scene.name(axis), _meaning(scene))
    title = f"The barrier at {count(len(slices), 'step')}" if len(slices) > 1 else "The barrier"
    held = "\n" + short(", ".join(scene.held(slices[0].point))) if scene.hidden and shared else ""
    ax.set_title(title + held, **LITERAL)
