"""What a run returns."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from nnsbf.pipeline.wording import losses, summary
from nnsbf.pipeline.wording.advice import advice, is_loose
from nnsbf.pipeline.wording.claim import requirement_fact
from nnsbf.pipeline.wording.headline import headline, unsafe_from
from nnsbf.pipeline.wording.text import page
from nnsbf.synthesis.barriers.result import BarrierResult, proves
from nnsbf.synthesis.certificate.certificate import Certificate
from nnsbf.synthesis.check.share import proved_share
from nnsbf.synthesis.simulation.estimates import SimulatedRisk


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """A certificate, where it was written, and each stage's ``seconds`` and whether it was ``cached``."""

    certificate: Certificate
    stages: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    path: Path | None = None
    require: float | None = None

    @property
    def result(self) -> BarrierResult:
        return self.certificate.result

    @property
    def risk_bound(self) -> float:
        return self.result.risk_bound

    @property
    def safety_bound(self) -> float:
        return self.result.safety_bound

    @property
    def simulated(self) -> SimulatedRisk | None:
        """An estimate, and no part of the proof."""
        return summary.simulated_risk(self.certificate)

    @property
    def unsafe_from(self) -> tuple[float, ...] | None:
        """A start that is unsafe, or from which simulated runs fail mostly or more often than is required."""
        return unsafe_from(self.certificate)

    @property
    def meets_requirement(self) -> bool:
        return self.require is None or proves(self.risk_bound, self.require)

    @cached_property
    def proved_share(self) -> float | None:
        """At most the share of the initial set's volume in which each start meets the requirement, if there is one."""
        return None if self.require is None else proved_share(self.result, self.require)

    @property
    def losses(self) -> list[dict[str, Any]]:
        """Estimates of where the bound is lost, the largest first.

        Each has a ``cause``, the ``steps`` and the ``place`` where it arises, an ``axis`` or None, and a ``share``.
        """
        return [loss.to_json(losses.names(self.certificate)) for loss in losses.recorded(self.certificate)]

    @property
    def next_refinement(self) -> dict[str, float] | None:
        """About the ``seconds`` and the ``gigabytes`` that one more refinement would need."""
        return None if (needs := losses.needs(self.certificate)) is None else needs._asdict()

    def to_json(self) -> dict[str, Any]:
        result, record = self.result, self.certificate.record
        optional = {
            "eta": result.eta,
            "beta": result.beta,
            "simulated_risk": record.get("simulated"),
            "unsafe_from": self.unsafe_from and list(self.unsafe_from),
            "stop": record.get("stop"),
            "require": None if self.require is None else {"safety": self.require, "proved": self.meets_requirement},
            "proved_share": self.proved_share,
            "next_refinement": self.next_refinement,
        }
        return {
            "risk_bound": result.risk_bound,
            "safety_bound": result.safety_bound,
            "horizon": result.horizon,
            "method": result.method,
            "cells": result.barrier.cells,
            "certificate": None if self.path is None else str(self.path),
            **{name: value for name, value in optional.items() if value is not None},
            "risk_by_horizon": result.risk_by_horizon.tolist(),
            "losses": self.losses,
            "stages": {name: dict(stage) for name, stage in self.stages.items()},
            "networks": [asdict(network) for network in self.certificate.networks],
            "comparisons": self.certificate.comparisons,
            "notes": self._remarks(),
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = summary.facts(self.certificate, self.stages)
        if self.require is not None:
            rows.append(requirement_fact(self.require, self.meets_requirement, self.proved_share or 0.0))
        rows += losses.facts(self.certificate) if is_loose(self.certificate) else []
        return rows if self.path is None else [*rows, ("Certificate", str(self.path))]

    def _remarks(self) -> list[str]:
        return [*summary.caveats(self.certificate), *advice(self.certificate)]

    def __repr__(self) -> str:
        return page(headline(self.certificate), self._rows(), self._remarks())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = "".join(f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>" for row in self._rows())
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks())
        return f"<p><b>{html.escape(headline(self.certificate))}</b></p><table>{rows}</table>{remarks}"
