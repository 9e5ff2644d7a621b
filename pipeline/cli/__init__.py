"""The ``nnsbf`` command. Each subcommand is a thin call of the Python API, which it imports only when it runs."""

from collections import UserDict
from importlib import import_module
from typing import Any

import click

from .console import Commands

_MODULES = {
    **dict.fromkeys(["run", "bounds", "kernel", "synthesize"], "proving"),
    "check": "checking",
    **dict.fromkeys(["simulate", "margin", "sweep"], "studies"),
    **dict.fromkeys(["report", "init", "examples", "inspect", "cache"], "files"),
}


class _OnDemand(UserDict[str, Any]):
    """Holds the name of each command's module, and gives the command."""

    def __getitem__(self, name: str) -> Any:
        return getattr(import_module(f"{__name__}.{self.data[name]}"), name)


@click.group(
    cls=Commands,
    commands=_OnDemand(_MODULES),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="nnsbf")
def main() -> None:
    """Prove a lower bound on the probability that a learned system stays safe.

    \b
    Examples:
      nnsbf run pendulum
      nnsbf init model.onnx -o problem.yaml
    """
