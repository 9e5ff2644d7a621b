"""The commented problem file that `nnsbf init` writes for a model."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from nnsbf.models.equations.expressions import NAME
from nnsbf.models.errors import InputError
from nnsbf.models.importers.action_output import action_output, are_controls, is_action
from nnsbf.models.importers.loading import describe_model, load_model
from nnsbf.models.importers.policies.normalization import is_none
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.networks.network import Port
from nnsbf.models.networks.wiring import bare_name, default_states, named_entries, needed_inputs

from .closed_loop import PolicyFacts, action_words, environment_problem, fitting_environments
from .environments import environment

_UNBOUNDED = 1e9  # environments write the largest float32, or the like, for an observation without bounds
_TEMPLATE = """\
# A problem for nnsbf. The numbers are placeholders: put in your own, then `nnsbf run` this file.
# One step is x' = f(x) + w, with Gaussian noise w. Paths start from this file's folder.

states: {states}

dynamics:
{dynamics}

# The standard deviation of w on each axis.
noise:
  std: {std}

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
) -> str:
    """The text of a problem file that loads as it is, once saved in ``folder`` as UTF-8.

    The model is a controller if ``controller`` is set or its inputs and outputs differ in number, and else the
    dynamics. Of several outputs, the action is chosen unless ``output`` names one or is "all". ``env`` names a
    Gymnasium task to put the model in. The other options are those of `load_model`.
    """
    task = None if env is None else environment(env)
    options: dict[str, Any] = {"weights": weights, "inputs": inputs, "allow_pickle": allow_pickle}
    if task and inputs is None:
        options["inputs"] = len(task.observation)
    facts = describe_model(model_path, **options)
    if output in (None, "all"):
        output = _chosen_output(facts, controller or bool(task), output)
    graph, policy = load_model(model_path, output=output, normalization=normalization, **options), facts.get("policy")
    settings = {"model": _relative(model_path, folder), "weights": weights and _relative(weights, folder)}
    if normalization is not None:
        settings["normalization"] = "none" if is_none(normalization) else _relative(normalization, folder)
    network = [f"{key}: {_quoted(str(value))}" for key, value in {**settings, "output": output}.items() if value]
    if policy and normalization is None and policy["normalised"] is None:
        network.append("# The archive does not say whether it was trained under VecNormalize. Give that file, or none:")
        network.append("# normalization: vecnormalize.pkl")
    if task:
        return environment_problem(task, network, graph, policy)
    is_map = graph.outputs.size in (graph.inputs, needed := len(needed_inputs(graph)) or graph.inputs)
    controller = controller or bool(policy) or not is_map or is_action(output or "")
    count = needed if controller else graph.outputs.size
    if count > MAX_DIMENSION and not controller:
        raise InputError(f"{model_path} has {count} states, past the limit of {MAX_DIMENSION}: reduce the model")
    states = _own_names(graph.input_ports, count, ["dt"]) if count <= MAX_DIMENSION else default_states(2)
    states = states or default_states(count)
    if controller:
        controls = _own_names(graph.output_ports, graph.outputs.size, ["dt", *states])
        controls = controls or [f"u{k + 1}" for k in range(graph.outputs.size)]
        lines = _closed_loop(network, states, count, controls, policy)
    else:
        lines = ["# The network maps a state to the next state.", *network]
    numbers = {"std": 0.01, "safe_low": -1, "safe_high": 1, "initial_low": -0.1, "initial_high": 0.1}
    numbers["cells"] = max(1, min(100, int(10_000 ** (1 / len(states)) + 1e-9)))
    columns: dict[str, list[Any]] = {name: [value] * len(states) for name, value in numbers.items()}
    if policy and count == len(states):
        _fit_to_observations(columns, policy["observation"])
    return _TEMPLATE.format(states=_listed(states), dynamics="\n".join(f"  {line}" for line in lines), **columns)


def _fit_to_observations(columns: dict[str, list[Any]], space: dict[str, Any]) -> None:
    """Move the placeholders, which are for the range ±1, to each observation's own range where it has one."""
    for axis, (low, high) in enumerate(zip(space["low"], space["high"], strict=True)):
        if low is not None and high is not None and 0 < high - low < _UNBOUNDED:
            for name in columns.keys() - {"cells"}:
                shift = 0 if name == "std" else (low + high) / 2
                columns[name][axis] = float(f"{shift + columns[name][axis] * (high - low) / 2:.6g}")


def _chosen_output(facts: dict[str, Any], controller: bool, wish: str | None) -> str | None:
    """None means all of them."""
    names = [entry["name"] for entry in facts["outputs"]]
    if wish in names:
        return wish
    if wish == "all" or len(names) < 2:
        return None
    inputs = [bare_name(entry["name"]) for entry in facts["inputs"]]
    is_map = not controller and "problem" not in facts and facts["input_size"] == facts["output_size"]
    if is_map and len(named_entries([Port(name, 1) for name in names], inputs)) == len(names):
        return None
    action = action_output(names)
    if action is not None and (not is_map or is_action(action)):
        return action
    if are_controls(names) or (is_map and action is None and not any(map(is_action, names))):
        return None
    raise InputError(
        f"the model has the outputs {', '.join(names)}, and their names do not say which to use: "
        "choose one with --model-output NAME, or all of them with --model-output all"
    )


def _own_names(ports: Sequence[Port], count: int, taken: Sequence[str]) -> list[str]:
    """The tensors' names, if there are ``count`` of one entry each, and they can stand in equations and in YAML."""
    names = [bare_name(port.name) for port in ports if port.size == 1]
    usable = {name for name in names if re.fullmatch(NAME, name) and yaml.safe_load(name) == name} - {*taken}
    return names if len(usable) == len(ports) == count > 1 else []


def _closed_loop(
    network: list[str], states: list[str], inputs: int, controls: list[str], policy: PolicyFacts | None
) -> list[str]:
    pushes = [""] * (len(states) - len(controls))
    pushes += [f" + dt*{u}" if policy else f" + dt*clip({u}, -1, 1)" for u in controls]
    fitting = fitting_environments(policy) if policy else []
    return [
        *(f"# The policy fits {name}, whose plant `nnsbf init --env {name}` writes." for name in fitting[-1:]),
        "# Your plant goes here: one equation for each entry of the next state.",
        "# For an ODE, write `ode:` in place of `equations:`, and add `period:`.",
        "equations:",
        *(f"  - 0.9*{state}{push}" for state, push in zip(states, pushes, strict=False)),
        "parameters: {dt: 0.05}",
        "controller:",
        *(f"  {line}" for line in network),
        f"  inputs: {_listed(states + ['0'] * (inputs - len(states)))}   # what it sees: expressions in the states",
        f"  outputs: {_listed(controls)}   # their names in the equations",
        *([f"  # The action is {action_words(policy['action'])}, as `predict` gives it."] if policy else []),
    ]


def _listed(names: list[str]) -> str:
    return f"[{', '.join(names)}]"


def _relative(path: str | Path, folder: str | Path) -> str:
    """From the real folders, since ``..`` does not lead back through a link."""
    target = Path(path).parent.resolve() / Path(path).name
    try:
        name = Path(os.path.relpath(target, Path(folder).resolve())).as_posix()
    except ValueError:  # on another drive
        name = target.as_posix()
    return f"./{name}" if name.startswith("~") else name


def _quoted(text: str) -> str:
    if any("\ud800" <= letter <= "\udfff" for letter in text):
        raise InputError(f"the name {text!r} is not UTF-8, so a problem file cannot hold it: rename the file")
    readable = text.isprintable() and "\ufffd" not in text
    return yaml.safe_dump(text, default_style='"', allow_unicode=readable, width=sys.maxsize).strip()
