"""The report as one HTML page, with no script and nothing to fetch. All text passes through `_text`."""

from __future__ import annotations

import base64
import html
import math
import re
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata, resources
from typing import Any

from matplotlib.figure import Figure

from nnsbf.pipeline.wording import losses, summary
from nnsbf.pipeline.wording.advice import advice, is_loose
from nnsbf.pipeline.wording.headline import headline, unsafe_from
from nnsbf.pipeline.wording.text import count, printable
from nnsbf.synthesis.barriers.digits import risk_text, safety_text
from nnsbf.synthesis.barriers.result import proves
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import CONFIDENCE, SimulatedRisk

from . import captions, record
from .figures import history_figure, whole_figure
from .horizons import informative_horizons, thinned
from .proved_part import part_figure
from .rendering import render
from .scene import Scene

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ROWS = 10  # of the table of horizons
_LEVELS = 14  # of the table of levels
_LINES = 400  # of the equations
_TERMS = 100  # of a polynomial that is written out


def page(scene: Scene) -> str:
    certificate = scene.certificate
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    parts = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", f"{certificate.name}: safety report"),
        f"<style>{style}</style></head><body>",
        _header(scene),
        _part(scene),
        _section("The problem and the proof", _facts(summary.facts(certificate, {}))),
        _system(certificate),
        _reproduction(certificate),
        _barrier(scene),
        _losses(certificate),
        _history(scene),
        _horizon(scene),
        _refinement(scene),
        _stages(scene),
        "</body></html>\n",
    ]
    return "\n".join(filter(None, parts))


def _text(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    content = re.sub("`([^`]+)`", r"<code>\1</code>", _text(text)) if name == "p" else _text(text)
    return f"<{name}{attribute}>{content}</{name}>"


def _group(kind: str, *parts: str) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def _section(title: str, *parts: str) -> str:
    return f"<section>{_tag('h2', title)}{''.join(parts)}</section>"


def _facts(rows: Iterable[tuple[str, str]], kind: str = "") -> str:
    cells = "".join(f"<tr>{_tag('th', name)}{_tag('td', value, kind)}</tr>" for name, value in rows)
    return f'<table class="facts">{cells}</table>'


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[_tag("th", name) for name in head], *([_tag("td", value) for value in row] for row in rows)]
    body = "".join(f"<tr>{''.join(line)}</tr>" for line in lines)
    return f'<table class="numbers">{body}</table>'


def _image(build: Callable[[], Figure], description: str) -> str:
    content = base64.b64encode(render(build, "svg")).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{content}">'


def _tile(name: str, value: str, remark: str, kind: str) -> str:
    return _group(f"tile {kind}", _tag("span", name), _tag("strong", value), _tag("span", remark))


def _estimate(simulated: SimulatedRisk) -> str:
    value = f"≈ {simulated.estimate:.3g}" if simulated.failures else f"0 of {simulated.runs:,} fail"
    remark = f"{CONFIDENCE:.0%} interval {simulated.interval_text}"
    if simulated.rare is not None:
        value, remark = f"≈ {simulated.rare:.2g}", f"by importance sampling; {remark}"
    elif simulated.undecided:
        remark = f"in the first {simulated.steps:,} steps; {simulated.undecided:,} runs undecided"
    return _tile("Simulated risk: an estimate", value, remark, "estimated")


def _header(scene: Scene) -> str:
    certificate, simulated, risk = scene.certificate, scene.simulated, scene.certificate.risk_bound
    meets = (require := certificate.record.get("require")) is None or proves(risk, require)
    verdict = "proved" if risk < 1 and meets and unsafe_from(certificate) is None else "unproved"
    tiles = [
        _tile("Certified safety", f"≥ {safety_text(risk)}", "rounded down", verdict),
        _tile("Certified risk", f"≤ {risk_text(risk)}", "1 − safety, rounded up", verdict),
    ]
    if risk == 0:
        tiles = [_tile("Certified safety", "1", "exactly", verdict), _tile("Certified risk", "0", "exactly", verdict)]
    if scene.part is not None:
        safety, share = scene.part
        tiles.insert(
            0,
            _tile(
                "Share of the initial set", f"≥ {math.floor(1000 * share) / 10:g}%", f"has safety ≥ {safety}", "proved"
            ),
        )
    if simulated is not None:
        tiles.append(_estimate(simulated))
    parts = [
        _tag("p", "nnsbf safety report", "kicker"),
        _tag("h1", certificate.name),
        _tag("p", headline(certificate), f"claim {verdict}"),
        _group("tiles", *tiles),
        *(_tag("p", remark, "remark") for remark in (*summary.caveats(certificate), *advice(certificate))),
    ]
    return f"<header>{''.join(parts)}</header>"


def _system(certificate: Certificate) -> str:
    if not (lines := record.equations(certificate)):
        return ""
    lines = lines[:_LINES] + [f"… and {count(len(lines) - _LINES, 'more line')}"] * (len(lines) > _LINES)
    lines += [f"({network.role}) {network.wiring}" for network in certificate.networks]
    noise = certificate.noise.facts(certificate.spec.hidden) if certificate.noise else []
    remark = (
        "The parameters and equations as they were written; a prime marks the next state. Disturbances are drawn "
        "afresh at each step, and noise is added to the next state. The proof is about the graph that was built from "
        "this text: `nnsbf check CERTIFICATE --problem FILE` confirms that it is your file's."
    )
    return _section("The system", _tag("pre", "\n".join(lines)), _facts(noise), _tag("p", remark, "caption"))


def _barrier(scene: Scene) -> str:
    title = {"trivial": "The sets and the runs", "tube": "The tube"}.get(scene.barrier.kind, "The barrier")
    over = " and ".join(scene.states[axis] for axis in scene.shown)
    image = _image(lambda: whole_figure(scene, "barrier"), f"{title}, over {over}")
    return _section(title, image, _tag("p", captions.barrier(scene), "caption")) + _formula(scene)


def _part(scene: Scene) -> str:
    if scene.part is None:
        return ""
    image = _image(lambda: part_figure(scene), "The part of the initial set that is proved")
    return _section("The part that is proved", image, _tag("p", captions.part(scene), "caption"))


def _losses(certificate: Certificate) -> str:
    if not (is_loose(certificate) and (rows := losses.facts(certificate))):
        return ""
    remark = (
        "These are the search's own estimates, and no part of the proof. Each share is of the distance between the "
        "bound and the true risk, on a logarithmic scale. The numbers mark the places on the map."
    )
    return _section("Where the proof is lost", _facts(rows), _tag("p", remark, "caption"))


def _formula(scene: Scene) -> str:
    if scene.barrier.kind != "polynomial":
        return ""
    barrier: Any = scene.barrier
    if (terms := barrier.coefficients.size) > _TERMS:
        remark = f"It has {terms:,} coefficients. In Python, certificate.result.barrier.format() writes it out."
        return _section("The polynomial", _tag("p", remark))
    remark = "The coefficients are rounded; the proof uses those in the certificate, in a Chebyshev basis."
    return _section("The polynomial", _tag("pre", f"B = {barrier.format(scene.states)}"), _tag("p", remark, "caption"))


def _history(scene: Scene) -> str:
    if scene.spec.dim == 1 or not scene.simulates:
        return ""
    image = _image(lambda: history_figure(scene), "Each state of the simulated runs against time")
    return _section("The states over time", image, _tag("p", captions.history(scene), "caption"))


def _horizon(scene: Scene) -> str:
    certificate, horizons = scene.certificate, informative_horizons(scene.certificate)
    if horizons.size + scene.spec.forever < 2:  # one point, which the header gives
        return ""
    shown = thinned(horizons, _ROWS, horizons[-1] > 100 * _ROWS)
    rows = [(f"{m:,}", risk_text(float(certificate.result.risk_by_horizon[m]))) for m in shown]
    rows += [("for ever", risk_text(certificate.risk_bound))] * scene.spec.forever
    image = _image(lambda: whole_figure(scene, "horizon"), "The certified risk against the horizon")
    pair = _group("pair", image, _table(["Horizon", "Risk at most"], rows))
    return _section("The bound against the horizon", pair, _tag("p", captions.horizon(scene), "caption"))


def _refinement(scene: Scene) -> str:
    levels = record.levels(scene.certificate)
    if not levels:
        return ""
    if len(levels) == 1:
        size = count(levels[0].cells, "piece" if levels[0].engine == "tube" else "cell")
        return _section("Refinement", _tag("p", f"The search ended after its first level, of {size}."))
    rows = [
        (level.engine, f"{level.cells:,}", risk_text(level.risk_bound), f"{level.seconds:.1f} s")
        for level in levels[-_LEVELS:]
    ]
    image = _image(lambda: whole_figure(scene, "refinement"), "The certified risk after each level of the search")
    caption = f"The search ran {len(levels)} levels. The certificate holds the best proof of these."
    caption += f" The table has the last {_LEVELS}." * (len(levels) > _LEVELS)
    size = "Cells or pieces" if any(level.engine == "tube" for level in levels) else "Cells"
    pair = _group("pair", image, _table(["Engine", size, "Best risk", "After"], rows))
    return _section("Refinement", pair, _tag("p", caption, "caption"))


def _stages(scene: Scene) -> str:
    stages = record.stages(scene.certificate)
    if not stages:
        return ""
    times = ", ".join(f"{stage.name} {stage.seconds:.2f} s" for stage in stages)
    return _section("Time", _group("pair", _image(lambda: whole_figure(scene, "stages"), f"The stages: {times}")))


def _reproduction(certificate: Certificate) -> str:
    command = str(certificate.record.get("command") or "")
    rows = [
        ("Made by", command or "(no command is recorded)"),
        ("Check with", "nnsbf check CERTIFICATE"),
        *((name.replace("_", " ").capitalize(), value) for name, value in certificate.hashes.items()),
    ]
    remark = (
        f"This page, written by nnsbf {metadata.version('nnsbf')}, shows what the certificate claims and does not "
        "check it. The problem hash covers the dynamics, the noise, the sets and the horizon. Where a time limit "
        "ended the search, the same command may give another bound on another machine."
    )
    return _section("Reproduce and check", _facts(rows, "code"), _tag("p", remark, "caption"))
