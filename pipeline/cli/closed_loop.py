"""Put a policy into one of Gymnasium's tasks, if it fits there."""

from __future__ import annotations

import logging
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.networks.wiring import needed_inputs

from .environments import ENVIRONMENTS, Environment

PolicyFacts = Mapping[str, Any]
"""The entry ``policy`` of `describe_model`, which only Stable-Baselines3's policies have."""

_TEMPLATE = """\
# Gymnasium's {env.name} under a trained policy. Paths start from this file's folder.
# With e = 0, one step is the environment's own. The disturbance and the property are suggestions.

states: {env.states}

dynamics:
  controller:
{controller}
{plant}

# Gymnasium has no noise. This is drawn afresh at each step.
{env.task}

# The steps of one episode.
horizon: {env.horizon}
"""
_PROBES = 64  # observations at which a plain network's single output has to be a valid choice


def environment_problem(env: Environment, network: Sequence[str], graph: Graph, policy: PolicyFacts | None) -> str:
    """``network`` is the lines that name the model's files."""
    if len(env.observation) not in (graph.inputs, len(needed_inputs(graph))):
        stacked = " (frame stacking is not supported)" if graph.inputs % len(env.observation) == 0 else ""
        cause = f"the policy takes {graph.inputs} observations{stacked}, but {env.name} gives {len(env.observation)}"
        raise _misfit(cause, policy)
    if policy and policy["action"] != env.action_space:
        ours, theirs = action_words(policy["action"]), action_words(env.action_space)
        raise _misfit(f"the policy's action is {ours}, but {env.name} takes {theirs}", policy)
    outputs, meaning, action = (["u"], env.action, "u") if policy else _plain_action(env, graph)
    lines = [*network, f"inputs: [{', '.join(env.observation)}]   # the observation"]
    lines.append(f"outputs: [{', '.join(outputs)}]   # {meaning}")
    if policy and not _same_reach(env, policy):
        doubt = f"the policy's observations have other bounds than {env.name}'s: if a wrapper changed them, edit inputs"
        logging.getLogger("nnsbf").warning(doubt)
        lines.append(f"# Take care: {doubt}.")
    return _TEMPLATE.format(
        env=env,
        controller=textwrap.indent("\n".join(lines), " " * 4),
        plant=textwrap.indent(env.plant.replace("{action}", action), " " * 2),
    )


def fitting_environments(policy: PolicyFacts) -> list[str]:
    return [env.name for env in ENVIRONMENTS if policy["action"] == env.action_space and _same_reach(env, policy)]


def action_words(space: Mapping[str, Any]) -> str:
    low, high = (
        ", ".join(f"{sign}inf" if value is None else f"{value:.7g}" for value in space[side])
        for side, sign in (("low", "-"), ("high", ""))
    )
    if len(space["low"]) > 1:
        low, high = f"({low})", f"({high})"
    return f"{'continuous' if space['space'] == 'Box' else 'discrete'}, from {low} to {high}"


def _same_reach(env: Environment, policy: PolicyFacts) -> bool:
    """The spaces hold float32 numbers."""
    highs = policy["observation"]["high"]
    return len(highs) == len(env.reach) and all(
        math.isinf(wanted) or math.isclose(high or 0.0, wanted, rel_tol=1e-6)
        for high, wanted in zip(highs, env.reach, strict=True)
    )


def _plain_action(env: Environment, graph: Graph) -> tuple[list[str], str, str]:
    """For a network that states no action space: its outputs' names, their meaning, and the action in those names."""
    count = graph.outputs.size
    if not env.choices and count == 1:
        return ["u"], f"{env.action}; an export may have left out a rescaling", f"clip(u, {-env.limit}, {env.limit})"
    if count == env.choices:
        scores = [f"q{k}" for k in range(count)]
        best = str(count - 1)
        for k in reversed(range(count - 1)):
            rivals = scores[k + 1] if k == count - 2 else f"max({', '.join(scores[k + 1 :])})"
            best = f"where(q{k} >= {rivals}, {k}, {best})"
        return scores, f"a score for each action, of which the best is taken: {env.action}", best
    wanted = action_words(env.action_space)
    if count != 1:
        raise _misfit(f"the model has {count} outputs, but {env.name} takes one action ({wanted})", None)
    if not np.isin(graph(np.random.default_rng(0).normal(size=(_PROBES, graph.inputs))), range(env.choices)).all():
        raise _misfit(f"the model's output is not an action of {env.name}, which is {wanted}", None)
    return ["u"], env.action, "u"


def _misfit(cause: str, policy: PolicyFacts | None) -> InputError:
    fitting = fitting_environments(policy) if policy else []
    fix = f"try --env {fitting[-1]}" if fitting else "name the environment that it was trained in"
    return InputError(f"{cause}: {fix}, or leave out --env and write the plant yourself")
