"""A policy as a model: its description, its graph, and the runtime with which that is compared."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.networks.agreement import confirm
from nnsbf.models.networks.samples import CannotRunError, Lowered, Runtime, unknown_output

from .archive import read_archive
from .lowering import policy_graph
from .normalization import read_normalization
from .objects import own_normalization, read_object, snapshot
from .oracle import Predictor, rebuilt
from .policy import ACTOR_CRITIC

_FLOAT32 = 2.0**-24  # `predict` rounds every observation to float32
_BATCH = 64  # observations in one call of `predict`, whose overhead is far above its work
_OUTPUT = "action"
# The input's name is part of the wiring, which the cache, the certificate and every account of a result keep.
_ASSUMED = "observation (no normalisation was assumed)"
_UNEXPECTED = "the observation is normalised, though the archive shows no training under VecNormalize"


class PolicyModel:
    """``source`` is an archive's path, an agent or a policy."""

    def __init__(self, source: Any, normalization: Any) -> None:
        self._make: Callable[[], Any]
        self._is_file = isinstance(source, Path)
        if self._is_file:
            self.policy, self.normalised, self.version = read_archive(source)
            self.name, self._make = str(source), partial(rebuilt, self.policy)
        else:
            self.policy, own, copied = read_object(source), own_normalization(source), snapshot(source)
            self.name, self.version, self._make = "the agent", "", lambda: copied
            self.normalised = None
            if self.policy.family is ACTOR_CRITIC and hasattr(source, "_last_original_obs"):
                self.normalised = source._last_original_obs is not None
            # An agent may have been loaded with another environment than it was trained in, so the lack of a
            # VecNormalize there shows nothing.
            normalization = own if normalization is None else normalization
        self.normalization = normalization

    def describe(self) -> dict[str, Any]:
        policy, layers = self.policy, self.policy.layers()
        return {
            "format": "Stable-Baselines3",
            "producer": f"Stable-Baselines3 {self.version}".strip(),
            "inputs": [{"name": "observation", "shape": list(policy.observation.low.shape)}],
            "outputs": [{"name": _OUTPUT, "shape": list(policy.action.low.shape)}],
            "operators": {"Linear": len(layers)} | ({policy.activation: len(layers) - 1} if layers[1:] else {}),
            "parameters": sum(part.size for layer in layers for part in layer),
            "policy": {
                "algorithm": policy.family.algorithms,
                "observation": policy.observation.describe(),
                "action": policy.action.describe(),
                "squashed": policy.squash_output,
                "gsde": policy.use_sde,
                "normalised": self.normalised,
            },
        }

    def lower(self, output: str | None, inputs: int | None) -> Lowered:
        if output not in (None, _OUTPUT):
            raise unknown_output(output, [_OUTPUT])
        policy, normalization = self.policy, None
        if self.normalization is not None:
            normalization = read_normalization(self.normalization, policy.observation)
        elif self.normalised:
            raise InputError(
                f"{self.name} was trained under VecNormalize, and is another controller without it: give the file "
                "that `VecNormalize.save` wrote as `normalization` (`--normalization` for `nnsbf init`), or `none` "
                "if only rewards were normalised"
            )
        graph = policy_graph(policy, normalization)
        runtime = Runtime("Stable-Baselines3", Predictor(self._make, normalization), _FLOAT32)
        reads, writes = (np.arange(_BATCH * size).reshape(_BATCH, size) for size in (graph.inputs, graph.outputs.size))
        name = _ASSUMED if self.normalization is None and self.normalised is None else "observation"
        remark = _UNEXPECTED if normalization is not None and self.normalised is False and self._is_file else ""
        lowered = Lowered(graph, [reads.shape], [writes.shape], reads, writes, runtime, (name,), (_OUTPUT,), remark)
        if not self._is_file:  # an object may have been changed in ways that its options do not show
            try:
                confirm(lowered, runtime.evaluate, runtime.roundoff, runtime.name)
            except CannotRunError as error:
                raise InputError(f"the agent's `predict` fails ({error}): pass the file that it saves") from None
        return lowered
