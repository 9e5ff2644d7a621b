"""The bound against the horizon, the progress of refinement, and each stage's time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from nnsbf.pipeline.wording.summary import simulated_risk
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import CONFIDENCE, SimulatedRisk

from . import record
from .horizons import informative_horizons, thinned
from .style import ESTIMATED, LITERAL, MUTED, PROVED, label, probability_axis, short

_MARKED = 40  # most horizons that get a marker each
_DRAWN = 400  # most horizons on the line
_LONG = 1000  # steps, past which the horizon's axis is logarithmic
_LEAST = 1e-300  # and less is drawn as 0: at the foot of a logarithmic axis
_ENGINE_MARKERS = "os^D"


def draw_horizon(ax: Axes, certificate: Certificate) -> None:
    spec, simulated, shown_horizons = certificate.spec, simulated_risk(certificate), informative_horizons(certificate)
    last = int(shown_horizons.max(initial=1))
    reached = simulated.steps if simulated and simulated.undecided and simulated.steps else last
    horizons = thinned(shown_horizons, _DRAWN, last > _LONG)
    risks = certificate.result.risk_by_horizon[horizons]
    foot = _fit(ax, [*risks.tolist(), certificate.risk_bound], simulated)
    if horizons.size:
        # No line joins points across horizons that have no bound of their own.
        gaps = np.flatnonzero(np.diff(horizons) > np.diff(np.searchsorted(shown_horizons, horizons))) + 1
        x, y = (np.insert(values.astype(float), gaps, np.nan) for values in (horizons, np.maximum(risks, foot)))
        alone = np.isnan(np.append(np.nan, x[:-1])) | np.isnan(np.append(x[1:], np.nan))
        marked = None if shown_horizons.size <= _MARKED else alone.tolist()
        ax.plot(x, y, color=PROVED, marker="o", markevery=marked, label="Certified")
    if spec.forever:
        ax.axhline(max(certificate.risk_bound, foot), color=PROVED, linestyle="--", label="Certified for ever")
    if simulated is not None:
        _draw_estimate(ax, simulated, reached, foot)
    last = max(last, reached)
    if last > _LONG:
        ax.set(xscale="log", xlim=(0.7, 1.5 * last))
        ax.xaxis.set_major_formatter(EngFormatter(usetex=False, useMathText=False))
    else:
        ax.set_xlim(0.5 - 0.02 * last, 0.5 + 1.02 * last)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    label(ax, "horizon (steps)", "risk")
    span = "for ever" if spec.forever else f"at horizon {spec.steps:,}"
    ax.set_title(f"Risk at most {risk_text(certificate.risk_bound)} {span}")


def _draw_estimate(ax: Axes, simulated: SimulatedRisk, horizon: int, foot: float) -> None:
    look: dict[str, Any] = {"color": ESTIMATED, "label": _estimate_label(simulated)}
    if simulated.undecided:
        ax.plot(horizon, max(simulated.estimate, foot), "^", **look)
    elif simulated.estimate:
        spread = [[simulated.estimate - simulated.low], [simulated.high - simulated.estimate]]
        ax.errorbar(horizon, simulated.estimate, spread, fmt="D", ms=4, capsize=3, **look)
    else:
        ax.plot(horizon, simulated.high, "v", **look)


def draw_refinement(ax: Axes, certificate: Certificate) -> None:
    """The bound after each refinement: against the cells, or against time if those do not grow or engines alternate."""
    levels, simulated = record.levels(certificate), simulated_risk(certificate)
    engines = list(dict.fromkeys(level.engine for level in levels))
    foot = _fit(ax, [level.risk_bound for level in levels], simulated)
    by_time = len(engines) > 1 or any(after.cells <= before.cells for before, after in itertools.pairwise(levels))
    places = np.array([level.seconds if by_time else level.cells for level in levels])
    risks = np.maximum([level.risk_bound for level in levels], foot)
    if by_time:
        ax.step(places, risks, where="post", color=PROVED, label="Certified: the best so far")
        for engine, marker in zip(engines, itertools.cycle(_ENGINE_MARKERS)):
            by_engine = np.array([level.engine == engine for level in levels])
            look: dict[str, Any] = {"color": PROVED, "markerfacecolor": "white"}
            ax.plot(
                places[by_engine],
                risks[by_engine],
                marker,
                label=f"After a level of: {short(engine).replace('$', '')}",
                **look,
            )
        ax.set_xlim(0, 1.05 * max(places.max(), 0.1))
        label(ax, "seconds", "risk")
    else:
        ax.plot(places, risks, color=PROVED, marker="o", label="Certified: the best so far")
        ax.set(xscale="log", xlim=(max(places.min(), 1) / 4, max(places.max(), 1) * 4))
        ax.xaxis.set_major_formatter(EngFormatter(usetex=False, useMathText=False))
        ax.xaxis.set_minor_formatter(NullFormatter())
        label(ax, "pieces of the initial set" if engines == ["tube"] else "cells in the largest step", "risk")
    if simulated is not None and (simulated.estimate or not simulated.undecided):
        level = simulated.estimate or simulated.high
        ax.axhline(level, color=ESTIMATED, linestyle="--", linewidth=1, label=_estimate_label(simulated))
        if simulated.estimate and not simulated.undecided:
            ax.axhspan(simulated.low, simulated.high, color=ESTIMATED, alpha=0.15, linewidth=0)
    ax.set_title(f"Risk at most {risk_text(levels[-1].risk_bound)} after {levels[-1].seconds:.1f} s")


def draw_stages(ax: Axes, certificate: Certificate) -> None:
    stages = record.stages(certificate)
    seconds, places = [stage.seconds for stage in stages], range(len(stages))
    bars = ax.barh(places, seconds, height=0.6, color=[MUTED if stage.cached else PROVED for stage in stages])
    texts = [f"{stage.seconds:.2f} s{', using the cache' if stage.cached else ''}" for stage in stages]
    ax.bar_label(bars, texts, padding=4)
    ax.set_yticks(places, [short(stage.name) for stage in stages], **LITERAL)
    ax.set(xlim=(0, 1.35 * max(*seconds, 0.01)), ylim=(len(stages) - 0.4, -0.6), xlabel="seconds")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(f"{sum(seconds):.2f} s in all")


def _estimate_label(simulated: SimulatedRisk) -> str:
    if simulated.undecided:
        return f"Simulated: {simulated.failures:,} of {simulated.runs:,} fail in the first {simulated.steps:,} steps"
    if simulated.rare is not None:
        return f"Estimate by importance sampling, with its {CONFIDENCE:.0%} interval"
    if simulated.failures:
        return f"Simulated estimate, with its {CONFIDENCE:.0%} interval"
    return f"Simulated estimate: 0 of {simulated.runs:,} fail; top of its {CONFIDENCE:.0%} interval"


def _fit(ax: Axes, risks: Sequence[float], simulated: SimulatedRisk | None) -> float:
    """Returns the height at which 0 is drawn."""
    limits = () if simulated is None else (simulated.low, simulated.estimate if simulated.undecided else simulated.high)
    values = [value for value in (*risks, *limits) if value > _LEAST]
    low, high = min(values, default=1e-9), max(values, default=1.0)
    low /= 10 if min(risks) <= _LEAST else 1
    margin = max(1.6, (high / low) ** 0.06)
    probability_axis(ax, low / margin, min(high * margin, max(1.1, margin**0.5)))
    return low / margin if min(risks) <= _LEAST else low / margin**0.5
