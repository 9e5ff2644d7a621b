"""A figure as the bytes of a file, the same at every call and whatever the user's matplotlib settings."""

from __future__ import annotations

import io
import logging
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from .style import INK, MUTED

FORMATS: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
}
"""With the metadata that each leaves out."""

_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8.5,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "lines.markersize": 4.5,
    "hatch.linewidth": 0.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "nnsbf",
    "pdf.fonttype": 42,
}
_DPI = 150


def render(build: Callable[[], Figure], kind: str) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph .* missing")
        build().savefig(buffer, format=kind, dpi=_DPI, metadata=FORMATS[kind])
    others = [warning for warning in caught if not str(warning.message).startswith("Glyph")]
    for warning in others:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if len(others) < len(caught) and kind != "svg":  # an SVG file leaves the fonts to its viewer
        logging.getLogger("nnsbf").warning("The font lacks some letters of the state names: .svg and .html show them.")
    return buffer.getvalue()
