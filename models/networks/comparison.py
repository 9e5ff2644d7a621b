"""What a certificate records about a network: how it is wired, and how it compared with its own runtime."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_COARSE = 0.01  # in σ. A shift of the mean by this much changes a tail at 5σ by 5%.


@dataclass(frozen=True)
class Comparison:
    """The graph agreed with ``runtime`` at ``points`` states, or ``reason`` says why they were not compared.

    ``deviation`` is the most that the differences, which rounding explains, moved the next state, in units of σ.
    ``assumption`` is what the model's file could not settle. ``constant`` is set if all states gave one output.
    """

    role: str
    wiring: str
    runtime: str = ""
    points: int = 0
    deviation: float = 0.0
    reason: str = ""
    assumption: str = ""
    constant: bool = False

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Comparison:
        texts = {name: str(stored[name]) for name in ("role", "wiring", "runtime", "reason")}
        return cls(
            points=int(stored["points"]),
            deviation=float(stored["deviation"]),
            assumption=str(stored.get("assumption", "")),
            constant=bool(stored.get("constant", False)),
            **texts,
        )

    @property
    def finding(self) -> str:
        if self.reason:
            return f"the {self.role} was not compared with its original"
        return f"the {self.role} agrees with {self.runtime} at {self.points:,} points"

    @property
    def doubt(self) -> str:
        """Why the comparison does not tie the claim to the model as it runs; empty if it does."""
        assumed = self.assumption and f"it was assumed that {self.assumption}"
        return ", and ".join(filter(None, (self._unlike_the_runtime, assumed)))

    @property
    def _unlike_the_runtime(self) -> str:
        if self.reason:
            return f"{self.finding} ({self.reason})"
        if self.deviation > _COARSE:
            return (
                f"rounding in {self.runtime} is large beside the noise: in the {self.role}, it moves the next state "
                f"by up to {self.deviation:.2g} σ"
            )
        return ""

    @property
    def note(self) -> str:
        """Sentences that go with every claim."""
        sentences = []
        if cause := self._unlike_the_runtime:
            meaning = "as nnsbf reads it" if self.reason else "in exact arithmetic"
            sentences.append(f"{cause[0].upper()}{cause[1:]}. The claim is about the {self.role} {meaning}.")
        if self.assumption:
            sentences.append(f"For the {self.role}, it is taken on trust that {self.assumption}.")
        if self.constant:
            sentences.append(
                f"The {self.role} is constant on the safe set, as far as samples show: check its inputs, their limits "
                "and its normalisation."
            )
        return " ".join(sentences)
