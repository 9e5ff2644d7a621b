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
from .policy import ACTOR_CRITIC, DQN, LSTM, ON_POLICY, QRDQN, SAC, TQC, Policy
from .spaces import Space

_SPREADS = ("log_std", "actor.log_std")


class Predictor:
    """``make`` gives an agent or a policy. It is called at the first evaluation.

    The arguments of a call are batches of the graph's inputs: the observation, an LSTM's two states, and the draws.
    """

    def __init__(self, make: Callable[[], Any], policy: Policy, normalization: Normalization | None) -> None:
        self._make, self._policy, self.normalization = make, policy, normalization

    @functools.cached_property
    def _parts(self) -> tuple[Any, Callable[[Floats], Any]]:
        return self._make(), _normalizer(self.normalization) if self.normalization else np.asarray

    def __call__(self, arguments: list[Floats]) -> list[Any]:
        try:
            return self._predict(*arguments)
        except ModuleNotFoundError as error:
            raise CannotRunError(f"{str(error.name).partition('.')[0]} is not installed") from error
        except Exception as error:  # the library has no one type for its errors
            raise CannotRunError(str(error).partition("\n")[0][:200]) from error

    def _predict(self, observations: Floats, *others: Floats) -> list[Any]:
        (agent, normalize), count, depth = self._parts, len(observations), len(self._policy.cells())
        if self.normalization:  # frame by frame, if those are what it normalises
            observations = observations.reshape(-1, *self.normalization.mean.shape)
        given = normalize(observations).reshape(count, *agent.observation_space.shape)
        state = tuple(part.reshape(count, depth, -1).swapaxes(0, 1) for part in others[: 2 * bool(depth)]) or None
        draws = others[2 * bool(depth) :]
        if not draws or self._policy.family in (DQN, QRDQN):
            action, state = agent.predict(given, state, deterministic=True)
            if draws:  # the agent makes one random choice for a whole batch, so it cannot be given these
                action = np.where(draws[0].ravel() < self._policy.action.counts[0], draws[0].ravel(), action)
        else:
            from .given_draws import GivenDraws

            with GivenDraws(draws[0]):
                action, state = agent.predict(given, state, deterministic=False)
        return [action, *(part.swapaxes(0, 1) for part in state or ())]


def rebuilt(policy: Policy) -> Any:
    """The library's policy class, made from what was safely read, and without its critics."""
    module, _, name = policy.family.source.rpartition(".")  # one of our own table, never the file's text
    make = getattr(importlib.import_module(module), name)
    import torch

    widths = [layer.bias.size for layer in policy.layers()[:-1]]
    options: dict[str, Any] = {"net_arch": widths if policy.family in (DQN, QRDQN) else {"pi": widths, "qf": []}}
    if cells := policy.cells():
        options |= {"lstm_hidden_size": policy.memory // len(cells), "n_lstm_layers": len(cells)}
        options |= {"lstm_kwargs": {"bias": f"{LSTM}.bias_ih_l0" in policy.weights}, "enable_critic_lstm": False}
    if policy.family in ON_POLICY:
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
    acting = (LSTM, *policy.family.hidden, policy.family.head, *(() if policy.use_sde else _SPREADS))
    acting_keys = [key for key in made.state_dict() if key.startswith(acting)]
    made.load_state_dict({key: torch.tensor(np.array(weights[key])) for key in acting_keys}, strict=False)
    return made


def _without_shared_layers(policy: Policy) -> dict[str, Any]:
    """The library no longer shares layers between actor and critic. They become the first of the actor's own."""
    if policy.family is not ACTOR_CRITIC:
        return dict(policy.weights)
    shared, separate = ACTOR_CRITIC.hidden
    shift, weights = sum(key.startswith(f"{shared}.") for key in policy.weights), {}
    for key, value in policy.weights.items():
        module, _, part = key.rpartition(".")
        sequence, _, index = module.rpartition(".")
        weights[
            f"{separate}.{int(index) + shift * (sequence == separate)}.{part}"
            if sequence in (shared, separate)
            else key
        ] = value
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
