"""The figures by name: whole, for a file, or on a user's axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnsbf.models.errors import InputError
from nnsbf.pipeline.running.outcome import Outcome
from nnsbf.synthesis.certificate.certificate import Certificate

from . import record
from .barrier_map import WIDTH, barrier_figure, draw_barrier
from .charts import draw_horizon, draw_refinement, draw_stages
from .legends import legend_below, legend_of
from .scene import Scene
from .state_space import draw_history

_CHARTS = {"horizon": draw_horizon, "refinement": draw_refinement, "stages": draw_stages}


def scene_for(source: Certificate | Outcome, figure: str, axes: Sequence[str | int] | None) -> Scene:
    """Refuses what cannot be drawn."""
    certificate = source.certificate if isinstance(source, Outcome) else source
    if not isinstance(certificate, Certificate):
        raise InputError(f"a {type(source).__name__} cannot be drawn: give what `run` or `load_certificate` returns")
    if figure not in ("barrier", *_CHARTS):
        raise InputError(f"there is no figure {figure!r}: give one of barrier, {', '.join(_CHARTS)}")
    record.require_readable(certificate)
    record.require_recorded(certificate, figure)
    return Scene(certificate, axes)


def whole_figure(scene: Scene, name: str) -> Figure:
    """It is not known to pyplot, so it needs no back end and no closing."""
    if name == "barrier":
        return barrier_figure(scene)
    figure = Figure((5.0, 1.7 if name == "stages" else 3.3), layout="constrained")
    ax = figure.add_subplot()
    _CHARTS[name](ax, scene.certificate)
    legend_below(figure, [ax], columns=1)
    return figure


def history_figure(scene: Scene) -> Figure:
    """Every state against time."""
    dim = scene.spec.visible_dim
    columns = min(dim, 3 if dim in (5, 6, 9) else 4)
    rows = math.ceil(dim / columns)
    figure = Figure((WIDTH, 0.8 + min(1.8 * rows, max(10, 1.5 * rows))), layout="constrained")
    axs = [figure.add_subplot(rows, columns, axis + 1) for axis in range(dim)]
    for axis, ax in enumerate(axs):
        draw_history(ax, scene, axis)
    legend_below(figure, axs)
    return figure


def plot(
    certificate: Certificate | Outcome,
    figure: str = "barrier",
    *,
    ax: Axes | None = None,
    axes: Sequence[str | int] | None = None,
    step: int = 0,
) -> Axes:
    """Draw "barrier", "horizon", "refinement" or "stages" on ``ax``, or on a new pyplot figure.

    The barrier is that of ``step``, over the one or two states in ``axes``: names, or numbers from 1.
    """
    scene = scene_for(certificate, figure, axes)
    steps = scene.horizon or 1  # for ever, all steps are alike
    if isinstance(step, bool) or not isinstance(step, Integral) or not 0 <= step < steps:
        raise InputError(f"step is {step!r}: give a whole number from 0 to {steps - 1}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    if figure == "barrier":
        draw_barrier(ax, scene, step)
    else:
        _CHARTS[figure](ax, scene.certificate)
    legend_of(ax)
    return ax
