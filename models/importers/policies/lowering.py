"""The graph of ``predict(normalize_obs(x), state)``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, Tensor, apply
from nnsbf.models.graph.cells import Gates, lstm_cell
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.jumps import argmax
from nnsbf.models.graph.layers import clip

from .normalization import Normalization
from .policy import ACTIVATIONS, DQN, QRDQN, SAC, TQC, Policy
from .sampling import categorical_sample, epsilon_greedy, gaussian_sample
from .spaces import Space


def policy_graph(policy: Policy, normalization: Normalization | None, draws: int = 0) -> Graph:
    """From the observation, an LSTM's two states and the ``draws`` of a sample, to the action and the next states."""
    size, memory = policy.observation.low.size, policy.memory
    builder = Builder(size + 2 * memory + draws)
    x, hidden, cell, random = (
        Tensor(builder, slots) for slots in np.split(builder.inputs.slots, np.cumsum([size, memory, memory]))
    )
    if normalization:
        spread = np.sqrt(normalization.variance + normalization.epsilon)
        x = (x - np.resize(normalization.mean, size)) / np.resize(spread, size)
        x = clip(x, -normalization.limit, normalization.limit)
    next_hidden, next_cell = [], []
    for number, gates in enumerate(policy.cells()):
        span = slice(number * gates.recurrent.shape[1], (number + 1) * gates.recurrent.shape[1])
        x, kept = lstm_cell(x, hidden[span], cell[span], Gates(*_finite(gates)))
        next_hidden.append(x)
        next_cell.append(kept)
    return builder.finish(builder.join([_action(policy, x, random), *next_hidden, *next_cell]))


def _action(policy: Policy, x: Tensor, draws: Tensor) -> Tensor:
    *hidden, head = policy.layers()
    for layer in hidden:
        x = ACTIVATIONS[policy.activation](x.affine(*_finite(layer)))
    weight, bias = _finite(head)
    if policy.family is QRDQN:  # a score is the mean of its quantiles
        weight, bias = (part.reshape(policy.quantiles, -1, *part.shape[1:]).mean(axis=0) for part in (weight, bias))
    scores, samples = x.affine(weight, bias), draws.slots.size > 0
    if policy.action.kind == "Box":
        return _continuous(gaussian_sample(policy, x, scores, draws) if samples else scores, policy)
    if not samples:
        return _discrete(scores, policy.action)
    if policy.family in (DQN, QRDQN):
        return epsilon_greedy(_discrete(scores, policy.action), policy.action, draws)
    return categorical_sample(scores, policy.action, draws)


def _finite(weights: Sequence[Any]) -> list[Any]:
    if not all(np.isfinite(part).all() for part in weights):
        raise InputError("the policy has weights that are not finite, so its training diverged: use an earlier save")
    return [np.ascontiguousarray(part, dtype=np.float64) for part in weights]


def _continuous(mean: Tensor, policy: Policy) -> Tensor:
    low, high = (side.astype(np.float64).ravel() for side in (policy.action.low, policy.action.high))
    if not policy.squash_output:
        return clip(mean, low, high)
    if policy.family in (SAC, TQC) and policy.use_sde and policy.clip_mean > 0:
        mean = clip(mean, -policy.clip_mean, policy.clip_mean)
    return apply("tanh", mean) * ((high - low) / 2) + (high + low) / 2


def _discrete(scores: Tensor, action: Space) -> Tensor:
    builder = scores.builder
    if action.kind == "MultiBinary":  # a bit is set where its logit is positive
        groups = [builder.join([np.zeros(1), scores[bit : bit + 1]]) for bit in range(action.low.size)]
    else:
        groups = [scores[end - count : end] for count, end in zip(action.counts, np.cumsum(action.counts), strict=True)]
    return builder.join([argmax(group) for group in groups], np.hstack)
