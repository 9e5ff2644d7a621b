"""Read logged transitions: a CSV file as spreadsheets save it, numpy's ``.npz``, or arrays."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.files import file_head

MAX_LOG_BYTES = 1 << 28
_NEXT = re.compile(r"^(next|new)_?|_?(next|new|prime)$|['′’]$")
_ACTION = re.compile(r"(actions?|act|a|u|controls?)_?\d*")
# Thousands, where a decimal mark of another kind leaves no doubt.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[,.'\s])\d{3}((?P=mark)\d{3})*(?!(?P=mark))[.,]\d+")
_EPISODE = ("episode", "run", "trajectory")
_ARRAYS = (("states", "state", "x"), ("actions", "action", "u"), ("next_states", "next_state", "x_next"))


class Log(NamedTuple):
    """One row for each step. ``actions`` has no column if none were logged. ``places`` are lines, or rows from 1."""

    states: Floats
    actions: Floats
    next_states: Floats
    places: Ints
    unit: str = "row"
    name: str = "the log"


def read_log(given: Any, states: Sequence[str], controls: Sequence[str]) -> Log:
    """The log at a path, or in ``(states, actions, next_states)``. ``controls`` name the controller's outputs."""
    if isinstance(given, Log):
        return given
    if not isinstance(given, str | os.PathLike):
        return _from_arrays(given, len(states))
    path = Path(given)
    head = file_head(path)
    try:
        if path.stat().st_size > MAX_LOG_BYTES:
            raise InputError(f"it is past the limit of {MAX_LOG_BYTES:,} bytes: give a part of it")
        log = _from_npz(path, len(states)) if head.startswith(b"PK") else _from_csv(path.read_bytes(), states, controls)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return log._replace(name=path.name)


def _from_arrays(given: Any, dim: int) -> Log:
    try:
        states, actions, following = given
        count = len(states)
        parts = (states, np.empty((count, 0)) if actions is None else actions, following)
        arrays = [np.asarray(part, dtype=float) for part in parts]
        arrays = [array.reshape(count, array.size // count) for array in arrays if len(array) == count]
        is_whole = len(arrays) == 3 and arrays[0].shape == arrays[2].shape == (count, dim)
    except (TypeError, ValueError, ZeroDivisionError):
        is_whole = False
    if not is_whole:
        raise InputError(
            f"the transitions are not states, actions and next states of one length, with {dim} entries in a state: "
            "give one row for each step"
        )
    if not (finite := np.isfinite(np.hstack(arrays)).all(axis=1)).all():
        raise InputError(f"row {finite.argmin() + 1} of the transitions is not finite: leave it out")
    return Log(arrays[0], arrays[1], arrays[2], np.arange(1, count + 1))


def _from_npz(path: Path, dim: int) -> Log:
    try:
        with np.load(path) as archive:
            if sum(entry.file_size for entry in archive.zip.infolist()) > 4 * MAX_LOG_BYTES:
                raise ValueError("it is too large")
            parts = [next((archive[key] for key in keys if key in archive), None) for keys in _ARRAYS]
    except (ValueError, OSError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"it cannot be read as numbers ({error}): save it again with numpy.savez") from None
    if parts[0] is None or parts[2] is None:
        raise InputError("it lacks the arrays states, actions and next_states: give those, or save the sheet as CSV")
    return _from_arrays(parts, dim)


def _from_csv(content: bytes, states: Sequence[str], controls: Sequence[str]) -> Log:
    text, names = _decoded(content), [_folded(name) for name in states]
    delimiter, header, rows = _table(text, names)
    header = [_folded(cell) for cell in header]
    if longer := [line for line, cells in rows if "".join(cells[len(header) :]).strip()]:
        raise InputError(f"line {longer[0]} has more cells than the header: write decimals with a point")
    if twice := [name for name in header if header.count(name) > 1 and {name, _NEXT.sub("", name)} & {*names}]:
        raise InputError(f"two columns are called {twice[0]}: call the second next_{twice[0]}, or leave it out")
    later = {_NEXT.sub("", name): k for k, name in enumerate(header) if _NEXT.search(name) and name not in names}
    if missing := [name for name in names if name not in later and later.keys() & {*names}]:
        raise InputError(f"there is no column next_{missing[0]}: add it")
    acting = [header.index(_folded(name)) for name in controls if _folded(name) in header]
    if len(acting) < len(controls) or not controls:
        acting = [k for k, name in enumerate(header) if _ACTION.fullmatch(name) and name not in names]
    has_next = names[0] in later
    columns = [*map(header.index, names), *acting, *(later[name] for name in names if has_next)]
    values = np.array([[_number(cells, k, line, delimiter) for k in columns] for line, cells in rows])
    lines, dim = np.array([line for line, _ in rows]), len(names)
    if len(rows) < 2 - has_next:
        raise InputError("it has no transition: give a row for each step below the header")
    if has_next:
        return Log(values[:, :dim], values[:, dim:-dim], values[:, -dim:], lines, "line")
    episodes = [[cell for cell, name in zip(cells, header, strict=False) if name in _EPISODE] for _, cells in rows]
    steps = np.flatnonzero([first == second for first, second in pairwise(episodes)])
    if not steps.size:
        raise InputError("no episode has two rows: add the columns of the next state")
    return Log(values[steps, :dim], values[steps, dim:], values[steps + 1, :dim], lines[steps], "line")


def _decoded(content: bytes) -> str:
    if b"\0" in content[:200].rstrip(b"\0"):
        order = "be" if content.startswith((b"\xfe\xff", b"\0")) else "le"
        text = content.decode(f"utf-16-{order}", errors="replace")
    else:
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
    return re.sub("\r\r?\n|\r", "\n", re.sub("[\ufeff\u200b\u200e\u200f\0\x1a]", "", text))


def _folded(name: str) -> str:
    """Without letter case, a unit in brackets, and the # of numpy's header."""
    bare = re.sub(r"\s+[(\[].*[)\]]$", "", unicodedata.normalize("NFKC", name).strip().lstrip("#").strip())
    return re.sub(r"[\s.-]+", "_", bare.casefold())


def _table(text: str, names: Sequence[str]) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header and the numbered rows. The header is the first row that names every state."""
    for delimiter in ",;\t| ":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            header = next((row for _, row in zip(range(100), reader, strict=False) if _names_all(row, names)), None)
            if header is not None:
                header = header[header[0] == "#" :]
                rows = ((reader.line_num, row) for row in reader if "".join(row).strip() and row != header)
                data = [(line, row) for line, row in rows if not re.match(r"#( |$)|```", row[0])]
                has_units = bool(data) and not any(re.match(r"\s*[-+−]?[.,]?\d+(?!/)", cell) for cell in data[0][1])
                return delimiter, header, data[has_units:]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num} is not CSV ({error}): save the file again") from None
    wanted = [*names, "action", *(f"next_{name}" for name in names)]
    raise InputError(f"no row names all the states: add a header such as {','.join(wanted)}")


def _names_all(row: Sequence[str], names: Sequence[str]) -> bool:
    return len(row) > 1 and {*names} <= {*map(_folded, row)}


def _number(cells: Sequence[str], column: int, line: int, delimiter: str) -> float:
    cell = cells[column] if column < len(cells) else ""
    text = cell.strip().replace("−", "-")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    if "." not in text and not (delimiter == "," and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)):
        text = text.replace(",", ".")  # a decimal comma
    if not re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?", text) or np.isinf(float(text)):
        cause = f"has {cell[:40]!r}" if text else "is empty"
        raise InputError(f"line {line}, column {column + 1} {cause}: give a plain number, or delete the row")
    return float(text)
