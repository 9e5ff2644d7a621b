"""What decides a policy's action: its class, options, spaces and weights, whether from an archive or an object."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.errors import InputError
from nnsbf.models.graph import layers
from nnsbf.models.graph.cells import Gates

from .pickles import entries, name_of, numbers
from .spaces import Space, action_space, observation_space

EXPORT = "export a module that acts as its `predict` does, with torch.onnx.export"


class Family(NamedTuple):
    """A policy class. ``hidden`` and ``head`` are the modules that lead to the action, in order."""

    algorithms: str
    source: str
    activation: str
    hidden: tuple[str, ...]
    head: str


ACTOR_CRITIC = Family(
    "PPO, A2C or TRPO",
    "stable_baselines3.common.policies.ActorCriticPolicy",
    "Tanh",
    ("mlp_extractor.shared_net", "mlp_extractor.policy_net"),
    "action_net",
)
RECURRENT = ACTOR_CRITIC._replace(
    algorithms="RecurrentPPO", source="sb3_contrib.common.recurrent.policies.RecurrentActorCriticPolicy"
)
SAC = Family("SAC", "stable_baselines3.sac.policies.SACPolicy", "ReLU", ("actor.latent_pi",), "actor.mu")
TQC = SAC._replace(algorithms="TQC", source="sb3_contrib.tqc.policies.TQCPolicy")
TD3 = Family("TD3 or DDPG", "stable_baselines3.td3.policies.TD3Policy", "ReLU", (), "actor.mu")
DQN = Family("DQN", "stable_baselines3.dqn.policies.DQNPolicy", "ReLU", (), "q_net.q_net")
QRDQN = Family("QR-DQN", "sb3_contrib.qrdqn.policies.QRDQNPolicy", "ReLU", (), "quantile_net.quantile_net")
ON_POLICY = (ACTOR_CRITIC, RECURRENT)
_FAMILIES = {family.source: family for family in (*ON_POLICY, SAC, TQC, TD3, DQN, QRDQN)}
_KINDS = {"Cnn": "a CNN", "MultiInput": "for Dict observations"}

ACTIVATIONS: dict[str, Callable[[layers.Value], layers.Value]] = {
    **{name: layers.ELEMENTWISE[name.lower()] for name in ("Tanh", "ReLU", "Sigmoid", "SiLU", "Softplus")},
    **{name: layers.ELEMENTWISE[name.lower()] for name in ("Softsign", "Mish", "Hardswish")},
    "LeakyReLU": partial(layers.prelu, slope=0.01),
    "ELU": layers.elu,
    "CELU": layers.elu,
    "SELU": partial(layers.elu, alpha=1.6732632423543772, scale=1.0507009873554805),
    "GELU": layers.gelu,
    "ReLU6": partial(layers.clip, low=0.0, high=6.0),
    "Hardtanh": partial(layers.clip, low=-1.0, high=1.0),
    "Hardsigmoid": layers.hard_sigmoid,
    "Identity": lambda x: x,
}
"""The classes of `torch.nn`, with their default arguments, which is how Stable-Baselines3 makes them."""

OPTIONS = ("activation_fn", "features_extractor_class", "squash_output", "clip_mean", "n_quantiles", "lstm_kwargs")
# These shape the critics, the training or the exploration, or show in the weights.
_OTHER_OPTIONS = {"net_arch", "ortho_init", "log_std_init", "full_std", "use_expln", "sde_net_arch", "n_critics"}
_OTHER_OPTIONS |= {"optimizer_class", "optimizer_kwargs", "share_features_extractor", "features_extractor_kwargs"}
_OTHER_OPTIONS |= {"normalize_images", "device", "use_sde"}
_OTHER_OPTIONS |= {"lstm_hidden_size", "n_lstm_layers", "shared_lstm", "enable_critic_lstm"}
_LSTM_OPTIONS = {"dropout", "bias"}  # the one acts only in training, and the other shows in the weights
LSTM = "lstm_actor"
_FLATTEN = ("stable_baselines3.common.torch_layers.FlattenExtractor",)


class Layer(NamedTuple):
    weight: NDArray[Any]
    bias: NDArray[Any]


@dataclass(frozen=True, eq=False)
class Policy:
    """``weights`` is the whole state dict. ``clip_mean`` and ``quantiles`` are as given, whether or not they act."""

    family: Family
    observation: Space
    action: Space
    weights: Mapping[str, NDArray[Any]]
    activation: str
    use_sde: bool
    squash_output: bool
    clip_mean: float
    quantiles: int

    def layers(self) -> list[Layer]:
        """From the observation to the action. An activation follows each but the last."""
        found = [layer for module in (*self.family.hidden, self.family.head) for layer in self.layers_of(module)]
        cells = self.cells()
        width = cells[-1].recurrent.shape[1] if cells else self.observation.low.size
        for weight, bias in found:
            if bias.ndim != 1 or weight.shape != (bias.size, width) or not bias.size:
                raise _misfit(f"a layer of shape {list(weight.shape)} gets {width} values")
            width = bias.size
        wanted = self.action.scores * (self.quantiles if self.family is QRDQN else 1)
        if not self.layers_of(self.family.head) or width != wanted:
            raise _misfit(f"{self.family.head} does not give the {wanted} values that the actions need")
        return found

    def cells(self) -> list[Gates]:
        """The layers of the LSTM that comes before `layers`, if the policy is recurrent."""
        recurrent_weights = {
            key.partition(".")[2]: value for key, value in self.weights.items() if key.startswith(f"{LSTM}.")
        }
        cells: list[Gates] = []
        width = self.observation.low.size
        while f"weight_ih_l{len(cells)}" in recurrent_weights:
            direct, recurrent = (recurrent_weights.pop(f"weight_{side}_l{len(cells)}") for side in ("ih", "hh"))
            biases = [
                recurrent_weights.pop(f"bias_{side}_l{len(cells)}", np.zeros(len(direct))) for side in ("ih", "hh")
            ]
            cells.append(Gates(direct, recurrent, *biases))
            units = cells[0].recurrent.shape[-1]
            if [part.shape for part in cells[-1]] != [(4 * units, width), (4 * units, units), *[(4 * units,)] * 2]:
                raise _misfit(f"layer {len(cells)} of its LSTM does not fit {width} values")
            width = units
        if recurrent_weights or bool(cells) != (self.family is RECURRENT):
            raise _misfit(f"{LSTM} is not a plain LSTM")
        return cells

    @property
    def memory(self) -> int:
        """The number of entries in each of the LSTM's two states."""
        return sum(cell.recurrent.shape[1] for cell in self.cells())

    def layers_of(self, module: str) -> list[Layer]:
        """Of one linear layer, or of a sequence in which every other module is one."""
        names = {name for name in self.weights if name.startswith(f"{module}.")}
        places = [module] if f"{module}.weight" in names else [f"{module}.{2 * i}" for i in range(len(names) // 2)]
        if odd := names ^ {f"{place}.{part}" for place in places for part in Layer._fields}:
            raise _misfit(f"{min(odd & names or odd)!r} is not the weight of a plain layer")
        return [Layer(self.weights[f"{place}.weight"], self.weights[f"{place}.bias"]) for place in places]


def family_of(policy_class: Any) -> Family:
    name = name_of(policy_class)
    if name in _FAMILIES:
        return _FAMILIES[name]
    kind = next((kind for word, kind in _KINDS.items() if word in name), "")
    raise InputError(f"the policy's class, {name}, is {kind or 'not a known MlpPolicy'}: {EXPORT}")


def make_policy(
    family: Family, options: Mapping[str, Any], observation: Any, action: Any, weights: Mapping[str, NDArray[Any]]
) -> Policy:
    """Refuses what cannot be reproduced. The options and spaces may be pickled or live."""
    if unknown := [name for name in options if name not in (*OPTIONS, *_OTHER_OPTIONS)]:
        raise InputError(f"the policy has the option {unknown[0]!r}, whose effect is not known: {EXPORT}")
    if unknown := [name for name in entries(options.get("lstm_kwargs") or {}) if name not in _LSTM_OPTIONS]:
        raise InputError(f"the policy's LSTM has the option {unknown[0]!r}, which is not supported: {EXPORT}")
    if "features_extractor_class" in options and (name := name_of(options["features_extractor_class"])) not in _FLATTEN:
        raise InputError(f"the policy has a custom features extractor, {name}: {EXPORT}")
    if extractor := [name for name in weights if "features_extractor." in name and "sde_features" not in name]:
        raise InputError(f"the policy has a custom features extractor, with the weights {extractor[0]!r}: {EXPORT}")
    policy = Policy(
        family,
        observation_space(observation),
        action_space(action),
        weights,
        _activation(options["activation_fn"]) if "activation_fn" in options else family.activation,
        _uses_sde(family, weights),
        family in (SAC, TQC, TD3) or bool(numbers(options.get("squash_output", False))),
        float(numbers(options.get("clip_mean", 2.0))),
        int(numbers(options.get("n_quantiles", 200))),
    )
    _check_action(policy)
    policy.layers()
    return policy


def _uses_sde(family: Family, weights: Mapping[str, NDArray[Any]]) -> bool:
    """By the weights: the library writes this option into the caller's dictionary, which agents may share."""
    spread = weights.get("log_std" if family in ON_POLICY else "actor.log_std")
    return spread is not None and spread.ndim == 2


def _activation(given: Any) -> str:
    module, _, name = name_of(given).rpartition(".")
    if not module.startswith("torch.nn.modules.") or name not in ACTIVATIONS:
        raise InputError(
            f"the policy's activation_fn is {name_of(given)}: use one of torch.nn's {', '.join(ACTIVATIONS)}, "
            f"or {EXPORT}"
        )
    return name


def _check_action(policy: Policy) -> None:
    family, action = policy.family, policy.action
    if family not in ON_POLICY and action.kind != ("Discrete" if family in (DQN, QRDQN) else "Box"):
        raise _misfit(f"{family.algorithms} has no {action.kind} actions")
    if family in ON_POLICY and policy.squash_output and not policy.use_sde:
        raise InputError(f"the policy has squash_output without gSDE, on which the library's versions differ: {EXPORT}")
    if family in (SAC, TQC) and ("actor.mu.0.weight" in policy.weights) != (policy.use_sde and policy.clip_mean > 0):
        raise InputError(
            f"the policy's weights contradict its clip_mean of {policy.clip_mean:g}, as they may if agents share one "
            "policy_kwargs: give each agent its own, and save it again"
        )
    if family is TD3 and policy.use_sde:
        raise InputError(f"the policy is TD3 with gSDE, which the library no longer has: {EXPORT}")
    if policy.squash_output and not np.isfinite([action.low, action.high]).all():
        raise InputError("the policy rescales its actions to a Box without bounds: give the action space bounds")


def _misfit(what: str) -> InputError:
    return InputError(f"the policy's weights are not those of a plain MlpPolicy ({what}): {EXPORT}")
