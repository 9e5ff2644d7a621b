"""The bound against the horizon, the progress of refinement, and each stage's time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from nnsbf.models.arrays import Bools
from nnsbf.pipeline.wording.summary import simulated_risk
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.simulation.estimates import CONFIDENCE, SimulatedRisk

from . import record
from .style import ESTIMATED, LITERAL, MUTED, PROVED, label, probability_axis, short

_MARKED = 40  # most horizons that get a marker each
_LEAST = 1e-300  # stands for 0 on a logarithmic axis


def inherited(certificate: Certificate) -> Bools:
    """For each horizon from 1, whether its bound is only that of a longer one.

    A grid barrier's windows follow the trajectories, so a later step's may say little about the initial set.
    """
    risks = certificate.result.risk_by_horizon[1:]
    return np.append(risks[:-1] >= risks[1:], False) & (risks < 1) & (certificate.result.barrier.kind == "grids")


def draw_horizon(ax: Axes, certificate: Certificate) -> None:
    risks, borrowed = np.maximum(certificate.result.risk_by_horizon[1:], _LEAST), inherited(certificate)
    horizons, marker = np.arange(1, risks.size + 1), "o" if risks.size <= _MARKED else ""
    own = np.where(borrowed, np.nan, risks)
    ax.plot(horizons, own, color=PROVED, marker=marker or "o", markevery=None if marker else [-1], label="Certified")
    if borrowed.any():
        reach = np.where(borrowed | np.roll(borrowed, 1), risks, np.nan)
        name = "Certified, but inherited from a longer horizon"
        ax.plot(horizons, reach, ":", color=PROVED, marker=marker, markerfacecolor="white", zorder=1.9, label=name)
    simulated = simulated_risk(certificate)
    if simulated is not None and simulated.failures:
        spread = [[simulated.estimate - simulated.low], [simulated.high - simulated.estimate]]
        name = _estimate_label(simulated)
        ax.errorbar(risks.size, simulated.estimate, spread, fmt="D", ms=4, capsize=3, color=ESTIMATED, label=name)
    elif simulated is not None:
        ax.plot(risks.size, simulated.high, "v", color=ESTIMATED, label=_estimate_label(simulated))
    _fit(ax, risks.tolist(), simulated)
    ax.set_xlim(0.5 - 0.02 * risks.size, 0.5 + 1.02 * risks.size)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    label(ax, "horizon (steps)", "risk")
    ax.set_title(f"Risk at most {risk_text(certificate.risk_bound)} at horizon {risks.size:,}")


def draw_refinement(ax: Axes, certificate: Certificate) -> None:
    levels, simulated = record.levels(certificate), simulated_risk(certificate)
    cells, risks = [level.cells for level in levels], [max(level.risk_bound, _LEAST) for level in levels]
    ax.plot(cells, risks, color=PROVED, marker="o", label="Certified: the best so far")
    if simulated is not None:
        level = simulated.estimate or simulated.high
        ax.axhline(level, color=ESTIMATED, linestyle="--", linewidth=1, label=_estimate_label(simulated))
        if simulated.failures:
            ax.axhspan(simulated.low, simulated.high, color=ESTIMATED, alpha=0.15, linewidth=0)
    _fit(ax, risks, simulated)
    ax.set_xscale("log")
    ax.set_xlim(max(min(cells), 1) / 4, max(*cells, 1) * 4)
    ax.xaxis.set_major_formatter(EngFormatter(usetex=False, useMathText=False))
    ax.xaxis.set_minor_formatter(NullFormatter())
    label(ax, "cells in the largest step", "risk")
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
    if simulated.failures:
        return f"Simulated estimate, with its {CONFIDENCE:.0%} interval"
    return f"Simulated estimate: 0 of {simulated.runs:,} fail; top of its {CONFIDENCE:.0%} interval"


def _fit(ax: Axes, risks: Sequence[float], simulated: SimulatedRisk | None) -> None:
    values = [value for value in (*risks, *((simulated.low, simulated.high) if simulated else ())) if value > _LEAST]
    low, high = min(values, default=_LEAST), max(values, default=_LEAST)
    margin = max(1.6, (high / low) ** 0.06)
    probability_axis(ax, low / margin, min(high * margin, max(1.1, margin**0.5)))
