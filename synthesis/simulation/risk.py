"""A simulated risk, and what it can contradict."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nnsbf.models.errors import SoundnessError

from .sequential import SequentialTest

CONFIDENCE = 0.99
UNSAFE = 1 / 1.05
"""From this estimate on, the trivial bound is within 5% of the risk, and there is nothing to prove."""

_DOUBT = 1e-9  # that a sound bound is taken for a false one

Trajectory = tuple[tuple[float | None, ...], ...]


@dataclass(frozen=True, repr=False)
class SimulatedRisk:
    """``failures`` of ``runs`` trajectories from ``start`` failed, as ``trajectory`` did.

    After ``steps`` steps, short of the horizon, ``undecided`` runs had neither failed nor succeeded. They count as
    successes in `estimate` and ``low``, and as failures in ``high``: the exact (Clopper–Pearson) 99% interval for
    the risk from that start. Where failures are too rare to count, ``rare`` is an estimate by importance sampling,
    and the interval is its approximate one. ``adversary`` says how the values of intervals were picked.

    Points are in the user's own states. ``hidden_start`` has the first values of the hidden ones, among which are the
    unknown ``parameters``. With ``uniform_start``, each run drew its own start, and ``start`` is only a bad one.

    With a ``test`` of a requirement, the interval is a confidence sequence at that test's confidence.
    """

    start: tuple[float, ...]
    runs: int
    failures: int
    low: float
    high: float
    trajectory: Trajectory = ()
    steps: int | None = None
    undecided: int = 0
    adversary: str = ""
    rare: float | None = None
    hidden_start: tuple[float, ...] = ()
    parameters: tuple[tuple[str, float], ...] = ()
    uniform_start: bool = False
    test: SequentialTest | None = None

    @property
    def full_start(self) -> tuple[float, ...]:
        return (*self.start, *self.hidden_start)

    @property
    def origin(self) -> str:
        """Where the runs start, and with which parameters, in words."""
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters)
        start = "starts drawn evenly" if self.uniform_start else format_point(self.start)
        return f"from {start}" + (f" with {values}" if values else "")

    @property
    def estimate(self) -> float:
        return self.failures / max(self.runs, 1) if self.rare is None else self.rare

    def exceeds(self, risk: float) -> bool:
        """Whether the true risk is above this one, beyond any doubt from sampling. Only the plain counts decide."""
        return self.failures > risk * self.runs and interval(self.failures, self.runs, _DOUBT)[0] > risk

    def to_json(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        fields["parameters"] = dict(self.parameters)
        if self.test is None:
            del fields["test"]
        method = "counting" if fields.pop("rare") is None else "importance sampling"
        return {"estimate": self.estimate, "method": method, "from": list(fields.pop("start")), **fields}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> SimulatedRisk:
        return cls(
            tuple(stored["from"]),
            int(stored["runs"]),
            int(stored["failures"]),
            float(stored["low"]),
            float(stored["high"]),
            tuple(map(tuple, stored["trajectory"])),
            None if stored.get("steps") is None else int(stored["steps"]),
            int(stored.get("undecided", 0)),
            str(stored.get("adversary", "")),
            float(stored["estimate"]) if stored.get("method") == "importance sampling" else None,
            tuple(stored.get("hidden_start", ())),
            tuple((str(name), float(value)) for name, value in stored.get("parameters", {}).items()),
            bool(stored.get("uniform_start", False)),
            SequentialTest(**stored["test"]) if "test" in stored else None,
        )

    @property
    def interval_text(self) -> str:
        """With enough digits to tell its ends apart."""
        for digits in range(3 if self.rare is None else 2, 12):
            if (low := f"{self.low:.{digits}g}") != (high := f"{self.high:.{digits}g}"):
                break
        return f"{low} to {high}"

    def __repr__(self) -> str:
        start = self.origin + (f", against {self.adversary}" if self.adversary else "")
        confidence = CONFIDENCE if self.test is None else self.test.confidence
        counts, limits = f"{self.failures:,} of {self.runs:,} runs", f"{100 * confidence:.12g}% interval"
        if not self.runs:
            return "unknown (no run ended within the time limit)"
        if self.rare is not None:
            return f"{self.rare:.2g} by importance sampling ({start}; about {limits} {self.interval_text})"
        if self.undecided:
            return (
                f"{self.estimate:.3g} in the first {self.steps:,} steps ({counts} {start}; "
                f"{self.undecided:,} were still undecided)"
            )
        return f"{self.estimate:.3g} ({counts} {start}; {limits} {self.interval_text})"


def format_point(point: tuple[float | None, ...]) -> str:
    return "(" + ", ".join("undefined" if value is None else f"{value:.6g}" for value in point) + ")"


def interval(failures: int, runs: int, doubt: float = 1 - CONFIDENCE) -> tuple[float, float]:
    from scipy.special import betaincinv

    low = betaincinv(failures, runs - failures + 1, doubt / 2) if failures else 0.0
    return float(low), float(betaincinv(failures + 1, runs - failures, 1 - doubt / 2)) if failures < runs else 1.0


def require_agreement(risk_bound: float, simulated: SimulatedRisk | None, suspect: str) -> None:
    if simulated is not None and simulated.exceeds(risk_bound):
        raise SoundnessError(
            f"the simulated risk {simulated} contradicts the computed bound {risk_bound:.3g}, so no certificate "
            f"is given: {suspect}"
        )
