"""The terminal: results on stdout; progress, notes and errors on stderr; and the exit status."""

from __future__ import annotations

import atexit
import errno
import gc
import io
import json
import logging
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from nnsbf.models.errors import NnsbfError, ResourceError
from nnsbf.pipeline.wording.text import printable

UNEXPECTED = 4
INTERRUPTED = 130
BROKEN_PIPE = 141  # as a shell reports SIGPIPE

_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # Python's 700 would search a few hundred times while modules load
_ECHO_SECONDS = 5.0  # a signal may come twice, for the process and for its group, and must not cut the saving short


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(printable(record.getMessage()), file=sys.stderr, flush=True)


class Commands(click.Group):
    """Turns errors into a message and an exit status. Status 1 is a verdict, so no accident may end with it."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """As a program. Looking for garbage among the libraries' objects would take a sixth of a cached run."""
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        try:
            return super().__call__(*args, **kwargs)
        except SystemExit as ending:
            _leave_behind_ended_work(ending.code)
            raise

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
            with _termination_as_interrupt():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
            ctx.exit(BROKEN_PIPE)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(INTERRUPTED)
        except BaseException as error:  # also a library's panic, and a model file's sys.exit()
            ctx.exit(_report(error))
        finally:
            logger.removeHandler(notes)
            logger.setLevel(level)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """SIGTERM, as from `timeout`, Slurm or Docker, and a terminal that closes act as Ctrl-C does."""
    last = -math.inf

    def interrupt(_number: int, _frame: object) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _leave_behind_ended_work(status: object) -> None:
    """Python would wait for a thread that is still in compiled code, though all results are written."""
    watchdog = sys.modules.get("nnsbf.bounds.runtime.watchdog")
    if watchdog is not None and watchdog.work_is_left() and isinstance(status, int):
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)


def _report(error: BaseException) -> int:
    """Returns the exit status."""
    if isinstance(error, MemoryError):
        error = ResourceError("out of memory: use fewer cells")
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        error = ResourceError(f"the disk has no room ({error}): free some space")
    if isinstance(error, NnsbfError):
        status, text = error.exit_status, f"Error: {error}"
    else:
        status, text = UNEXPECTED, "".join(traceback.format_exception(error))
        text += "Error: nnsbf failed unexpectedly, which says nothing about the system: please report the lines above"
    with suppress(OSError):  # stderr may be on the disk that is full
        click.echo(printable(text), err=True)
    return status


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
