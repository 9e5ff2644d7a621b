"""The commands that explore a problem."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from nnsbf.models.errors import InputError, TimeLimitError

from .console import INTERRUPTED, show
from .options import Shared, command_line, on_a_problem, split_setting


@click.command()
@click.option("--runs", type=click.IntRange(1, 10**10), metavar="N", help="[default: up to 200,000]")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, metavar="N")
@click.option("--effort", type=float, default=5.0, show_default=True, metavar="X", help="The work; `run` spends 1.")
@click.option("--confidence", type=float, metavar="C", help="Of the test of --require.  [default: 0.99]")
@click.option("--failures", metavar="FILE", help="Write distinct failing runs, as .csv, .json or .npz.")
@click.option("--max-failures", type=click.IntRange(1), default=100, show_default=True, metavar="N")
@on_a_problem
def simulate(
    shared: Shared,
    runs: int | None,
    seed: int,
    effort: float,
    confidence: float | None,
    failures: str | None,
    max_failures: int,
) -> None:
    """Estimate the risk by sampling; this proves nothing.

    With --require, it samples until statistics confirm the requirement (exit status 0) or refute it (1), or until
    the time limit, which is 60 s by default (3). With --runs too, it takes that many, and only a refutation fails.

    \b
    Examples:
      nnsbf simulate pendulum --set noise.std=0.05 --runs 1000000
      nnsbf simulate pendulum --require 0.999 --failures failures.csv
    """
    from nnsbf.pipeline.running import simulating
    from nnsbf.pipeline.running.failures import failures_path, find_failures
    from nnsbf.pipeline.wording.statistics import simulation_page
    from nnsbf.synthesis.simulation.estimates import CONFIDENCE

    if confidence is not None and shared.require is None:
        raise InputError("--confidence is that of a test: add a safety probability, such as --require 0.999")
    path, level = (
        None if failures is None else failures_path(failures),
        CONFIDENCE if confidence is None else confidence,
    )
    written: dict[str, Any] = {}
    rows = []
    with shared.execution() as execution:
        problem = shared.problem(execution)
        if path is not None:
            half = execution.within(execution.seconds_left / 2) if execution.deadline else execution
            found = find_failures(problem, max_failures, seed, half, effort=effort)
            found.save(path)
            written = {"failures_file": {"path": str(path), "runs": len(found.runs)}}
            rows.append(("Failures", f"{found}, in {path}"))
        simulated = simulating.simulate(
            problem, runs, seed, execution, effort=effort, require=shared.require, confidence=level
        )
    if not simulated.runs and simulated.test is None:
        raise TimeLimitError("no run ended within the time limit: raise --time-limit")
    fields = {**simulated.to_json(), "simulated_risk": simulated.to_json(), "horizon": problem.spec.horizon, **written}
    show(shared.as_json, fields, simulation_page(simulated, problem.spec, rows))
    if (test := simulated.test) is not None and test.verdict != "confirmed":
        undecided = {"interrupted": INTERRUPTED, "runs": 0 if runs else 3, "time_limit": 3}
        click.get_current_context().exit(1 if test.verdict == "refuted" else undecided[test.stop])


@click.command()
@click.option(
    "-o", "--output", metavar="DIR", default="nnsbf-out", show_default=True, help="Gets certificate.nc; or a .nc file."
)
@on_a_problem
def margin(shared: Shared, output: str) -> None:
    """Find how much noise is proved safe, and how much is not safe.

    It searches for a large noise_scale at which --require is proved, and a small one at which simulation refutes it.
    The time limit is for the whole search, and is 180 s by default. The exit status is 1 if no scale is proved.
    Run it again to go on from where it ended.

    \b
    Example:
      nnsbf margin pendulum --require 0.999 --time-limit 30
    """
    from nnsbf.pipeline.running import margin as search
    from nnsbf.synthesis.auto.stops import Stop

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
        click.get_current_context().exit(INTERRUPTED if found.stop == Stop.INTERRUPTED else 1)


@click.command()
@click.option("--over", metavar="KEY=A,B,…", multiple=True, help="Values of a key; repeat for more keys.")
@click.option("--paired", metavar="KEY=A,B,…", multiple=True, help="The same, but all of these keys vary together.")
@click.option("--rank", type=click.Choice(["risk", "margin"]), help="Sort by the risk or noise margin proved.")
@click.option("-o", "--output", metavar="FILE", help="Also write the table, as .csv or .json.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV.")
@click.option("--certificates", metavar="DIR", help="Keep each setting's certificate there.")
@on_a_problem
def sweep(
    shared: Shared,
    over: tuple[str, ...],
    paired: tuple[str, ...],
    rank: str | None,
    output: str | None,
    as_csv: bool,
    certificates: str | None,
) -> None:
    """Run a problem for every combination of some values.

    The time limit is for each setting. A setting that fails keeps its row, and sets the exit status.

    \b
    Examples:
      nnsbf sweep pendulum --over noise.std=0.01,0.02 --over horizon=5,10 -o table.csv
      nnsbf sweep pendulum --method dp --over 'grid.cells=[24,10],[48,10]'
      nnsbf sweep robot.yaml --paired controller=a.zip,b.zip --paired normalization=a.pkl,b.pkl \\
        --rank margin --require 0.999
    """
    from nnsbf.pipeline.running import sweeping
    from nnsbf.pipeline.storage.output import prepare_output

    if as_csv and shared.as_json:
        raise InputError("the format was given twice: keep one of --csv and --json")
    values = _swept(over, paired)
    path = None if output is None else prepare_output(output)
    options = sweeping.SweepOptions(
        shared.overrides, shared.cache, shared.require, shared.time_limit, certificates, shared.allow_pickle, rank
    )
    with shared.execution() as execution:
        table = sweeping.sweep(shared.source, values, options, execution.within(None))
    try:
        show(shared.as_json, table.to_json(), table.to_csv().rstrip("\n") if as_csv else repr(table))
    finally:  # the terminal may have closed
        if path is not None:
            table.save(path)
    click.get_current_context().exit(table.exit_status)


def _swept(over: tuple[str, ...], paired: tuple[str, ...]) -> dict[object, list[Any]]:
    """The values of ``--over`` and ``--paired``, as `sweep` takes them."""
    from nnsbf.pipeline.running.sweeping import parse_values

    if not over and not paired:
        raise InputError("there is nothing to sweep: add --over KEY=A,B,… or --paired KEY=A,B,…")
    alone, together = (
        {key: parse_values(text) for key, text in (split_setting(item, flag) for item in items)}
        for flag, items in (("--over", over), ("--paired", paired))
    )
    if len(alone | together) < len(over) + len(paired):
        raise InputError("a key of --over or --paired was given twice: keep one")
    if len(set(map(len, together.values()))) > 1:
        counts = ", ".join(f"{key} has {len(values)}" for key, values in together.items())
        raise InputError(f"the keys of --paired differ in their number of values ({counts}): give each as many")
    values: dict[object, list[Any]] = {tuple(together): list(zip(*together.values(), strict=True))} if together else {}
    return values | dict(alone.items())
