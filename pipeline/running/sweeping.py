"""One problem over many settings. A setting that fails keeps its row, and does not stop the others."""

from __future__ import annotations

import dataclasses
import itertools
import json
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.runtime.execution import STARTING_GRACE, Execution
from nnsbf.models.errors import InputError, NnsbfError, ResourceError
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.problem_file import load_problem, parse_value
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.model_cache import caching_loader
from nnsbf.pipeline.storage.output import prepare_output
from nnsbf.synthesis.auto.stops import Stop

from .chaining import run
from .margin import margin
from .sweep_table import RANKINGS, Row, SweepTable, ranked

Over = Mapping[Any, Sequence[Any]]
"""From a dotted key to its values, or from a tuple of keys to tuples of values that belong together."""

MAX_SETTINGS = 100_000
_SHORT_KEYS = {
    "method": "synthesis.method",
    "cells": "grid.cells",
    "model": "dynamics.model",
    "controller": "dynamics.controller.model",
    "normalization": "dynamics.controller.normalization",
}


@dataclass(frozen=True)
class SweepOptions:
    """What all settings share. ``time_limit`` is for each; ``certificates`` is a folder to keep theirs in.

    ``rank`` sorts the rows: by the "risk" that is proved, or by the "margin" of noise at which ``require`` is.
    """

    overrides: Mapping[str, object] = field(default_factory=dict)
    cache: Cache | bool = True
    require: float | None = None
    time_limit: float | None = None
    certificates: str | Path | None = None
    allow_pickle: bool = False
    rank: str | None = None


def parse_values(text: str) -> list[object]:
    """The values of ``a,b,[c,d]``: commas inside brackets do not separate."""
    depths = itertools.accumulate((char in "[{") - (char in "]}") for char in text)
    cuts = [
        -1,
        *(i for i, (char, depth) in enumerate(zip(text, depths, strict=True)) if char == "," and not depth),
        len(text),
    ]
    parts = [text[start + 1 : stop].strip() for start, stop in itertools.pairwise(cuts)]
    if not all(parts):
        raise InputError(f"there is an empty value in {text!r}: write them like noise.std=0.01,0.02")
    return [parse_value(part) for part in parts]


def sweep(
    source: str | Path | Mapping[str, Any],
    over: Over,
    options: SweepOptions | None = None,
    execution: Execution | None = None,
) -> SweepTable:
    """Run the problem for every combination of the values of some dotted keys. Ctrl-C keeps the finished rows.

    Keys in a tuple vary together: ``{("controller", "normalization"): [("a.zip", "a.pkl"), ("b.zip", "b.pkl")]}``.
    """
    options, execution = options or SweepOptions(), execution or Execution()
    settings = _settings(over)
    _require_ranking(options, settings[0])
    rows: list[Row] = []
    lost: NnsbfError = ResourceError("not run: the sweep was interrupted")
    with suppress(KeyboardInterrupt):
        try:
            for row in _rows(source, settings, options, execution):
                rows.append(row)
                execution.report("Settings", len(rows), len(settings))
                if row.get("stop") == Stop.INTERRUPTED:
                    break
        except ResourceError as error:
            lost = error
    rows += [_failure(lost)] * (len(settings) - len(rows))
    plain = json.loads(json.dumps(settings, default=str), parse_constant=str)
    rows = [{"settings": setting, **row} for setting, row in zip(plain, rows, strict=True)]
    return SweepTable(ranked(rows, options.rank) if options.rank else rows, options.rank)


def _settings(over: Over) -> list[dict[str, object]]:
    if not 1 <= math.prod(map(len, over.values())) <= MAX_SETTINGS:
        raise InputError(f"a sweep has from 1 to {MAX_SETTINGS:,} settings: give each key a few values")
    keys, axes = list[str](), list[Sequence[Any]]()
    for key, values in over.items():
        if not isinstance(key, tuple):
            key, values = (key,), [(value,) for value in values]
        if not all(isinstance(group, tuple | list) and len(group) == len(key) for group in values):
            raise InputError(f"the keys {', '.join(key)} vary together: give each setting as {len(key)} values")
        keys, axes = [*keys, *key], [*axes, values]
    if len({_SHORT_KEYS.get(key, key) for key in keys}) < len(keys):
        raise InputError(f"one of the keys {', '.join(keys)} was given twice: keep one")
    return [dict(zip(keys, itertools.chain(*values), strict=True)) for values in itertools.product(*axes)]


def _require_ranking(options: SweepOptions, setting: Mapping[str, object]) -> None:
    if options.rank not in (None, *RANKINGS):
        raise InputError(f"rank is {options.rank!r}: give {' or '.join(RANKINGS)}")
    if options.rank == "margin" and options.require is None:
        raise InputError("a margin needs a safety probability to prove: add one, such as --require 0.999")
    if options.rank == "margin" and "noise_scale" in setting:
        raise InputError("a margin is itself a search for noise_scale: leave that key out")


def _rows(
    source: str | Path | Mapping[str, Any], settings: list[dict[str, object]], options: SweepOptions, how: Execution
) -> Iterator[Row]:
    """Problems are read here, so a worker needs none of their files."""
    load = partial(load_problem, source, allow_pickle=options.allow_pickle, load_model=caching_loader(options.cache))
    fixed = {"noise_scale": 1} if options.rank == "margin" else {}

    def loaded(setting: dict[str, object]) -> Problem | Row:
        overrides = {_SHORT_KEYS.get(key, key): value for key, value in setting.items()}
        try:
            return _for_one(how, options).enforce(
                partial(load, {**options.overrides, **overrides, **fixed}), STARTING_GRACE
            )
        except NnsbfError as error:
            return _failure(error)

    folder = options.certificates
    paths = (None if folder is None else Path(folder, f"certificate-{n + 1}.nc") for n in range(len(settings)))
    if how.client is None:
        for setting, path in zip(settings, paths, strict=True):
            yield _solve(loaded(setting), path, options, how)
        return
    # A worker has its own cache: this machine's folder means nothing there.
    theirs = dataclasses.replace(options, cache=chosen_cache(options.cache) is not None)
    there = Execution(threads=1, memory_limit=how.memory_limit)
    jobs: Iterator[Callable[[], tuple[Row, bytes]]] = (
        partial(_solve_on_worker, loaded(setting), theirs, there) for setting in settings
    )
    for (row, certificate), path in zip(how.spread(jobs), paths, strict=True):
        yield _kept(row, certificate, path) if certificate and path else row


def _for_one(execution: Execution, options: SweepOptions) -> Execution:
    return execution if options.time_limit is None else execution.within(options.time_limit)


def _failure(error: NnsbfError) -> Row:
    return {"error": str(error), "exit_status": error.exit_status}


def _solve(problem: Problem | Row, path: Path | None, options: SweepOptions, execution: Execution) -> Row:
    """A problem that could not be loaded is its own row."""
    if not isinstance(problem, Problem):
        return problem
    began, execution = time.monotonic(), _for_one(execution, options)
    try:
        if options.rank == "margin":
            assert options.require is not None
            found = margin(problem, options.require, path, cache=options.cache, execution=execution)
            row, status = found.to_json(), int(found.proved_scale is None)
            if status and found.stop == Stop.INTERRUPTED:
                raise KeyboardInterrupt
        else:
            require = options.require
            partly = require is not None or path is not None  # else nothing would show the part that is proved
            outcome = run(problem, path, cache=options.cache, require=require, execution=execution, partly=partly)
            row, status = outcome.to_json(), int(not outcome.meets_requirement)
    except NnsbfError as error:
        return _failure(error)
    except MemoryError:
        return _failure(ResourceError("out of memory: use fewer cells"))
    return row | {"seconds": time.monotonic() - began, "exit_status": status}


def _solve_on_worker(problem: Problem | Row, options: SweepOptions, execution: Execution) -> tuple[Row, bytes]:
    """The row, and the certificate's bytes if they are wanted."""
    if options.certificates is None:
        return _solve(problem, None, options, execution), b""
    with tempfile.TemporaryDirectory() as folder:
        row = _solve(problem, path := Path(folder, "certificate.nc"), options, execution)
        return row, path.read_bytes() if path.exists() else b""


def _kept(row: Row, certificate: bytes, path: Path) -> Row:
    try:
        with atomic_path(prepare_output(path)) as temporary:
            temporary.write_bytes(certificate)
    except NnsbfError as error:
        return row | {"certificate": None} | _failure(error)
    return row | {"certificate": str(path)}
