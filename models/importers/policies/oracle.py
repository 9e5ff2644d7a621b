"""Run a policy with Stable-Baselines3's own `predict`. The library is imported only when that is asked for."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.networks.samples import CannotRunError

from .normalization import Normalization
from .policy import ACTOR_CRITIC, DQN, QRDQN, SAC, TQC, Policy
from .spaces import Space


class Predictor:
    """``make`` gives an agent or a policy. It is called at the first evaluation."""

    def __init__(self, make: Callable[[], Any], normalization: Normalization | None) -> None:
        self._make, self._normalization = make, normalization

    @functools.cached_property
    def _parts(self) -> tuple[Any, Callable[[Floats], Any]]:
        return self._make(), _normalizer(self._normalization) if self._normalization else np.asarray

    def __call__(self, arguments: list[Floats]) -> list[Any]:
        try:
            agent, normalize = self._parts
            observations = arguments[0].reshape(-1, *agent.observation_space.shape)
            return [agent.predict(normalize(observations), deterministic=True)[0]]
        except ModuleNotFoundError as error:
            raise CannotRunError(f"{str(error.name).partition('.')[0]} is not installed") from error
        except Exception as error:  # the library has no one type for its errors
            raise CannotRunError(str(error).partition("\n")[0][:200]) from error


def rebuilt(policy: Policy) -> Any:
    """The library's policy class, made from what was safely read, and without its critics."""
    module, _, name = policy.family.source.rpartition(".")  # one of our own table, never the file's text
    make = getattr(importlib.import_module(module), name)
    import torch

    widths = [layer.bias.size for layer in policy.layers()[:-1]]
    options: dict[str, Any] = {"net_arch": widths if policy.family in (DQN, QRDQN) else {"pi": widths, "qf": []}}
    if policy.family is ACTOR_CRITIC:
        options |= {"use_sde": policy.use_sde, "squash_output": policy.squash_output, "ortho_init": False}
    elif policy.family in (SAC, TQC):
        options |= {"use_sde": policy.use_sde, "clip_mean": policy.clip_mean}
    elif policy.family is QRDQN:
        options["n_quantiles"] = policy.quantiles
    with torch.random.fork_rng(devices=[]):  # the caller's random stream stays as it is
        made = make(
            _space(policy.observation),
            _space(policy.action),
            lambda _: 0.0,
            activation_fn=getattr(torch.nn, policy.activation),
            optimizer_class=lambda *_, **__: None,  # torch's optimisers take seconds to import
            **options,
        )
    weights = _without_shared_layers(policy)
    for prefix in (*policy.family.hidden[-1:], policy.family.head):
        own = {key[len(prefix) + 1 :]: value for key, value in weights.items() if key.startswith(f"{prefix}.")}
        made.get_submodule(prefix).load_state_dict({key: torch.tensor(np.array(value)) for key, value in own.items()})
    return made


def _without_shared_layers(policy: Policy) -> dict[str, Any]:
    """The library no longer shares layers between actor and critic. They become the first of the actor's own."""
    if policy.family is not ACTOR_CRITIC:
        return dict(policy.weights)
    shared, own = ACTOR_CRITIC.hidden
    shift, weights = sum(key.startswith(f"{shared}.") for key in policy.weights), {}
    for key, value in policy.weights.items():
        module, _, part = key.rpartition(".")
        sequence, _, index = module.rpartition(".")
        weights[f"{own}.{int(index) + shift * (sequence == own)}.{part}" if sequence in (shared, own) else key] = value
    return weights


def _space(space: Space) -> Any:
    from gymnasium import spaces

    match space.kind:
        case "Box":
            return spaces.Box(space.low, space.high, dtype=space.low.dtype.type)
        case "Discrete":
            return spaces.Discrete(space.counts[0])
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.counts)
    return spaces.MultiBinary(space.low.size)


def _normalizer(given: Normalization) -> Any:
    """Made as unpickling makes it, without an environment."""
    from stable_baselines3.common.running_mean_std import RunningMeanStd
    from stable_baselines3.common.vec_env import VecNormalize

    statistics, wrapper = RunningMeanStd(), VecNormalize.__new__(VecNormalize)
    statistics.mean, statistics.var = given.mean, given.variance
    vars(wrapper).update(obs_rms=statistics, epsilon=given.epsilon, clip_obs=given.limit, norm_obs=True, venv=None)
    return wrapper.normalize_obs
