"""Tell a policy's action from its other outputs, by the names that training libraries give them."""

from __future__ import annotations

import re
from collections.abc import Sequence

# Beside the action: a critic's value, the spread and density of a sample, a recurrent state, an exporter's facts.
_AUXILIARY = {"value", "values", "v", "vf", "q", "critic", "log", "logp", "logprob", "logstd", "prob", "probs"}
_AUXILIARY |= {"entropy", "std", "sigma", "var", "variance", "hidden", "state", "shape", "size", "version"}
_ACTION = {"policy", "pi", "action", "actions", "act", "control", "controls"}
_SAMPLED = {"sample", "sampled", "stochastic", "noisy"}
_DETERMINISTIC = {"deterministic", "mean", "mu", "mode"}
_NAMELESS = {"", "output", "outputs", "out", "y", "onnx", "identity", "linear", "gemm", "add", "tanh", "getitem"}


def action_output(names: Sequence[str]) -> str | None:
    """The one output that is the action, if the names leave no doubt."""
    candidates = [name for name in names if not _words(name) & (_AUXILIARY | _SAMPLED)]
    deterministic = [name for name in candidates if _words(name) & _DETERMINISTIC]
    if len(deterministic) == 1 and all(_words(name) & _ACTION for name in {*candidates} - {*deterministic}):
        return deterministic[0]
    # Beside `steering`, a `v` is more likely a speed than a critic's value.
    return candidates[0] if len(candidates) == 1 and not are_controls(candidates) else None


def is_action(name: str) -> bool:
    return bool(_words(name) & _ACTION)


def are_controls(names: Sequence[str]) -> bool:
    """Whether each name is that of a quantity of its own, as throttle and steering are."""
    general = _AUXILIARY | _SAMPLED | _DETERMINISTIC | _ACTION | _NAMELESS
    return all(name.isidentifier() and not _words(name) & general for name in names)


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", name)} or {""}
