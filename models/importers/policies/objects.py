"""Read an agent or a policy that the caller holds in memory."""

from __future__ import annotations

import copy
from typing import Any

from nnsbf.models.errors import InputError

from .pickles import name_of
from .policy import EXPORT, OPTIONS, Policy, family_of, make_policy

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")


def is_agent(source: Any) -> bool:
    """Whether it is an algorithm or a whole policy. A part of one, such as its actor, is a plain torch module."""
    bases = {base.__name__ for base in type(source).__mro__ if base.__module__.startswith(_LIBRARIES)}
    return "BaseAlgorithm" in bases or ("BasePolicy" in bases and hasattr(source, "_build"))


def read_object(source: Any) -> Policy:
    if not name_of(type(source).predict).startswith(_LIBRARIES) or "predict" in vars(source):
        raise InputError(f"{name_of(source)} has a `predict` of its own: {EXPORT}")
    policy = getattr(source, "policy", source)
    family = family_of(policy)
    holders = (policy, getattr(policy, "actor", None))
    options = {name: getattr(holder, name) for holder in holders for name in OPTIONS if hasattr(holder, name)}
    weights = {name: tensor.detach().cpu().numpy().copy() for name, tensor in policy.state_dict().items()}
    return make_policy(family, options, policy.observation_space, policy.action_space, weights)


def snapshot(source: Any) -> Any:
    """A copy that later training does not change, and whose `predict` does not disturb the caller's."""
    policy = getattr(source, "policy", source)
    # A distribution keeps tensors of the last pass, which torch cannot copy and which `predict` makes anew.
    kept = [
        value for part in policy.modules() if hasattr(part, "action_dist") for value in vars(part.action_dist).values()
    ]
    kept += [part.optimizer for part in policy.modules() if hasattr(part, "optimizer")]
    copied = copy.deepcopy(policy, {id(value): value for value in kept})
    if source is policy:
        return copied
    agent = copy.copy(source)
    agent.policy = copied
    return agent
