"""A policy as a model: its description, its graph, and the runtime with which that is compared."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import Ints
from nnsbf.models.errors import InputError
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.agreement import confirm
from nnsbf.models.networks.samples import CannotRunError, Lowered, Runtime, unknown_output

from ..leftovers import unused_normaliser
from .archive import read_archive
from .lowering import policy_graph
from .normalization import Normalization, read_normalization, was_normalised
from .objects import read_object, snapshot
from .oracle import Predictor, rebuilt
from .sampling import draws_of
from .wrappers import Wrappers, read_wrappers

_FLOAT32 = 2.0**-24  # `predict` rounds every observation to float32
_BATCH = 64  # observations in one call of `predict`, whose overhead is far above its work
_OUTPUT = "action"
_LIBRARYS_OWN = ("_vec_normalize_env", "normalize_images")  # attributes that are read elsewhere, or are for images
# The input's name is part of the wiring, which the cache, the certificate and every account of a result keep.
_ASSUMED = "observation (no normalisation was assumed)"
_UNRECORDED = "it was trained without VecNormalize, which its file or object cannot tell (`normalization` says which)"
_UNEXPECTED = "the observation is normalised, though the archive shows no training under VecNormalize"


class PolicyModel:
    """``source`` is an archive's path, an agent or a policy. The options are those of `load_model`."""

    def __init__(self, source: Any, normalization: Any, frames: int | None = None, deterministic: bool = True) -> None:
        self._make: Callable[[], Any]
        self._is_file, self._deterministic = isinstance(source, Path), deterministic
        if self._is_file:
            self.policy, self.normalised, self.version, self._exploration, self._names = read_archive(source)
            self.name, self._make, self._wrappers = str(source), partial(rebuilt, self.policy), Wrappers()
        else:
            self.policy, self._wrappers, copied = read_object(source), read_wrappers(source), snapshot(source)
            self.name, self.version, self._make = "the agent", "", lambda: copied
            self._exploration = float(getattr(source, "exploration_rate", 0.0))
            self._names = [name for name, x in vars(source).items() if x is not None and name not in _LIBRARYS_OWN]
            # An agent may have been loaded with another environment than it was trained in, so the lack of a
            # VecNormalize there shows nothing.
            self.normalised = was_normalised(self.policy.family, vars(source))
        self.normalization = self._wrappers.normalization if normalization is None else normalization
        self._frames = frames or self._wrappers.frames or 1
        if self._wrappers.frames not in (None, self._frames):
            raise InputError(f"the agent's environment stacks frames: give `frames: {self._wrappers.frames}`")
        self._states = dict.fromkeys("hc", self.policy.memory) if self.policy.memory else {}

    def describe(self) -> dict[str, Any]:
        policy, layers = self.policy, self.policy.layers()
        counts = {"LSTM": len(policy.cells()), "Linear": len(layers), policy.activation: len(layers) - 1}
        return {
            "format": "Stable-Baselines3",
            "producer": f"Stable-Baselines3 {self.version}".strip(),
            "inputs": [
                {"name": "observation", "shape": list(policy.observation.low.shape)},
                *({"name": name, "shape": [size]} for name, size in self._states.items()),
            ],
            "outputs": [
                {"name": _OUTPUT, "shape": list(policy.action.low.shape)},
                *({"name": f"next_{name}", "shape": [size]} for name, size in self._states.items()),
            ],
            "operators": {name: count for name, count in counts.items() if count},
            "parameters": sum(part.size for layer in (*policy.cells(), *layers) for part in layer),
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
        """The hidden state of a recurrent policy stays among the outputs, whichever is chosen."""
        if output not in (None, _OUTPUT):
            raise unknown_output(output, [_OUTPUT])
        policy, normalization = self.policy, self._normalization()
        if 2 * policy.memory >= MAX_DIMENSION:
            raise InputError(
                f"the policy's LSTM has {2 * policy.memory:,} hidden values, and each is a state, so with the plant's "
                f"they are past the limit of {MAX_DIMENSION} states: train it with a smaller lstm_hidden_size"
            )
        is_assumed = self.normalization is None and self.normalised is None
        lowered = self._lowered(normalization, _ASSUMED if is_assumed else "observation", samples=False)
        if not self._is_file:  # an object may have been changed in ways that its options do not show
            assert lowered.runtime is not None
            try:
                confirm(lowered, lowered.runtime.evaluate, lowered.runtime.roundoff, lowered.runtime.name)
            except CannotRunError as error:
                raise InputError(f"the agent's `predict` fails ({error}): pass the file that it saves") from None
        if not self._deterministic:
            lowered = self._lowered(normalization, lowered.input_names[0], samples=True)
        # Where the frames are normalised before they are stacked, the stack starts with normalised zeros.
        per_frame = normalization is not None and normalization.mean.size < policy.observation.low.size
        unused = unused_normaliser([*self._names, *policy.weights]) if self.normalization is None else ()
        return replace(
            lowered,
            remark=_UNEXPECTED if normalization is not None and self.normalised is False and self._is_file else "",
            assumptions=(_UNRECORDED,) * is_assumed + self._wrappers.assumptions + unused,
            padding=tuple(normalization.mean.tolist()) if normalization and per_frame else (),
        )

    def _normalization(self) -> Normalization | None:
        if self.normalization is not None:
            return read_normalization(self.normalization, self.policy.observation, self._frames)
        if self.normalised:
            raise InputError(
                f"{self.name} was trained under VecNormalize, and is another controller without it: give the file "
                "that `VecNormalize.save` wrote as `normalization` (`--normalization` for `nnsbf init`), or `none` "
                "if only rewards were normalised"
            )
        return None

    def _lowered(self, normalization: Normalization | None, observation: str, samples: bool) -> Lowered:
        policy = self.policy
        draws = draws_of(policy, self._exploration) if samples else ()
        taken = {observation: policy.observation.low.size, **self._states, **({"draw": len(draws)} if draws else {})}
        given = {_OUTPUT: policy.action.low.size} | {f"next_{name}": size for name, size in self._states.items()}
        return Lowered(
            policy_graph(policy, normalization, len(draws)),
            [(_BATCH, size) for size in taken.values()],
            [(_BATCH, size) for size in given.values()],
            _batched(taken.values()),
            _batched(given.values()),
            Runtime("Stable-Baselines3", Predictor(self._make, policy, normalization), _FLOAT32),
            tuple(taken),
            tuple(given),
            draws=draws,
            memory=tuple((taken[observation] + k, given[_OUTPUT] + k) for k in range(2 * policy.memory)),
        )


def _batched(sizes: Collection[int]) -> Ints:
    """``[sample, entry]``: the places in tensors of these sizes, each a batch, that follow one another."""
    ends = _BATCH * np.cumsum(list(sizes))
    return np.hstack([np.arange(end - _BATCH * n, end).reshape(_BATCH, n) for n, end in zip(sizes, ends, strict=True)])
