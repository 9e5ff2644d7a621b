"""The commands that explore a problem."""

from __future__ import annotations

import click

from nnsbf.models.errors import InputError

from .console import show
from .options import Shared, on_a_problem, split_setting


@click.command()
@click.option("--runs", type=click.IntRange(1, 10**10), metavar="N", help="[default: up to 200,000]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, metavar="N")
@on_a_problem
def simulate(shared: Shared, runs: int | None, seed: int) -> None:
    """Estimate the risk by sampling; this proves nothing.

    With --require, the exit status is 1 if the simulation refutes the requirement.

    \b
    Example:
      nnsbf simulate pendulum --set noise.std=0.05 --runs 1000000
    """
    from nnsbf.pipeline.wording.summary import unsafe_text
    from nnsbf.pipeline.wording.text import count, page

    from ..running import simulating

    problem = shared.problem()
    with shared.execution() as execution:
        simulated = simulating.simulate(problem, runs, seed, execution)
    span = "an unbounded horizon" if problem.spec.forever else count(problem.spec.steps, "step")
    headline = f"Simulated risk over {span}, an estimate and not a proof: {simulated}."
    fields = {**simulated.to_json(), "simulated_risk": simulated.to_json(), "horizon": problem.spec.horizon}
    show(shared.as_json, fields, page(headline, [], [unsafe_text(simulated)] if simulated.estimate >= 0.5 else []))
    if shared.require is not None and simulated.exceeds(1 - shared.require):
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
