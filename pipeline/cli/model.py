"""The model that `nnsbf init` is given, and the lines that name it in a problem file."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from nnsbf.models.errors import InputError
from nnsbf.models.importers.action_output import action_output, are_controls, is_action
from nnsbf.models.importers.leftovers import is_none
from nnsbf.models.importers.loading import describe_model, load_model
from nnsbf.models.networks.network import Network, Port
from nnsbf.models.networks.wiring import bare_name, named_entries

from .agent import PolicyFacts


@dataclass(frozen=True)
class Model:
    """The fields are the options of `load_model`, but ``wish`` may also be "all" outputs, or None for the action."""

    path: str | Path
    is_controller: bool = False
    wish: str | None = None
    weights: str | Path | None = None
    inputs: int | None = None
    allow_pickle: bool = False
    normalization: str | Path | None = None

    @property
    def _options(self) -> dict[str, Any]:
        return {"weights": self.weights, "inputs": self.inputs, "allow_pickle": self.allow_pickle}

    @cached_property
    def facts(self) -> dict[str, Any]:
        return describe_model(self.path, **self._options)

    @property
    def policy(self) -> PolicyFacts | None:
        return self.facts.get("policy")

    @cached_property
    def output(self) -> str | None:
        """None means all of them."""
        facts, names = self.facts, [entry["name"] for entry in self.facts["outputs"]]
        if self.wish in names or self.wish not in (None, "all"):
            return self.wish
        if self.wish == "all" or len(names) < 2 or self.policy or facts.get("memory"):
            return None
        inputs = [bare_name(entry["name"]) for entry in facts["inputs"]]
        is_map = not self.is_controller and "problem" not in facts and facts["input_size"] == facts["output_size"]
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

    def load(self, frames: int = 1) -> Network:
        return load_model(
            self.path, output=self.output, normalization=self.normalization, frames=frames, **self._options
        )

    def lines(self, folder: str | Path) -> list[str]:
        """The model's keys, for a problem file in this folder."""
        settings = {"model": relative(self.path, folder), "weights": self.weights and relative(self.weights, folder)}
        if self.normalization is not None:
            settings["normalization"] = "none" if is_none(self.normalization) else relative(self.normalization, folder)
        lines = [f"{key}: {quoted(str(value))}" for key, value in {**settings, "output": self.output}.items() if value]
        if self.policy and self.normalization is None and self.policy["normalised"] is None:
            lines.append(
                "# The archive does not say whether it was trained under VecNormalize. Give that file, or none:"
            )
            lines.append("# normalization: vecnormalize.pkl")
        return lines


def relative(path: str | Path, folder: str | Path) -> str:
    """From the real folders, since ``..`` does not lead back through a link."""
    target = Path(path).parent.resolve() / Path(path).name
    try:
        name = Path(os.path.relpath(target, Path(folder).resolve())).as_posix()
    except ValueError:  # on another drive
        name = target.as_posix()
    return f"./{name}" if name.startswith("~") else name


def quoted(text: str) -> str:
    if any("\ud800" <= letter <= "\udfff" for letter in text):
        raise InputError(f"the name {text!r} is not UTF-8, so a problem file cannot hold it: rename the file")
    readable = text.isprintable() and "\ufffd" not in text
    return yaml.safe_dump(text, default_style='"', allow_unicode=readable, width=sys.maxsize).strip()


def listed(texts: Any) -> str:
    """The texts as a YAML list on one line, with quotes where YAML would part an expression at its commas."""
    return f"[{', '.join(quoted(text) if {*',[]'} & {*text} else text for text in texts)}]"


def indented(lines: list[str], depth: int = 1) -> list[str]:
    return [f"{'  ' * depth}{line}" for line in lines]
