"""The graph of ``predict(normalize_obs(x), deterministic=True)``."""

from __future__ import annotations

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, Tensor, apply
from nnsbf.models.graph.graph import Graph
from nnsbf.models.graph.jumps import argmax
from nnsbf.models.graph.layers import clip

from .normalization import Normalization
from .policy import ACTIVATIONS, QRDQN, SAC, TQC, Layer, Policy
from .spaces import Space


def policy_graph(policy: Policy, normalization: Normalization | None) -> Graph:
    builder = Builder(policy.observation.low.size)
    x = builder.inputs
    if normalization:
        spread = np.sqrt(normalization.variance + normalization.epsilon)
        x = clip((x - normalization.mean.ravel()) / spread.ravel(), -normalization.limit, normalization.limit)
    *hidden, head = policy.layers()
    for layer in hidden:
        x = ACTIVATIONS[policy.activation](x.affine(*_finite(layer)))
    weight, bias = _finite(head)
    if policy.family is QRDQN:  # a score is the mean of its quantiles
        weight, bias = (part.reshape(policy.quantiles, -1, *part.shape[1:]).mean(axis=0) for part in (weight, bias))
    x = x.affine(weight, bias)
    return builder.finish(_continuous(x, policy) if policy.action.kind == "Box" else _discrete(x, policy.action))


def _finite(layer: Layer) -> Layer:
    if not all(np.isfinite(part).all() for part in layer):
        raise InputError("the policy has weights that are not finite, so its training diverged: use an earlier save")
    return Layer(*(np.ascontiguousarray(part, dtype=np.float64) for part in layer))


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
