"""Read an agent or a policy that the caller holds in memory."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

from nnsbf.models.errors import InputError

from .pickles import name_of
from .policy import EXPORT, OPTIONS, Policy, family_of, make_policy

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")
_STACKING = {"VecFrameStack", "FrameStack", "FrameStackObservation"}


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


def own_normalization(source: Any) -> Any:
    """The VecNormalize in the agent's environment, or None."""
    wrappers = list(_wrappers(getattr(source, "env", None)))
    if stacking := _STACKING & {type(wrapper).__name__ for wrapper in wrappers}:
        raise InputError(f"the agent's environment stacks frames ({min(stacking)}): use a policy of the present state")
    if any(type(wrapper).__name__ == "NormalizeObservation" for wrapper in wrappers):
        raise InputError(
            "the agent's environment has Gymnasium's NormalizeObservation: pass agent.policy, and write the "
            "normalisation in the controller's inputs"
        )
    found = [wrapper for wrapper in wrappers if any(base.__name__ == "VecNormalize" for base in type(wrapper).__mro__)]
    if len(found) > 1:
        raise InputError("the agent's environment has VecNormalize twice: use it once")
    return found[0] if found else None


def _wrappers(env: Any) -> Iterator[Any]:
    """From the outside in, as far as the first environment that runs in this process."""
    while env is not None:
        yield env
        parts = vars(env)
        env = next((parts[name] for name in ("venv", "env") if name in parts), next(iter(parts.get("envs", ())), None))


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
