"""The commands that run the stages."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from nnsbf.models.errors import InputError

from .console import show
from .options import Shared, command_line, on_a_problem

if TYPE_CHECKING:
    from nnsbf.bounds.inclusion.inclusion import Inclusion
    from nnsbf.bounds.kernel.kernel import Kernel
    from nnsbf.pipeline.running.outcome import Outcome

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
    """Stage 1: bound the dynamics by affine functions in each cell.

    \b
    Example:
      nnsbf bounds pendulum --cells 48,10 -o bounds.nc
    """
    _write_stage(shared, "bounds", output, None)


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
    _write_stage(shared, "kernel", output, _given(bounds_file, None))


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


def _given(bounds_file: str | None, kernel_file: str | None) -> Inclusion | Kernel | None:
    from nnsbf.bounds import load_inclusion, load_kernel

    if bounds_file and kernel_file:
        raise InputError("--bounds and --kernel were both given: keep one")
    return load_inclusion(bounds_file) if bounds_file else load_kernel(kernel_file) if kernel_file else None


def _prove(shared: Shared, path: Path, given: Inclusion | Kernel | None) -> Outcome:
    from nnsbf.pipeline.running import chaining

    with shared.execution() as execution:
        return chaining.run(
            shared.problem(execution),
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


def _write_stage(shared: Shared, stage: str, output: str, given: Inclusion | Kernel | None) -> None:
    from nnsbf.pipeline.running.stages import write_stage

    with shared.execution() as execution:
        cells, times = write_stage(stage, shared.problem(execution), output, given, shared.cache, execution)
    reused = " and ".join(name for name, time in times.items() if time["cached"])
    text = f"Wrote the {stage} on {cells:,} cells to {output}" + (
        f"; {reused} reused from the cache." if reused else "."
    )
    show(shared.as_json, {stage: output, "cells": cells, "stages": times}, text)
