"""What the search for a noise margin returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nnsbf.pipeline.wording import summary
from nnsbf.pipeline.wording.text import page
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import risk_text
from nnsbf.synthesis.simulation.estimates import SimulatedRisk

from .outcome import Outcome

_MORE = "The search has not finished: the same command goes on from here, unless the cache is off."


@dataclass(frozen=True, eq=False, repr=False)
class Margin:
    """``outcome`` proves the requirement at ``proved_scale``, and ``refutation`` contradicts it at ``refuted_scale``.

    Either pair may be None. Neither says anything of another scale: less noise is not always safer. ``attempts``
    include those of earlier searches, which are marked ``cached``. ``stop`` says why the search ended.
    """

    require: float
    proved_scale: float | None
    refuted_scale: float | None
    outcome: Outcome | None
    refutation: SimulatedRisk | None
    attempts: tuple[Mapping[str, Any], ...] = ()
    stop: str = Stop.CONVERGED

    def to_json(self) -> dict[str, Any]:
        outcome = self.outcome
        return {
            "require": self.require,
            "proved_scale": self.proved_scale,
            "refuted_scale": self.refuted_scale,
            "certificate": str(outcome.path) if outcome and outcome.path else None,
            "risk_bound": outcome and outcome.risk_bound,
            "refutation": self.refutation and self.refutation.to_json(),
            "attempts": [dict(attempt) for attempt in self.attempts],
            "stop": str(self.stop),
            "notes": self._remarks(),
        }

    def _remarks(self) -> list[str]:
        if self.outcome is not None:
            alone = f"The claim is for noise_scale={self.proved_scale:g} alone: less noise is not always safer."
            return [alone, *summary.caveats(self.outcome.certificate), *[_MORE] * (self.stop != Stop.CONVERGED)]
        if self.stop == Stop.INTERRUPTED:
            return [_MORE]
        if any(attempt["stop"] == Stop.TIME for attempt in self.attempts):
            return ["Some attempts ran out of time: run it again, or raise --time-limit."]
        if self.refuted_scale is not None and not self.attempts:
            return [f"The requirement fails even at noise_scale={self.refuted_scale:g}: check the controller and sets."]
        return []

    def __repr__(self) -> str:
        headline, rows = f"Safety ≥ {self.require} is not proved at any noise_scale that was tried.", []
        if (outcome := self.outcome) is not None:
            headline = f"At noise_scale={self.proved_scale:g}, safety ≥ {self.require} is proved."
            rows.append(("Proved scale", f"{self.proved_scale:g}: the risk is at most {risk_text(outcome.risk_bound)}"))
        elif self.attempts:
            rows.append(("Tried", ", ".join(f"{s:g}" for s in sorted({each["scale"] for each in self.attempts}))))
        if self.refutation is not None:
            rows.append(("Refuted scale", f"{self.refuted_scale:g}: the simulated risk is {self.refutation}"))
        else:
            rows.append(("Refuted scale", "none: the simulation refutes no scale that was tried"))
        if outcome is not None and outcome.path is not None:
            rows.append(("Certificate", str(outcome.path)))
            rows.append(
                ("Check with", f"nnsbf check CERTIFICATE --problem PROBLEM --set noise_scale={self.proved_scale:g}")
            )
        return page(headline, rows, self._remarks())
