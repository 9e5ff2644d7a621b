"""The colours and labels that all figures share."""

from __future__ import annotations

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullFormatter

from nnsbf.pipeline.wording.text import printable

PROVED, ESTIMATED, FAILING, INITIAL = "#1f5fa8", "#b35c00", "#d1132b", "#00875a"
INK, MUTED, FAINT = "#1c2430", "#5d6775", "#e3e6ea"
COLOUR_MAP = "YlOrBr"  # darker with the risk, so it survives printing in grey
UNSAFE_FILL, OBSTACLE_FILL = "#b9bfc8", "#6b7482"
GOAL, TUBE_FILL = "#7a3fb0", "#f6d9a0"

TITLE_LENGTH = 28
_MANY_DECADES = 12

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps matplotlib from reading a text as mathematics or TeX."""


def short(text: str) -> str:
    """Users' text on one line, cut to fit a figure."""
    line = printable(text).replace("\n", " ")
    return line if len(line) <= TITLE_LENGTH else line[: TITLE_LENGTH - 1] + "…"


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def probability_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers on a logarithmic axis, with 2 and 5 where it spans few decades."""
    if (decades := math.log10(high) - math.log10(low)) > _MANY_DECADES:  # counted from 1, past which there is no tick
        stride = next(step for step in (2, 5, 10, 20, 50) if decades <= 7 * step)
        axis.set_major_locator(FixedLocator([10.0**-power for power in range(0, 301, stride)]))
    else:
        axis.set_major_locator(LogLocator(subs=(1.0,) if high > 300 * low else (1.0, 2.0, 5.0), numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}".replace("e-0", "e-")))
    axis.set_minor_formatter(NullFormatter())


def probability_axis(ax: Axes, low: float, high: float) -> None:
    ax.set_yscale("log")
    ax.set_ylim(low, high)
    probability_ticks(ax.yaxis, low, high)
    ax.grid(axis="y", color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
