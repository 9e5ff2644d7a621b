"""How far a recursion has come, when more steps would not help, and what its layers prove."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from nnsbf.bounds.storage.lazy import LazyArray
from nnsbf.models.arrays import Floats
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.multilinear import grown

_CLOSE = 1.02  # a growth that is carried to the horizon may cost this much beside going on step by step
_FAIR = 1.05  # or this much once it has stopped falling, as it does when a few nodes at a kink keep it up
_PATIENCE = 16  # steps without progress, at least, before a recursion that could go on for long is ended
_PROGRESS = 0.99
_STEPWISE = 1000  # a horizon up to this is worth going through, if the growth does not settle


@dataclass(eq=False)
class Course:
    """The layers so far, each one's largest value on the initial set, and the growth of all but the last."""

    spec: Specification
    layers: list[LazyArray] = field(default_factory=list)
    starts: list[float] = field(default_factory=list)
    growths: list[tuple[float, float]] = field(default_factory=list)
    totals: list[float] = field(default_factory=list)
    carried: list[float] = field(default_factory=list)  # the risk that each growth proves
    least: float = 0.0

    def carry(self, layer: int, growth: tuple[float, float]) -> float:
        if self.spec.forever:
            return 1.0 if growth[1] else self.starts[layer]
        return float(grown(self.starts[layer], growth, self.spec.steps - layer - 1))

    def is_over(self, goal: float, bar: float) -> bool:
        """For steps that are all alike. ``goal`` is a risk that is good enough, and ``bar`` one that is too large."""
        spec, count, start = self.spec, len(self.layers), self.starts[-1]
        back = max(_PATIENCE, count // 3)
        if spec.goal.ends_early:
            stalled = count > back and start >= _PROGRESS * self.starts[-back]
            return start <= goal or (stalled and self.totals[-1] > (1 - 1e-4) * self.totals[-back])
        if not self.carried:
            return False
        if not spec.goal.key and (start >= bar or (spec.forever and self.least > 0)):
            return True
        rate = max(start - self.starts[-2], 0.0) / max(1 - start, 1e-9)
        hoped = start if spec.forever else float(grown(start, (min(rate, 0.5), rate), spec.steps - count))
        best = min(self.carried)
        allowed = _FAIR if best >= _PROGRESS * min(self.carried[:-_PATIENCE], default=math.inf) else _CLOSE
        if best <= goal or (best <= allowed * hoped and start >= self.starts[-2] and hoped < 1):
            return True
        betas = [beta for _, beta in self.growths]
        stalled = count > 2 * back and min(betas[-back:]) >= _PROGRESS * min(betas[:-back])
        return stalled and (spec.forever or spec.steps > _STEPWISE) and (not spec.forever or count > _STEPWISE)


def risks_by_horizon(spec: Specification, starts: Floats, growth: tuple[float, float] | None, settled: bool) -> Floats:
    """For each horizon from 0 on. For ever, the last entry is the claim."""
    known = np.append(starts[0] if settled else 1.0, [] if settled else starts)
    more = 1 if spec.forever else spec.steps + 1 - known.size
    if growth is not None:
        later = grown(starts[-1], growth, np.arange(1, more + 1)) if not (spec.forever and growth[1]) else [1.0]
    else:
        later = np.ones(more)
    risks = np.append(known, later)
    if spec.goal.ends_early:
        return np.minimum.accumulate(risks)
    if not spec.goal.key:
        risks = np.minimum.accumulate(risks[::-1])[::-1].copy()
        risks[0] = risks[0] >= 1
    return risks
