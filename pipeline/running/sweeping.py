"""One problem over many settings. A setting that fails keeps its row, and does not stop the others."""

from __future__ import annotations

import csv
import dataclasses
import html
import io
import itertools
import json
import math
import re
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.runtime.cluster import map_on_cluster
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import InputError, NnsbfError, ResourceError
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.problem_file import load_problem, parse_value
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.model_cache import caching_loader
from nnsbf.pipeline.storage.output import prepare_output, write_text
from nnsbf.pipeline.wording.text import table
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.digits import risk_text, safety_text

from .chaining import run

Row = dict[str, Any]

MAX_SETTINGS = 100_000
_SHORT_KEYS = {"method": "synthesis.method", "cells": "grid.cells", "model": "dynamics.model"}
_FORMULA = re.compile(r"(?!-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\Z)([\t\r\n]|\s*[=+@＝＋－＠-])", re.ASCII)
"""What a spreadsheet may compute: all that starts with a sign, but for a plain negative number."""
_COLUMNS = ("risk_bound", "safety_bound", "simulated_risk", "method", "cells", "seconds", "error")


@dataclass(frozen=True)
class SweepOptions:
    """What all settings share. ``time_limit`` is for each; ``certificates`` is a folder to keep theirs in."""

    overrides: Mapping[str, object] = field(default_factory=dict)
    cache: Cache | bool = True
    require: float | None = None
    time_limit: float | None = None
    certificates: str | Path | None = None
    allow_pickle: bool = False


@dataclass(frozen=True, repr=False)
class SweepTable:
    """A row has its ``settings``, and then either a run's JSON fields or an ``error``, and an ``exit_status``."""

    rows: list[Row]

    @property
    def exit_status(self) -> int:
        return max((int(row["exit_status"]) for row in self.rows), default=0)

    def to_json(self) -> dict[str, Any]:
        return {"results": self.rows}

    def to_csv(self) -> str:
        """Numbers in full. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
        text = io.StringIO()
        rows = [[f"'{cell}" if _FORMULA.match(cell) else cell for cell in row] for row in self._cells(False)]
        csv.writer(text, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def save(self, path: str | Path) -> None:
        """As JSON if the name ends in .json, else as CSV."""
        is_json = Path(path).suffix.lower() == ".json"
        write_text(prepare_output(path), json.dumps(self.to_json(), indent=2) + "\n" if is_json else self.to_csv())

    def _cells(self, short: bool) -> list[list[str]]:
        keys = list(self.rows[0]["settings"]) if self.rows else []
        columns = [
            name for name in _COLUMNS if name not in keys and (not short or any(name in row for row in self.rows))
        ]
        lines = [[*keys, *columns]]
        for row in self.rows:
            values = dict(row)
            if "simulated_risk" in row:
                estimate = row["simulated_risk"]["estimate"]
                values["simulated_risk"] = f"{estimate:.3g}" if short else estimate
            if short and "risk_bound" in row:
                risk = row["risk_bound"]
                values |= {
                    "risk_bound": risk_text(risk),
                    "safety_bound": safety_text(risk),
                    "seconds": f"{row['seconds']:.2f}",
                }
            lines.append([*map(str, row["settings"].values()), *(str(values.get(name, "")) for name in columns)])
        return lines

    def __repr__(self) -> str:
        return table(self._cells(True))

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._cells(True))
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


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
        raise InputError(f"--over has an empty value in {text!r}: write it like noise.std=0.01,0.02")
    return [parse_value(part) for part in parts]


def sweep(
    source: str | Path | Mapping[str, Any],
    over: Mapping[str, Sequence[object]],
    options: SweepOptions | None = None,
    execution: Execution | None = None,
) -> SweepTable:
    """Run the problem for every combination of the values of some dotted keys. Ctrl-C keeps the finished rows."""
    options, execution = options or SweepOptions(), execution or Execution()
    if not 1 <= math.prod(map(len, over.values())) <= MAX_SETTINGS:
        raise InputError(f"a sweep has from 1 to {MAX_SETTINGS:,} settings: give each key a few values")
    settings = [dict(zip(over, values, strict=True)) for values in itertools.product(*over.values())]
    loader = caching_loader(options.cache)
    solve = partial(_solve, options=options, execution=execution)
    if execution.client is not None:  # a worker has its own cache: this machine's folder means nothing there
        theirs = dataclasses.replace(options, cache=chosen_cache(options.cache) is not None)
        solve = partial(_solve, options=theirs, execution=Execution(threads=1, memory_limit=execution.memory_limit))

    def jobs() -> Iterator[Callable[[], tuple[Row, bytes]]]:
        """Problems are read here, so a worker needs none of their files."""
        for setting in settings:
            overrides = {**options.overrides, **{_SHORT_KEYS.get(key, key): value for key, value in setting.items()}}
            try:
                problem = load_problem(source, overrides, allow_pickle=options.allow_pickle, load_model=loader)
            except NnsbfError as error:
                yield partial(_failure, error)
            else:
                yield partial(solve, problem)

    results = (
        (job() for job in jobs())
        if execution.client is None
        else map_on_cluster(execution.client, jobs(), None if execution.deadline is None else execution.check_time)
    )
    rows: list[Row] = []
    lost: NnsbfError = ResourceError("not run: the sweep was interrupted")
    with suppress(KeyboardInterrupt):
        try:
            for row, certificate in results:
                rows.append(_kept(row, certificate, options, len(rows) + 1))
                execution.report("Settings", len(rows), len(settings))
                if row.get("stop") == Stop.INTERRUPTED:
                    break
        except ResourceError as error:
            lost = error
    rows += [_failure(lost)[0]] * (len(settings) - len(rows))
    plain = json.loads(json.dumps(settings, default=str), parse_constant=str)
    return SweepTable([{"settings": setting, **row} for setting, row in zip(plain, rows, strict=True)])


def _failure(error: NnsbfError) -> tuple[Row, bytes]:
    return {"error": str(error), "exit_status": error.exit_status}, b""


def _solve(problem: Problem, options: SweepOptions, execution: Execution) -> tuple[Row, bytes]:
    """The row, and the certificate's bytes if they are wanted."""
    began = time.monotonic()
    if options.time_limit is not None:
        execution = execution.within(options.time_limit)
    with tempfile.TemporaryDirectory() as folder:
        path = None if options.certificates is None else Path(folder, "certificate.nc")
        try:
            outcome = run(problem, path, cache=options.cache, require=options.require, execution=execution)
        except NnsbfError as error:
            return _failure(error)
        except MemoryError:
            return _failure(ResourceError("out of memory: use fewer cells"))
        extra = {"seconds": time.monotonic() - began, "exit_status": int(not outcome.meets_requirement)}
        return outcome.to_json() | extra, b"" if path is None else path.read_bytes()


def _kept(row: Row, certificate: bytes, options: SweepOptions, number: int) -> Row:
    if not certificate or options.certificates is None:
        return row
    try:
        path = prepare_output(Path(options.certificates, f"certificate-{number}.nc"))
        with atomic_path(path) as temporary:
            temporary.write_bytes(certificate)
    except NnsbfError as error:
        return row | {"certificate": None} | _failure(error)[0]
    return row | {"certificate": str(path)}
