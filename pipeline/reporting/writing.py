"""A report, or one of its figures, as a file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.models.errors import InputError
from nnsbf.pipeline.running.outcome import Outcome
from nnsbf.pipeline.storage.output import prepare_output, write_text
from nnsbf.synthesis.certificate.certificate import Certificate

from .figures import scene_for, whole_figure
from .page import page
from .rendering import FORMATS, render


def write_report(
    certificate: Certificate | Outcome,
    path: str | Path,
    *,
    figure: str | None = None,
    axes: Sequence[str | int] | None = None,
) -> None:
    """Write the whole page to a .html file, or one figure to a .png, .svg or .pdf file.

    ``figure`` is "barrier" (the default), "horizon", "refinement" or "stages". ``axes`` are the one or two states
    that the barrier is drawn over: names, or numbers from 1. The certificate is shown as it is, and not checked.
    """
    kind, name = Path(path).suffix.lower().lstrip("."), "barrier" if figure is None else figure
    if kind not in ("html", *FORMATS):
        raise InputError(f"{path} has no known ending: give .html for the page, or .png, .svg or .pdf for a figure")
    if kind == "html" and figure is not None:
        raise InputError(f"{path} is a page, which holds every figure: leave --figure out, or give .png, .svg or .pdf")
    scene = scene_for(certificate, name, axes)
    target = prepare_output(path)
    if kind == "html":
        write_text(target, page(scene))
        return
    content = render(lambda: whole_figure(scene, name), kind)
    with atomic_path(target) as temporary:
        temporary.write_bytes(content)
