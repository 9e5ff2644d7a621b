"""The ``nnsbf`` command. Each subcommand is a thin call of the Python API, which it imports only when it runs."""

import click

from . import checking, files, proving, studies
from .console import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="nnsbf")
def main() -> None:
    """Prove a lower bound on the probability that a learned system stays safe.

    \b
    Examples:
      nnsbf run pendulum
      nnsbf init model.onnx -o problem.yaml
    """


for command in (
    *(proving.run, proving.bounds, proving.kernel, proving.synthesize, checking.check),
    *(studies.simulate, studies.margin, studies.sweep),
    *(files.report, files.init, files.examples, files.inspect, files.cache),
):
    main.add_command(command)
