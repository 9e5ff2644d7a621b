"""The terminal: results on stdout; progress, notes and errors on stderr; and the exit status."""

from __future__ import annotations

import io
import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from nnsbf.models.errors import NnsbfError, ResourceError

from ..text import printable

INTERRUPTED = 130


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr, flush=True)


class Commands(click.Group):
    """Turns our errors into one line and an exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")  # for a code page without σ or ≤
        logger, notes = logging.getLogger("nnsbf"), _Notes()
        level = logger.level
        logger.addHandler(notes)
        logger.setLevel(logging.INFO)
        try:
            return super().invoke(ctx)
        except (NnsbfError, MemoryError) as error:
            known = error if isinstance(error, NnsbfError) else ResourceError("out of memory: use fewer cells")
            click.echo(f"Error: {printable(str(known))}", err=True)
            ctx.exit(known.exit_status)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)


def silence(_context: click.Context, _option: click.Parameter, chosen: bool) -> bool:
    """The callback of ``--quiet``."""
    if chosen:
        logging.getLogger("nnsbf").setLevel(logging.ERROR)
    return chosen


def show(as_json: bool, fields: Any, text: str) -> None:
    click.echo(json.dumps(fields, indent=2, allow_nan=False) if as_json else printable(text))


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[str, int, int], None] | None]:
    """One bar that follows the current stage, on a terminal only. It appears with the first report."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    bar: Any = None

    def report(label: str, done: int, total: int) -> None:
        nonlocal bar
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress

            bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(label)
            bar.start()
        task = bar.tasks[0]
        if label != task.description or done < task.completed:
            bar.reset(task.id, description=label)
        bar.update(task.id, completed=done, total=total)

    try:
        yield report
    finally:
        if bar is not None:
            bar.stop()
