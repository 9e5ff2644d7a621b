"""The commented problem file that `nnsbf init` writes for a model."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from nnsbf.models.equations.expressions import NAME
from nnsbf.models.errors import InputError
from nnsbf.models.importers.action_output import is_action
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.network import Network, Port
from nnsbf.models.networks.wiring import bare_name, default_states, needed_inputs

from .agent import action_words, fitting_environments, limits, numbered, observed_size, warn, with_memory
from .learned import LearnedPlant, learned_plant
from .model import Model, indented, listed

_TEMPLATE = """\
# A problem for nnsbf. The numbers are placeholders: put in your own, then `nnsbf run` this file.
# One step is x' = f(x) + w, with Gaussian noise w. Paths start from this file's folder.

states: {states}

dynamics:
{dynamics}

{noise}

# The state must stay in this box…
safe:
  low: {safe_low}
  high: {safe_high}

# …and out of these, each written as {{low: […], high: […]}}…
obstacles: []

# …from every point of this box (or list of boxes)…
initial:
  low: {initial_low}
  high: {initial_high}

# …for this many steps.
horizon: 10

# To compare the plant with the system itself, or with its logged steps:
# environment: {{make: "my_env.py:MyEnv", state: state}}
# transitions: log.csv

# By default, nnsbf refines its own grid. To choose the grid or the method yourself:
# grid: {{cells: {cells}}}
# synthesis: {{method: dp}}   # auto, tube, dp, dual, cegis, gd or sos
"""


def problem_template(
    model_path: str | Path,
    *,
    controller: bool = False,
    folder: str | Path = ".",
    output: str | None = None,
    weights: str | Path | None = None,
    inputs: int | None = None,
    allow_pickle: bool = False,
    env: str | None = None,
    normalization: str | Path | None = None,
    arguments: Mapping[str, Any] | None = None,
    plant: str | Path | None = None,
) -> str:
    """The text of a problem file that loads as it is, once saved in ``folder`` as UTF-8.

    The model is a learned plant if its tensors show that. Otherwise it is a controller if ``controller`` is set or its
    inputs and outputs differ in number, and else the dynamics. Of several outputs, the action is chosen unless
    ``output`` names one or is "all". The model may be put in the environment ``env``, made with the keywords
    ``arguments``, or before the learned ``plant``. The other options are those of `load_model`.
    """
    model = Model(model_path, controller or bool(plant), output, weights, inputs, allow_pickle, normalization)
    if env is not None:
        from .closed_loop import environment_problem

        if plant is not None:
            raise InputError("--env and --plant each give the plant: keep one")
        return environment_problem(model, env, arguments or {}, folder)
    if arguments:
        raise InputError("--env-argument goes with --env: add that, or leave it out")
    if learned := learned_plant(Model(plant, allow_pickle=allow_pickle), True) if plant else learned_plant(model):
        return _around_plant(learned, model if plant else None, str(folder))
    if plant:
        raise InputError(f"{plant} takes no action: give it to `nnsbf init` by itself")
    graph = model.load()
    is_map = graph.outputs.size in (graph.inputs, len(needed_inputs(graph)) or graph.inputs) and not graph.memory
    if controller or model.policy or not is_map or is_action(model.output or ""):
        return _around_controller(model, graph, folder)
    if (count := graph.outputs.size) > MAX_DIMENSION:
        raise InputError(f"{model_path} has {count} states, past the limit of {MAX_DIMENSION}: reduce the model")
    states = _own_names(graph.input_ports, count, ["dt"]) or default_states(count)
    return _filled(states, ["# The network maps a state to the next state.", *model.lines(folder)])


def _filled(states: list[str], dynamics: list[str], noise: str = "", ranges: np.ndarray | None = None) -> str:
    """The placeholders are for the range ±1, or for each state's own in ``ranges``, where that is bounded."""
    low, high = np.array([[-1.0], [1.0]]) * np.ones(len(states)) if ranges is None else ranges
    is_bounded = np.isfinite(high - low) & (high > low)
    low, high = np.where(is_bounded, low, -1), np.where(is_bounded, high, 1)
    shares = {"std": 0.01, "safe_low": -1, "safe_high": 1, "initial_low": -0.1, "initial_high": 0.1}
    columns = {
        name: listed(f"{value:.6g}" for value in (low + high) / 2 * (name != "std") + share * (high - low) / 2)
        for name, share in shares.items()
    }
    return _TEMPLATE.format(
        states=listed(states),
        dynamics="\n".join(indented(dynamics)),
        noise=noise or f"# The standard deviation of w on each axis.\nnoise:\n  std: {columns['std']}",
        cells=[max(1, min(100, int(10_000 ** (1 / len(states)) + 1e-9)))] * len(states),
        **columns,
    )


def _around_controller(model: Model, graph: Network, folder: str | Path) -> str:
    """An agent's observations need not be states. If its spaces are those of a known task, that has the states."""
    count, policy = observed_size(graph, 0), model.policy
    task = (fitting_environments(policy) if policy else [])[-1:]
    states = _own_names(graph.input_ports, count, ["dt"]) or default_states(count if count <= MAX_DIMENSION else 2)
    states = task[0].states if task else states
    controls, spreads = _controls(model, graph, states)
    pushes = [""] * (len(states) - len(controls))
    pushes += [f" + dt*{u}" if policy else f" + dt*clip({u}, -1, 1)" for u in controls]
    lines = [
        *(f"# The policy fits {env.name}, whose plant `nnsbf init --env {env.name}` writes." for env in task),
        "# Your plant goes here: one equation for each entry of the next state.",
        "# For an ODE, write `ode:` in place of `equations:`, and add `period:`.",
        "equations:",
        *(f"  - 0.9*{state}{push}" for state, push in zip(states, pushes, strict=False)),
        "parameters: {dt: 0.05}",
        *_controller(model, graph, folder, states, controls + spreads),
    ]
    is_direct = policy and not task and count == len(states)
    return _filled(states, lines, ranges=limits(policy["observation"]) if policy and is_direct else None)


def _around_plant(plant: LearnedPlant, agent: Model | None, folder: str) -> str:
    if plant.dim > MAX_DIMENSION:
        raise InputError(f"the plant has {plant.dim} states, past the limit of {MAX_DIMENSION}: reduce the model")
    states, controls = default_states(plant.dim), numbered("u", len(plant.acting))
    lines = [
        '# Your controller goes here, in place of let: controller: {model: "agent.zip", inputs: […], outputs: […]}',
        "# `nnsbf init AGENT --plant MODEL` writes it.",
        f"let: {{{', '.join(f'{control}: 0' for control in controls)}}}",
    ] * bool(controls)
    if agent:
        tasks = fitting_environments(agent.policy) if agent.policy else []
        states, graph = next((env.states for env in tasks if len(env.states) == plant.dim), states), agent.load()
        controls, spreads = _controls(agent, graph, states, len(controls))
        if len(controls) != len(plant.acting):
            cause = f"the controller gives {len(controls)} actions, but the plant takes {len(plant.acting)}"
            raise InputError(f"{cause}: give the plant that goes with it")
        lines = _controller(agent, graph, folder, states, controls + spreads)
    draws = ["# The plant's own spread scales these.", "disturbances:"]
    draws += [f"  {name}: {{normal: {{std: 1}}}}" for name in numbered("z", plant.dim)]
    return _filled(states, lines + plant.lines(folder, states, controls), "\n".join(draws) if plant.spread else "")


def _controls(model: Model, graph: Network, states: list[str], wanted: int = 0) -> tuple[list[str], list[str]]:
    """Names for the action, and for its log std. RLlib's export has both in one output, beside ``state_outs``."""
    count = graph.outputs.size - len(graph.memory)
    is_rllib = any(entry["name"].startswith("state_out") for entry in model.facts["outputs"])
    if not model.policy and (count == 2 * wanted or (is_rllib and not wanted and count % 2 == 0)):
        warn(
            "The first half of the model's output is taken as the action's mean, and the rest as its log std. "
            "If they are the scores of a discrete action, give --env, or choose the best with where."
        )
        return numbered("u", count // 2), numbered("log_std", count // 2)
    return _own_names(graph.output_ports, count, ["dt", *states]) or [f"u{k + 1}" for k in range(count)], []


def _controller(model: Model, graph: Network, folder: str | Path, states: list[str], outputs: list[str]) -> list[str]:
    count, policy = observed_size(graph, 0), model.policy
    known = [env.observation for env in (fitting_environments(policy) if policy else []) if env.states == states]
    inputs, outputs = with_memory(graph, known[0] if known else (states + ["0"] * count)[:count], outputs)
    if not known and (policy or count != len(states)):
        warn(
            f"The agent's file does not say what its {count} observations are. List your system's own states, and "
            "write each observation in them under inputs; or let `nnsbf init --env` do both."
        )
    lines = [
        *model.lines(folder),
        f"inputs: {listed(inputs)}   # what it observes: expressions in the states",
        f"outputs: {listed(outputs)}   # their names in the equations",
        *([f"# The action is {action_words(policy['action'])}, as `predict` gives it."] if policy else []),
    ]
    return ["controller:", *indented(lines)]


def _own_names(ports: Sequence[Port], count: int, taken: Sequence[str]) -> list[str]:
    """The tensors' names, if there are ``count`` of one entry each, and they can stand in equations and in YAML."""
    names = [bare_name(port.name) for port in ports if port.size == 1]
    usable = {name for name in names if re.fullmatch(NAME, name) and yaml.safe_load(name) == name} - {*taken}
    return names if len(usable) == len(ports) == count > 1 and count <= MAX_DIMENSION else []
