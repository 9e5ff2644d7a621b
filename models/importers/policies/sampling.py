"""The action of ``predict(deterministic=False)``, as a function of random numbers whose laws are fixed."""

from __future__ import annotations

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph import jumps, layers
from nnsbf.models.graph.builder import Operand, Tensor, apply
from nnsbf.models.noise.laws import Discrete, Law, Normal, Uniform

from .policy import DQN, ON_POLICY, QRDQN, TD3, Layer, Policy
from .spaces import Space

_LOG_STD = -20.0, 2.0  # the range to which SAC and TQC clip it


def draws_of(policy: Policy, exploration: float) -> tuple[Law, ...]:
    """The laws of the random numbers that one action takes. ``exploration`` is DQN's share of random actions."""
    action = policy.action
    if policy.use_sde:
        raise InputError(
            "the policy samples with gSDE, which keeps one draw over many steps, for as long as its caller chooses: "
            "leave out `deterministic: false`, or train it without use_sde"
        )
    if policy.family in (DQN, QRDQN):
        # The values below the number of actions are the random action, and the last stands for the best one.
        count = action.counts[0]
        return (Discrete(range(count + 1), [exploration / count] * count + [1 - exploration]),) * (exploration > 0)
    if policy.family is TD3:  # its noise is added in training, and not by `predict`
        return ()
    return (Normal(1.0) if action.kind == "Box" else Uniform(0.0, 1.0),) * action.low.size


def gaussian_sample(policy: Policy, features: Tensor, mean: Tensor, draws: Tensor) -> Tensor:
    """Before it is clipped or squashed. ``features`` are the last hidden layer's values."""
    if policy.family in ON_POLICY:
        log_std = policy.weights.get("log_std", np.empty(0)).astype(np.float64)
    else:
        head: list[Layer] = policy.layers_of("actor.log_std")
        fits = len(head) == 1 and head[0].weight.shape == (*mean.shape, *features.shape)
        log_std = layers.clip(features.affine(*head[0]), *_LOG_STD) if fits else np.empty(0)
    if log_std.shape != mean.shape:
        raise InputError("the policy's weights have no log_std that fits its actions: copy or save it again")
    return mean + draws * apply("exp", log_std)


def categorical_sample(logits: Tensor, action: Space, draws: Tensor) -> Tensor:
    """By inversion: a choice is the number of cumulative probabilities that its uniform draw reaches."""
    if action.kind == "MultiBinary":
        return logits.builder.tensor(jumps.greater(apply("sigmoid", logits), draws))
    choices = []
    for entry, (count, end) in enumerate(zip(action.counts, np.cumsum(action.counts), strict=True)):
        group = logits[end - count : end]
        if count == 2:
            cumulative = apply("sigmoid", group[:1] - group[1:])
        else:
            cumulative = layers.cumulative_sum(layers.softmax(group, 0), 0)[:-1]
        choices.append(layers.total(jumps.greater_equal(draws[entry], cumulative)) if count > 1 else 0.0)
    return logits.builder.join(choices, np.hstack)


def epsilon_greedy(best: Tensor, action: Space, draws: Tensor) -> Tensor:
    choices: list[Operand] = [*range(action.counts[0]), best]
    return best.builder.tensor(jumps.lookup(choices, draws))
