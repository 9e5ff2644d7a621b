"""Put a network into an environment's spaces: what it sees, and which of its outputs are the action."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Affine, Graph, Unary
from nnsbf.models.networks.network import Network
from nnsbf.models.networks.wiring import needed_inputs

from .environments import ENVIRONMENTS, Environment

Space = Mapping[str, Any]
"""Its kind, and the ``low`` and ``high`` of each entry, as `describe_model` gives them. None is unbounded."""
PolicyFacts = Mapping[str, Any]
"""The entry ``policy`` of `describe_model`, which only Stable-Baselines3's policies have."""

UNBOUNDED = 1e9  # environments write the largest float32, or the like, for an entry without bounds
_PROBES = 64  # observations at which a plain network's single output has to be a valid choice


@dataclass(frozen=True)
class Acting:
    """The names of a network's ``outputs``, and those of the action's entries, which ``let`` may make from them.

    ``is_within`` says whether the action surely lies in its space.
    """

    outputs: list[str]
    actions: list[str]
    meaning: str
    is_within: bool = True
    let: dict[str, str] = field(default_factory=dict)


def numbered(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}{k + 1}" for k in range(count)]


def warn(text: str) -> None:
    logging.getLogger("nnsbf").warning(text)


def observed_size(graph: Network, size: int) -> int:
    """The number of inputs that are left for observations of this size."""
    return (graph.inputs if graph.inputs == size else len(needed_inputs(graph)) or graph.inputs) - len(graph.memory)


def with_memory(graph: Network, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """Among these, a recurrent network's hidden state, which goes from its outputs to its next inputs."""
    inputs, outputs = list(inputs), list(outputs)
    for k, (taken, _) in sorted(enumerate(graph.memory, 1), key=lambda entry: entry[1][0]):
        inputs.insert(taken, f"previous(memory{k}, 0)")
    for k, (_, given) in sorted(enumerate(graph.memory, 1), key=lambda entry: entry[1][1]):
        outputs.insert(given, f"memory{k}")
    return inputs, outputs


def acting(name: str, space: Space, graph: Network, policy: PolicyFacts | None) -> Acting:
    """How the network's outputs become the action of the environment with this name and action space."""
    size, count = len(space["low"]), graph.outputs.size - len(graph.memory)
    if policy:
        if not same_space(policy["action"], space):
            ours, theirs = action_words(policy["action"]), action_words(space)
            raise misfit(f"the policy's action is {ours}, but {name} takes {theirs}", policy)
        return Acting(numbered("u", size), numbered("u", size), f"the action: {action_words(space)}")
    if space["space"] == "Box" and count in (size, 2 * size):
        return _continuous(space, graph, count > size)
    if space["space"] == "Discrete" and count == space["high"][0] - space["low"][0] + 1:
        scores, best = [f"q{k}" for k in range(count)], str(space["high"][0])
        for k in reversed(range(count - 1)):
            rivals = scores[k + 1] if k == count - 2 else f"max({', '.join(scores[k + 1 :])})"
            best = f"where(q{k} >= {rivals}, {k + space['low'][0]}, {best})"
        return Acting(scores, ["action"], "a score for each action, of which the best is taken", let={"action": best})
    wanted = action_words(space)
    if count != size:
        raise misfit(f"the model has {count} outputs, but {name} takes {size} (its action is {wanted})", None)
    given = graph(np.random.default_rng(0).normal(size=(_PROBES, graph.inputs)))[:, :size]
    if not ((given == np.rint(given)) & (space["low"] <= given) & (given <= space["high"])).all():
        raise misfit(f"the model's output is not an action of {name}, which is {wanted}", None)
    return Acting(numbered("u", size), numbered("u", size), f"the action: {wanted}")


def _continuous(space: Space, graph: Network, has_spread: bool) -> Acting:
    """An export leaves out what its library does after the network: taking the mean, and scaling it to the space."""
    size = len(space["low"])
    means, ranges = numbered("u", size), list(zip(space["low"], space["high"], strict=True))
    outputs, meaning = [*means, *numbered("log_std", size) * has_spread], "the action"
    if has_spread:
        meaning = "the action, which is the mean, and its log std"
        warn(
            f"The model has {2 * size} outputs for {size} of the action, so the first half is taken as the mean, "
            "and the rest as its log std. If your library also scales the mean, as RLlib's normalize_actions does, "
            "write that under let, and name it in environment.action."
        )
    if not ends_in_tanh(graph, size) or None in np.ravel(ranges) or {*ranges} == {(-1, 1)}:
        return Acting(outputs, means, meaning, is_within=False)
    warn(
        f"The model ends in tanh, but the action is {action_words(space)}, so it is scaled to that range, as SAC and "
        "TD3 do. If your controller is applied as it is, edit the action under let."
    )
    let = {
        action: f"{(high + low) / 2:.8g} + {(high - low) / 2:.8g}*{mean}".removeprefix("0 + ")
        for action, mean, (low, high) in zip(numbered("action", size), means, ranges, strict=True)
    }
    return Acting(outputs, list(let), f"{meaning}, from -1 to 1", let=let)


def ends_in_tanh(graph: Graph, count: int) -> bool:
    """Whether each of the first outputs is a tanh, or a copy of one."""

    def is_tanh(value: int) -> bool:
        if (number := int(np.searchsorted(graph.starts, value, side="right")) - 1) < 0:
            return False
        node, row = graph.nodes[number], value - graph.starts[number]
        if isinstance(node, Affine) and not node.bias[row] and node.weight[row][node.weight[row] != 0].tolist() == [1]:
            return is_tanh(node.sources[node.weight[row].argmax()])
        return isinstance(node, Unary) and node.function == "tanh"

    return all(map(is_tanh, graph.outputs[:count]))


def limits(space: Space) -> np.ndarray:
    """``[side, entry]``, infinite where there is none."""
    ends = np.array([space["low"], space["high"]], dtype=float)
    return np.asarray(np.where(np.abs(ends) < UNBOUNDED, ends, [[-np.inf], [np.inf]]))


def same_space(first: Space, second: Space) -> bool:
    """The spaces hold float32 numbers."""
    is_like = first["space"] == second["space"] and len(first["low"]) == len(second["low"])
    return is_like and np.allclose(limits(first), limits(second), rtol=1e-6, atol=0)


def fitting_environments(policy: PolicyFacts) -> list[Environment]:
    spaces = policy["action"], policy["observation"]
    return [env for env in ENVIRONMENTS if all(map(same_space, spaces, (env.action_space, env.observation_space)))]


def action_words(space: Space) -> str:
    low, high = (", ".join(f"{value:.7g}" for value in side) for side in limits(space))
    if len(space["low"]) > 1:
        low, high = f"({low})", f"({high})"
    return f"{'continuous' if space['space'] == 'Box' else 'discrete'}, from {low} to {high}"


def misfit(cause: str, policy: PolicyFacts | None) -> InputError:
    fitting = fitting_environments(policy) if policy else []
    fix = f"try --env {fitting[-1].name}" if fitting else "name the environment that it was trained in"
    return InputError(f"{cause}: {fix}, or leave out --env and write the plant yourself")
