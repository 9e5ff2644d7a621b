"""Legends that name each thing once, and keep off the data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def _entries(axs: Sequence[Axes]) -> tuple[list[Any], list[str]]:
    """The handles and labels, each label once."""
    handles = {name: handle for ax in axs for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    return list(handles.values()), list(handles)


def legend_below(figure: Figure, axs: Sequence[Axes], columns: int = 4) -> None:
    handles, labels = _entries(axs)
    if handles:
        columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))  # rows of equal length
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, columnspacing=1.4)


def legend_of(ax: Axes) -> None:
    """Below the axes where the figure's layout makes room for it, and else inside."""
    handles, labels = _entries([ax])
    if not handles:
        return
    if ax.figure.figure.get_layout_engine() is None:
        ax.legend(handles, labels, fontsize="small", framealpha=0.9).set_zorder(10)
    else:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2}
        ax.legend(handles, labels, fontsize="small", frameon=False, ncols=1 + (len(labels) > 3), **below)
