"""The argument and options that the commands on a problem share."""

from __future__ import annotations

import functools
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from nnsbf.models.errors import InputError

from .console import progress_bar
from .flags import allow_pickle as allow_pickle
from .flags import as_json as as_json
from .flags import cache_dir as cache_dir
from .flags import quiet as quiet
from .flags import require as require
from .flags import split_setting as split_setting

if TYPE_CHECKING:
    from nnsbf.bounds.runtime.execution import Execution
    from nnsbf.pipeline.problem import Problem
    from nnsbf.pipeline.storage.cache import Cache

_POSITIVE = click.FloatRange(0, 1e12, min_open=True)


_SHARED = [
    click.argument("source", metavar="PROBLEM"),
    click.option("--method", metavar="NAME", help="auto, tube, dp, dual, cegis, gd or sos."),
    click.option("--cells", metavar="N,N,…", help="Cells on each axis, such as 48,10."),
    click.option("--horizon", metavar="N", help="The number of steps, or forever."),
    click.option("--set", "settings", metavar="KEY=VALUE", multiple=True, help="Change a key: noise.std=0.05."),
    require,
    click.option("--time-limit", type=_POSITIVE, metavar="SECONDS", help="[default: 60 while auto refines]"),
    click.option("--memory-limit", type=_POSITIVE, metavar="GB", help="[default: 2 while auto refines]"),
    click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="[default: all available cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."),
    cache_dir,
    click.option("--no-cache", is_flag=True, help="Neither read nor write the cache."),
    allow_pickle,
    as_json,
    quiet,
]


@dataclass(frozen=True)
class Shared:
    source: str
    method: str | None
    cells: str | None
    horizon: str | None
    settings: tuple[str, ...]
    require: float | None
    time_limit: float | None
    memory_limit: float | None
    threads: int | None
    scheduler: str | None
    cache_dir: str | None
    no_cache: bool
    allow_pickle: bool
    as_json: bool
    quiet: bool

    @functools.cached_property
    def cache(self) -> Cache | bool:
        from nnsbf.pipeline.storage.cache import Cache

        return False if self.no_cache else Cache(self.cache_dir)

    @property
    def overrides(self) -> dict[str, object]:
        from nnsbf.pipeline.problem_file import parse_value

        flags = {"synthesis.method": self.method, "grid.cells": self.cells, "horizon": self.horizon}
        pairs = [*(split_setting(setting, "--set") for setting in self.settings), *flags.items()]
        return {key: parse_value(text) for key, text in pairs if text is not None}

    def problem(self, execution: Execution, comparisons: Mapping[str, str] | None = None, **fixed: object) -> Problem:
        from nnsbf.bounds.runtime.execution import STARTING_GRACE
        from nnsbf.pipeline.problem_file import load_problem
        from nnsbf.pipeline.storage.model_cache import caching_loader

        overrides, loader = self.overrides | fixed, caching_loader(self.cache, comparisons)
        load = functools.partial(
            load_problem, self.source, overrides, allow_pickle=self.allow_pickle, load_model=loader
        )
        return execution.enforce(load, STARTING_GRACE)

    @contextmanager
    def execution(self) -> Iterator[Execution]:
        from nnsbf.bounds.runtime.cluster import connect
        from nnsbf.bounds.runtime.execution import Execution

        if self.time_limit != self.time_limit or self.memory_limit != self.memory_limit:
            raise InputError("a limit is NaN: give a positive number")
        with connect(self.scheduler) if self.scheduler else nullcontext() as client, progress_bar(self.quiet) as bar:
            yield Execution(
                threads=self.threads or Execution().threads,
                deadline=self.time_limit and time.monotonic() + self.time_limit,
                memory_limit=self.memory_limit and self.memory_limit * 1e9,
                progress=bar,
                client=client,
            )


def command_line() -> str:
    """Quoted, so that it can be pasted into a shell."""
    return shlex.join(["nnsbf", *sys.argv[1:]])


def on_a_problem(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the shared options, and passes them to the command as its first argument."""

    @functools.wraps(command)
    def collect(**given: Any) -> None:
        command(Shared(**{name: given.pop(name) for name in Shared.__dataclass_fields__}), **given)

    return functools.reduce(lambda function, option: option(function), reversed(_SHARED), collect)
