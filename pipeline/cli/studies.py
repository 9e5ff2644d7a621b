"""The commands that explore a problem."""

from __future__ import annotations

from pathlib import Path

import click

from nnsbf.models.errors import InputError, TimeLimitError

from .console import show
from .options import Shared, command_line, on_a_problem, split_setting


@click.command()
@click.option("--runs", type=click.IntRange(1, 10**10), metavar="N", help="[default: up to 200,000]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, metavar="N")
@click.option("--effort", type=float, default=5.0, show_default=True, metavar="X", help="The work; `run` spends 1.")
@on_a_problem
def simulate(shared: Shared, runs: int | None, seed: int, effort: float) -> None:
    """Estimate the risk by sampling; this proves nothing.

    With --require, the exit status is 1 if the simulation refutes the requirement.

    \b
    Example:
      nnsbf simulate pendulum --set noise.std=0.05 --runs 1000000
    """
    from nnsbf.pipeline.wording.advice import MOSTLY, failure_text
    from nnsbf.pipeline.wording.text import count, page

    from ..running import simulating

    with shared.execution() as execution:
        problem = shared.problem(execution)
        simulated = simulating.simulate(problem, runs, seed, execution, effort=effort)
    if not simulated.runs:
        raise TimeLimitError("no run ended within the time limit: raise --time-limit")
    span = "an unbounded horizon" if problem.spec.forever else count(problem.spec.steps, "step")
    headline = f"Simulated risk over {span}, an estimate and not a proof: {simulated}."
    fields = {**simulated.to_json(), "simulated_risk": simulated.to_json(), "horizon": problem.spec.horizon}
    remarks = [failure_text(simulated, problem.spec)] if simulated.estimate >= MOSTLY else []
    show(shared.as_json, fields, page(headline, [], remarks))
    if shared.require is not None and simulated.exceeds(1 - shared.require):
        click.get_current_context().exit(1)


@click.command()
@click.option(
    "-o", "--output", metavar="DIR", default="nnsbf-out", show_default=True, help="Gets certificate.nc; or a .nc file."
)
@on_a_problem
def margin(shared: Shared, output: str) -> None:
    """Find how much noise is proved safe, and how much is not safe.

    It searches for a large noise_scale at which --require is proved, and a small one at which simulation refutes it.
    The time limit is for the whole search, and is 180 s by default. The exit status is 1 if no scale is proved.

    \b
    Example:
      nnsbf margin pendulum --require 0.999 --time-limit 30
    """
    from nnsbf.pipeline.running import margin as search

    if shared.require is None:
        raise InputError("margin needs a safety probability to prove: add one, such as --require 0.999")
    path = Path(output) if output.lower().endswith(".nc") else Path(output, "certificate.nc")
    with shared.execution() as execution:
        problem = shared.problem(execution, noise_scale=1)
        found = search.margin(
            problem, shared.require, path, cache=shared.cache, execution=execution, command=command_line()
        )
    show(shared.as_json, found.to_json(), repr(found))
    if found.proved_scale is None:
        click.get_current_context().exit(1)


@click.command()
@click.option(
    "--over", metavar="KEY=A,B,…", multiple=True, required=True, help="Values of a key; repeat for more keys."
)
@click.option("-o", "--output", metavar="FILE", help="Also write the table, as .csv or .json.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV.")
@click.option("--certificates", metavar="DIR", help="Keep each setting's certificate there.")
@on_a_problem
def sweep(shared: Shared, over: tuple[str, ...], output: str | None, as_csv: bool, certificates: str | None) -> None:
    """Run a problem for every combination of some values.

    The time limit is for each setting. A setting that fails keeps its row, and sets the exit status.

    \b
    Example:
      nnsbf sweep pendulum --over noise.std=0.01,0.02 --over horizon=5,10 -o table.csv
      nnsbf sweep pendulum --method dp --over 'grid.cells=[24,10],[48,10]'
    """
    from nnsbf.pipeline.running import sweeping
    from nnsbf.pipeline.storage.output import prepare_output

    values = {key: sweeping.parse_values(text) for key, text in (split_setting(item, "--over") for item in over)}
    if len(values) < len(over) or (as_csv and shared.as_json):
        raise InputError("a key of --over, or the format, was given twice: keep one")
    path = None if output is None else prepare_output(output)
    options = sweeping.SweepOptions(
        shared.overrides, shared.cache, shared.require, shared.time_limit, certificates, shared.allow_pickle
    )
    with shared.execution() as execution:
        table = sweeping.sweep(shared.source, values, options, execution.within(None))
    show(shared.as_json, table.to_json(), table.to_csv().rstrip("\n") if as_csv else repr(table))
    if path is not None:
        table.save(path)
    click.get_current_context().exit(table.exit_status)
