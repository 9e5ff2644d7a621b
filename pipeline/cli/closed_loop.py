"""The problem file for an agent in an environment, whose plant is traced from its own code."""

from __future__ import annotations

import importlib.util
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.importers.model_files import split_python_source
from nnsbf.models.networks.network import Network
from nnsbf.pipeline.environment.mismatches import EndMismatch, Mismatch
from nnsbf.pipeline.environment.opening import label, opened
from nnsbf.pipeline.environment.rig import Rig, choices_of, seeded
from nnsbf.pipeline.environment.tracing.interpreter import Refusal
from nnsbf.pipeline.problem_file import load_problem
from nnsbf.pipeline.problem_file.yaml_reader import read_yaml
from nnsbf.pipeline.storage.model_cache import caching_loader

from .agent import Acting, Space, acting, limits, misfit, observed_size, warn, with_memory
from .environments import Plant, known_environment
from .model import Model, indented, listed, quoted, relative
from .traced import traced_plant


@dataclass(frozen=True)
class _Loop:
    """``name`` and ``arguments`` make the environment. ``graph`` takes so many ``frames``."""

    name: str
    arguments: Mapping[str, Any]
    model: Model
    graph: Network
    frames: int
    acting: Acting


def environment_problem(model: Model, name: str, arguments: Mapping[str, Any], folder: str | Path) -> str:
    """The text of a problem file for this folder, which has been compared with the environment."""
    task = known_environment(name)
    if task and not arguments and importlib.util.find_spec("gymnasium") is None:
        loop = _connect(model, task.name, {}, task.observation_space, task.action_space)
        return _text(loop, task.plant(loop.acting.actions[0]), folder)
    with opened(name := task.name if task else name, arguments) as whole:
        if not hasattr(whole, "action_space") or not hasattr(whole, "step"):
            raise InputError(f"{label(name)} has no step and action_space: give a Gymnasium environment")
        env, padding = _without_frames(whole)
        size, actions = np.asarray(Rig(whole).reset(seeded(0)).observation).size, described(whole.action_space)
        bounds = described(whole.observation_space) if hasattr(whole.observation_space, "low") else None
        loop = _connect(model, name, arguments, bounds or {"low": [None] * size, "high": [None] * size}, actions)
        try:
            plant, suspects = traced_plant(env, actions, loop.acting, task)
        except Refusal as refusal:
            raise _refused(name, str(refusal)) from None
    if (frames := size // len(plant.observation)) > 1:
        plant, loop = (
            (_from_reset(plant, frames), loop) if padding == "reset" else (plant, replace(loop, frames=frames))
        )
    try:
        text = _text(loop, plant, ".")
        load_problem(read_yaml(text, "").data, allow_pickle=model.allow_pickle, load_model=caching_loader(True))
    except EndMismatch as mismatch:
        warn(f"The sets need your hand before a run: {mismatch.cause}.")
    except Mismatch as mismatch:
        cause = suspects[0] if suspects else "it keeps a hidden state, or is not the same each time it is made"
        raise _refused(name, f"{mismatch.cause}. The likely cause: {cause}") from None
    return _text(loop, plant, folder)


def _refused(name: str, cause: str) -> InputError:
    return InputError(
        f"{label(name)} cannot be traced: {cause}. Leave out --env and write the plant yourself; with "
        f"`environment: {{make: {quoted(name)}, state: ATTRIBUTES}}` in the file, each run still compares the two"
    )


def described(space: Any) -> Space:
    kind = type(space).__name__
    if kind == "Box":
        low, high = ([float(str(x)) if np.isfinite(x) else None for x in side.flat] for side in (space.low, space.high))
        return {"space": kind, "low": low, "high": high}
    if kind not in ("Discrete", "MultiDiscrete", "MultiBinary"):
        raise InputError(f"the environment's actions are a {kind} space: use a Box, or a discrete space")
    counts = choices_of(space)
    first = np.ravel(getattr(space, "start", 0)) + 0 * counts
    return {"space": kind, "low": first.tolist(), "high": (first + counts - 1).tolist()}


def _without_frames(env: Any) -> tuple[Any, str]:
    """The environment within an outermost FrameStackObservation, and what that pads the first frames with."""
    inner = env.env if type(env).__name__ == "FlattenObservation" else env
    if type(inner).__name__ == "FrameStackObservation" and inner.padding_type in ("zero", "reset"):
        return inner.env, inner.padding_type
    return env, ""


def _from_reset(plant: Plant, frames: int) -> Plant:
    """With stacked frames, of which those before the start repeat the first."""
    let, names = plant.let | {"has_stepped": "previous(1, 0)"}, [f"seen{k + 1}" for k in range(len(plant.observation))]
    for name, text in zip(names, plant.observation, strict=True):
        let[f"{name}_0"] = text
        for age in range(1, frames):
            let[f"{name}_{age}"] = f"where(has_stepped > 0.5, previous({name}_{age - 1}, 0), {name}_0)"
    return replace(plant, let=let, observation=[f"{name}_{age}" for age in reversed(range(frames)) for name in names])


def _connect(model: Model, name: str, arguments: Mapping[str, Any], observations: Space, actions: Space) -> _Loop:
    size = len(observations["low"])
    model = replace(model, is_controller=True, inputs=model.inputs or size)
    policy = model.policy
    taken = len(policy["observation"]["low"]) if policy else observed_size(model.load(), size)
    if taken % size:
        raise misfit(f"the policy takes {taken} observations, but {label(name)} gives {size}", policy)
    graph = model.load(frames := taken // size)
    loop = _Loop(name, arguments, model, graph, frames, acting(label(name), actions, graph, policy))
    if frames > 1:
        warn(f"The policy takes {frames} times {label(name)}'s observation, so it is taken to be under VecFrameStack.")
    if policy and "space" in observations:
        ours, theirs = limits(policy["observation"]), np.tile(limits(observations), frames)
        if not np.allclose(ours, theirs, rtol=1e-6, atol=0):
            warn(
                f"The policy's observations have other bounds than {label(name)}'s. If it was trained under a wrapper, "
                "give --env a function that makes the environment with that wrapper."
            )
    return loop


def _text(loop: _Loop, plant: Plant, folder: str | Path) -> str:
    inputs, outputs = with_memory(loop.graph, plant.observation, loop.acting.outputs)
    controller = [*loop.model.lines(folder), *[f"frames: {loop.frames}"] * (loop.frames > 1)]
    controller += ["inputs:   # the observation", *(f"  - {text}" for text in inputs)]
    controller.append(f"outputs: {listed(outputs)}   # {loop.acting.meaning}")
    dynamics = ["controller:", *indented(controller)]
    for key, entries in (("parameters", plant.parameters), ("let", loop.acting.let | plant.let)):
        dynamics += [f"{key}:"] * bool(entries) + [f"  {name}: {text}" for name, text in entries.items()]
    dynamics += ["equations:   # the next state", *(f"  - {text}" for text in plant.equations)]
    lines = [f"# {quoted(label(loop.name))[1:-1]} under a trained policy. Paths start from this file's folder.", ""]
    lines += [f"states: {listed(plant.states)}", ""]
    if plant.attributes:
        make = relative(loop.name, folder) if split_python_source(loop.name) else loop.name
        lines += [
            "# The equations were traced from this environment, and each run compares them with it.",
            "environment:",
        ]
        lines += [f"  make: {quoted(make)}", *[f"  arguments: {json.dumps(loop.arguments)}"] * bool(loop.arguments)]
        lines.append(f"  state: {listed(plant.attributes)}")
        lines += [f"  action: {listed(loop.acting.actions)}"] * (outputs != loop.acting.actions) + [""]
    return "\n".join([*lines, "dynamics:", *indented(dynamics), "", *plant.rest, ""])
