"""The commands that run the stages."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from nnsbf.models.errors import InputError

from .console import show
from .options import Shared, command_line, on_a_problem

if TYPE_CHECKING:
    from nnsbf.pipeline.running.by_hand import Given
    from nnsbf.pipeline.running.outcome import Outcome
    from nnsbf.pipeline.running.stage_files import Written

_bounds_file = click.option("--bounds", "bounds_file", metavar="FILE", help="Use these bounds for stage 1.")


@click.command()
@click.option("-o", "--output", metavar="DIR", default="nnsbf-out", show_default=True, help="Gets certificate.nc.")
@click.option("--report", is_flag=True, help="Also write DIR/report.html.")
@_bounds_file
@on_a_problem
def run(shared: Shared, output: str, report: bool, bounds_file: str | None) -> None:
    """Run all stages, and write a certificate.

    PROBLEM is a problem file, or the name of a built-in example.

    \b
    Examples:
      nnsbf run pendulum
      nnsbf run problem.yaml --set noise.std=0.05 --require 0.99 --report
    """
    outcome = _prove(shared, Path(output, "certificate.nc"), _given(bounds_file, None))
    page = Path(output, "report.html") if report and outcome.path else None  # an older certificate keeps its report
    if page is not None:
        from nnsbf.pipeline.reporting import write_report

        write_report(outcome.certificate, page)
    _finish(shared, outcome, page)


@click.command()
@click.option("-o", "--output", metavar="FILE", default="bounds.nc", show_default=True)
@on_a_problem
def bounds(shared: Shared, output: str) -> None:
    """Stage 1: bound the dynamics, for later runs to start from.

    With no grid, the regions are adaptive. For the method auto they include those of a search for a proof, which takes
    as long as `nnsbf run` with the same options.

    \b
    Examples:
      nnsbf bounds problem.yaml --require 0.999 -o bounds.nc
      nnsbf bounds pendulum --cells 48,10 -o bounds.nc
    """
    from nnsbf.pipeline.running.stage_files import write_bounds

    with shared.execution() as execution:
        problem = shared.problem(execution)
        written = write_bounds(problem, output, cache=shared.cache, require=shared.require, execution=execution)
    _show_written(shared, "bounds", output, written)


@click.command()
@click.option("-o", "--output", metavar="FILE", default="kernel.nc", show_default=True)
@_bounds_file
@on_a_problem
def kernel(shared: Shared, output: str, bounds_file: str | None) -> None:
    """Stage 2: bound the probability of moving between cells.

    \b
    Example:
      nnsbf kernel pendulum --bounds bounds.nc -o kernel.nc
    """
    from nnsbf.pipeline.running.stage_files import write_kernel

    given = _given(bounds_file, None)
    with shared.execution() as execution:
        problem = shared.problem(execution, getattr(given, "comparisons", None))
        written = write_kernel(problem, output, given, shared.cache, execution)
    _show_written(shared, "kernel", output, written)


@click.command()
@click.option("-o", "--output", metavar="FILE", default="certificate.nc", show_default=True)
@_bounds_file
@click.option("--kernel", "kernel_file", metavar="FILE", help="Use this kernel for stages 1 and 2.")
@on_a_problem
def synthesize(shared: Shared, output: str, bounds_file: str | None, kernel_file: str | None) -> None:
    """Stage 3: find a barrier, and write its certificate.

    \b
    Example:
      nnsbf synthesize pendulum --kernel kernel.nc --method cegis -o certificate.nc
    """
    _finish(shared, _prove(shared, Path(output), _given(bounds_file, kernel_file)), None)


def _given(bounds_file: str | None, kernel_file: str | None) -> Given | None:
    from nnsbf.bounds import load_kernel
    from nnsbf.pipeline.storage.bounds_file import load_bounds

    if bounds_file and kernel_file:
        raise InputError("--bounds and --kernel were both given: keep one")
    return load_bounds(bounds_file) if bounds_file else load_kernel(kernel_file) if kernel_file else None


def _prove(shared: Shared, path: Path, given: Given | None) -> Outcome:
    from nnsbf.pipeline.running import chaining

    with shared.execution() as execution:
        return chaining.run(
            shared.problem(execution, getattr(given, "comparisons", None)),
            path,
            cache=shared.cache,
            require=shared.require,
            given=given,
            execution=execution,
            command=command_line(),
        )


def _finish(shared: Shared, outcome: Outcome, page: Path | None) -> None:
    fields, text = outcome.to_json(), repr(outcome)
    if page is not None:
        fields["report"], text = str(page), f"{text}\n\nThe report is in {page}."
    show(shared.as_json, fields, text)
    if not outcome.meets_requirement:
        click.get_current_context().exit(1)


def _show_written(shared: Shared, stage: str, output: str, written: Written) -> None:
    cells, regions, times = written
    parts = [f"the {stage} on {cells:,} cells"] * bool(cells) + [f"{regions:,} Taylor models"] * bool(
        regions or not cells
    )
    reused = " and ".join(name for name, time in times.items() if time["cached"])
    text = f"Wrote {' and '.join(parts)} to {output}" + (f"; {reused} reused from the cache." if reused else ".")
    fields = {stage: output, "cells": cells, "stages": times}
    show(shared.as_json, fields | ({"taylor_models": regions} if stage == "bounds" else {}), text)
