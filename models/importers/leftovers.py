"""Judge, by its name, something that a file holds and that the network does not use.

Training code often keeps the statistics of the observations, or the scale of the actions, beside the weights. A proof
that leaves them out is about another controller.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nnsbf.models.graph.graph import Graph, Unary

NONE = "none"
LEFT_OUT = "should not be applied (`normalization: none` says so)"
"""Ends each assumption that the user can settle with that word."""

_NORMALISERS = re.compile(r".*normali[sz].*|.*norm|rms|scaler|stats|statistics|preprocess.*|whiten.*|standardi[sz].*")
_CENTRES = {"mean", "means", "mu", "avg", "average", "offset", "shift", "center", "centre", "loc"}
_SPREADS = {"std", "stds", "stddev", "var", "variance", "sigma"}
_RANGES = {"scale", "scales", "scaling", "bias", "gain", "min", "max", "low", "high", "range", "limit", "clip", "bound"}
_SIGNALS = {"obs", "ob", "observation", "observations", "state", "states", "input", "inputs", "in", "x", "feature"}
_SIGNALS |= {"features", "data", "action", "actions", "act", "control", "u", "output", "outputs", "out", "y", "delta"}
_TRAINING = {"optimizer", "optimizers", "optimiser", "optim", "opt", "scheduler", "schedulers", "lr", "grad", "amp"}
_TRAINING |= {"loss", "losses", "reward", "rewards", "rew", "return", "returns", "ret", "advantage", "score", "metrics"}
_TRAINING |= {"critic", "critics", "value", "vf", "q", "qf", "log", "logstd", "noise", "alpha", "entropy", "episode"}
_TRAINING |= {"epoch", "epochs", "step", "steps", "iter", "rng", "random", "seed", "callbacks", "loops", "replay"}
_TRAINING |= {"dim", "size", "count", "num", "adv"}
_LAYERS = {"layer", "batch", "weight", "group", "spectral", "layernorm", "batchnorm"}  # with a norm of their own
# These only raise a doubt: a limit of the plant's, or a figure in the log, has such a name too.
_ENDS = {"min", "max", "mins", "maxs", "low", "high", "lo", "hi", "lb", "ub"}
_MEASURES = _CENTRES | _SPREADS | _RANGES | _ENDS | {"lim", "limits", "bounds", "ranges"}
_QUANTITIES = _SIGNALS | {"target", "targets", "label", "labels", "residual", "torque", "force", "thrust", "voltage"}
_QUANTITIES |= {
    "pos",
    "position",
    "vel",
    "velocity",
    "speed",
    "accel",
    "steer",
    "angle",
    "theta",
    "omega",
    "alpha",
    "q",
}
_MAY_ACT = {"alpha", "q", "metrics", "replay", "episode"}  # of `_TRAINING`
_ACTIVATIONS = {"relu", "leakyrelu", "tanh", "sigmoid", "elu", "silu", "gelu", "softplus"}
_SHOWN = 4


def is_none(normalization: Any) -> bool:
    """Whether this is the word with which a user says that nothing beside the network acts on it."""
    return isinstance(normalization, str) and normalization.lower() == NONE


def words(name: str) -> set[str]:
    """Of a name in any of the usual styles, in lower case. The ``state`` of ``state_dict`` is none of them."""
    plain = re.sub(r"(?i)state_?dict", "", name)
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)}


def is_for_training(name: str) -> bool:
    """Whether it belongs to an optimiser, a critic, the exploration or the log, none of which acts."""
    own = words(name.rpartition(".")[2])
    return bool(words(name) & _TRAINING) or (own <= _SPREADS and bool(own) and not _names_a_signal(name))


def normalisers(names: Collection[str]) -> list[str]:
    """Those of the dotted names of numbers that look like a scaling of the network's inputs or outputs."""
    found = []
    for name in names:
        group, _, leaf = name.rpartition(".")
        is_layer = f"{group}.weight" in names  # as a batch normalisation within another network is
        is_gradient_scaler = f"{group}.growth_factor" in names
        if is_layer or is_gradient_scaler or words(name) & (_LAYERS | _TRAINING) - {"q"}:  # q may be a position
            continue
        is_statistic = words(name) & (_CENTRES | _SPREADS | _RANGES) and _names_a_signal(name)
        if (
            is_statistic
            or words(leaf) & (_CENTRES | {"scale", "scales"})
            or any(map(_NORMALISERS.fullmatch, words(name)))
        ):
            found.append(name)
    groups = {name.rpartition(".")[0] for name in found}  # a bare `std` is a policy's own, unless a mean is beside it
    spreads = [name for name in names if name.rpartition(".")[0] in groups and words(name.split(".")[-1]) & _SPREADS]
    chosen = {*found, *(name for name in spreads if "log" not in words(name))}
    return [name for name in names if name in chosen]


def may_scale(names: Collection[str]) -> list[str]:
    """The `normalisers`, and the names that are less clearly such: ``max_torque``, ``target_std``, ``obsmean``."""

    def is_doubtful(name: str) -> bool:
        group, _, leaf = name.rpartition(".")
        own = words(leaf)
        own |= {part for word in own for part in _unglued(word)}
        measures = (own & _MEASURES and own & _QUANTITIES) or (own and own <= _ENDS)
        return bool(measures) and f"{group}.weight" not in names and not words(name) & (_TRAINING - _MAY_ACT)

    clear = set(normalisers(names))
    return [name for name in names if name in clear or is_doubtful(name)]


def _unglued(word: str) -> tuple[str, ...]:
    pairs = ((word[:cut], word[cut:]) for cut in range(1, min(len(word), 12)))
    return next((pair for pair in pairs if _MEASURES.intersection(pair) and _QUANTITIES.intersection(pair)), ())


def names_in(texts: Mapping[str, str]) -> list[str]:
    """Each word of a text under that text's name, as if it were an entry: settings are often kept as JSON or prose."""
    found = (f"{name}.{word}" for name, text in texts.items() for word in re.findall(r"[A-Za-z]\w*", text[:100_000]))
    return [name for name in dict.fromkeys(found) if name.rpartition(".")[2].lower() not in (NONE, "false", "no")]


def other_activation(what: str, text: str, graph: Graph) -> tuple[str, ...]:
    """The assumption that is made if the text names activations, but not the one that most of the neurons have."""
    counts = Counter[str]()
    for node in graph.nodes:
        if isinstance(node, Unary):
            leaky = "leakyrelu" if node.parameter.any() else "relu"
            counts[leaky if node.function == "leaky" else node.function] += node.size
    used = [name for name, _ in counts.most_common() if name in _ACTIVATIONS][:1]
    named = _ACTIVATIONS.intersection(re.findall("[a-z]+", re.sub("leaky[ _-]", "leaky", text.lower())))
    is_other = bool(named and used) and used[0] not in named
    return (f"the activation {listing(sorted(named))} in {what} {LEFT_OUT}",) * is_other


def unused_normaliser(names: Collection[str]) -> tuple[str, ...]:
    """The assumption that is made if any of these names, which a model holds and does not use, may be a scaling's."""
    found = may_scale(dict.fromkeys(names))
    return (f"the model's unused {listing(found)} {LEFT_OUT}",) * bool(found)


def listing(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(repr(name[:80]) for name in distinct[:_SHOWN]) + ", …" * (len(distinct) > _SHOWN)


def _names_a_signal(name: str) -> bool:
    return bool(words(name) & _SIGNALS)
