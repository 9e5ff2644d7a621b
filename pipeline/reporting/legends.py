"""One legend for what several panels show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def entries(axs: Sequence[Axes]) -> tuple[list[Any], list[str]]:
    """The handles and labels, each label once."""
    handles = {name: handle for ax in axs for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    return list(handles.values()), list(handles)


def legend_below(figure: Figure, axs: Sequence[Axes], columns: int = 4) -> None:
    handles, labels = entries(axs)
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, columnspacing=1.4)
