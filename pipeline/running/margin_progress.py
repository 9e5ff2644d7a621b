"""What a search for a noise margin has learnt. The cache keeps it after each step, so that the next search goes on."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays, digest
from nnsbf.pipeline.storage.cache import Cache
from nnsbf.synthesis.certificate.file import save_certificate
from nnsbf.synthesis.certificate.reading import load_certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk

from .outcome import Outcome


@dataclass(eq=False)
class Progress:
    """All numbers are noise scales, unless they are seconds.

    ``outcome`` is the proof at ``proved``, the largest so far. ``passed`` is the largest scale that simulation failed
    to refute, and ``hopeless`` the least at which more time would not bring a proof. ``too_short`` has, for each scale
    whose attempts ran out of time, the most seconds that one had.
    """

    cache: Cache | None
    key: str
    proved: float = 0.0
    outcome: Outcome | None = None
    passed: float = 0.0
    hopeless: float = math.inf
    refutations: dict[float, SimulatedRisk] = field(default_factory=dict)
    too_short: dict[float, float] = field(default_factory=dict)
    attempts: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def recalled(cls, cache: Cache | None, key: str, require: float) -> Progress:
        """The progress of earlier searches with this key. A scale counts as proved only if its certificate is there
        too."""
        progress = (cache and cache.load_arrays("margin", key, partial(cls._from_arrays, cache, key))) or cls(
            cache, key
        )
        if cache is not None and progress.proved:
            certificate = cache.load("result", digest(key, progress.proved), load_certificate)
            if certificate is None:
                progress.proved = 0.0
            else:
                stages = {stage: {"seconds": 0.0, "cached": True} for stage in certificate.record.get("stages", ())}
                progress.outcome = Outcome(certificate, stages, None, require)
        return progress

    @classmethod
    def _from_arrays(cls, cache: Cache, key: str, arrays: Arrays) -> Progress:
        stored = json.loads(arrays["json"].item())
        stored["refutations"] = {scale: SimulatedRisk.from_json(risk) for scale, risk in stored["refutations"]}
        stored["too_short"] = dict(stored["too_short"])
        stored["attempts"] = [attempt | {"cached": True} for attempt in stored["attempts"]]
        return cls(cache, key, **stored)

    def add_proof(self, scale: float, outcome: Outcome) -> None:
        earlier, self.proved, self.outcome = self.proved, scale, outcome
        if self.cache is not None:
            self.cache.save("result", digest(self.key, scale), partial(save_certificate, outcome.certificate))
            self.save()
            self.cache.discard("result", digest(self.key, earlier))

    def save(self) -> None:
        if self.cache is not None:
            stored = {name: getattr(self, name) for name in ("proved", "passed", "hopeless", "attempts")}
            stored["refutations"] = [(scale, risk.to_json()) for scale, risk in self.refutations.items()]
            stored["too_short"] = list(self.too_short.items())
            self.cache.save_arrays("margin", self.key, {"json": np.array(json.dumps(stored))})
