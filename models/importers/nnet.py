"""The ``.nnet`` text format: clip and normalise the inputs, apply ReLU layers, and undo the outputs' normalisation."""

from __future__ import annotations

import codecs
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import EPS, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.files import file_head
from nnsbf.models.graph.builder import Builder, check_size
from nnsbf.models.graph.layers import clip, relu
from nnsbf.models.limits import MAX_GRAPH_WEIGHTS
from nnsbf.models.networks.samples import Lowered, Runtime, unknown_output

from .leftovers import other_activation

_OUTPUT = "output"
_SCALING_LINES = 5  # an unused flag, then the minima, maxima, means and ranges


class NnetModel:
    """``means`` and ``ranges`` have an entry for each input, and then one for all outputs."""

    def __init__(self, path: Path) -> None:
        is_wide = file_head(path).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        with open(path, encoding="utf-16" if is_wide else "utf-8-sig", errors="replace") as file:
            rows = _Rows(path, file)
            self.sizes = sizes = _sizes(rows)
            self.low, self.high, self.means, self.ranges = _scaling(rows, sizes[0])
            self.layers = [
                (rows.matrix(size, width, "a row of weights"), rows.matrix(size, 1, "a bias").ravel())
                for width, size in itertools.pairwise(sizes)
            ]
            if rows.next() is not None:
                raise rows.error("there are numbers after the last layer")
            self.comments = " ".join(rows.comments)

    def describe(self) -> dict[str, Any]:
        depth = len(self.layers)
        return {
            "format": "NNet",
            "inputs": [{"name": "input", "shape": self.sizes[:1]}],
            "outputs": [{"name": _OUTPUT, "shape": self.sizes[-1:]}],
            "operators": {"Linear": depth} | ({"ReLU": depth - 1} if depth > 1 else {}),
            "parameters": sum(weight.size + bias.size for weight, bias in self.layers),
        }

    def lower(self, output: str | None, inputs: int | None) -> Lowered:
        if output not in (None, _OUTPUT):
            raise unknown_output(output, [_OUTPUT])
        builder = Builder(self.sizes[0])
        x = (clip(builder.inputs, self.low, self.high) - self.means[:-1]) / self.ranges[:-1]
        for layer in self.layers[:-1]:
            x = relu(x.affine(*layer))
        graph = builder.finish(x.affine(*self.layers[-1]) * self.ranges[-1] + self.means[-1])
        reads, writes = np.arange(graph.inputs)[None], np.arange(graph.outputs.size)[None]
        runtime = Runtime("a plain .nnet evaluator", self._evaluate, EPS)
        fixed = ", ".join(map(str, np.flatnonzero(self.low == self.high) + 1))
        remark = fixed and f"input {fixed} is ignored, as the file's minimum and maximum for it are equal"
        assumed = other_activation("its comments", self.comments, graph)
        return Lowered(
            graph,
            [(graph.inputs,)],
            [(graph.outputs.size,)],
            reads,
            writes,
            runtime,
            remark=remark,
            assumptions=assumed,
        )

    def _evaluate(self, arguments: list[Floats]) -> list[Floats]:
        """The format has no runtime of its own, so this follows its definition without the graph."""
        x = (np.clip(arguments[0], self.low, self.high) - self.means[:-1]) / self.ranges[:-1]
        for number, (weight, bias) in enumerate(self.layers):
            x = weight @ (np.maximum(x, 0) if number else x) + bias
        return [x * self.ranges[-1] + self.means[-1]]


def _sizes(rows: _Rows) -> list[int]:
    """The first line may give the number of layers alone, as OVERT's files do."""
    is_short = [len(_entries(line)) for line in rows.ahead(1)] == [1]
    what = "the numbers of layers, inputs and outputs, and the largest size"
    depth, *ends = rows.sizes(1, "the number of layers") if is_short else rows.sizes(4, what)
    sizes = rows.sizes(depth + 1, "the layers' sizes")
    if ends and [sizes[0], sizes[-1]] != ends[:2]:
        raise rows.error(f"the sizes do not run from {ends[0]} inputs to {ends[1]} outputs")
    check_size([sum(sizes)])
    check_size([sum(m * n for m, n in itertools.pairwise(sizes))], MAX_GRAPH_WEIGHTS)
    return sizes


def _scaling(rows: _Rows, inputs: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The inputs' minima and maxima, the means and the ranges. Lines that all hold one 0 stand for none."""
    if [_entries(line) for line in rows.ahead(_SCALING_LINES)] == [["0"]] * _SCALING_LINES:
        rows.matrix(_SCALING_LINES, 1, "a placeholder")
        return np.full(inputs, -np.inf), np.full(inputs, np.inf), np.zeros(inputs + 1), np.ones(inputs + 1)
    rows.numbers(1, "the unused flag")
    low, high = (rows.numbers(inputs, f"the inputs' {end}", np.inf) for end in ("minima", "maxima"))
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise rows.error("an input has no value between its minimum and its maximum")
    if (low == high).all():
        raise InputError(
            f"{rows.path}, line {rows.number}: each input's minimum equals its maximum, which makes the network a "
            "constant: write the real limits there, or -inf and inf"
        )
    means, ranges = (rows.numbers(inputs + 1, f"the {name}") for name in ("means", "ranges"))
    if not ranges.all():
        raise rows.error("a range is 0")
    return low, high, means, ranges


def _entries(line: str) -> list[str]:
    return line.rstrip(", \t").split(",")


class _Rows:
    """The lines that hold numbers, with errors that say where."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self.path, self.number, self.comments = path, 0, list[str]()
        self.lines = self._without_comments(lines)

    def _without_comments(self, lines: Iterable[str]) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(map(str.strip, lines), 1):
            if line.startswith("//"):
                self.comments.append(line)
            elif line:
                yield number, line

    def ahead(self, count: int) -> list[str]:
        """The next lines, which stay to be read."""
        coming = list(itertools.islice(self.lines, count))
        self.lines = itertools.chain(coming, self.lines)
        return [text for _, text in coming]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}: write the .nnet file again")

    def next(self) -> str | None:
        self.number, text = next(self.lines, (self.number, None))
        return text

    def numbers(self, count: int, what: str, largest: float = np.finfo(float).max) -> Floats:
        if (line := self.next()) is None:
            raise self.error(f"the file ends before {what}")
        if (found := line.rstrip(", \t").count(",") + 1) != count:
            raise self.error(f"{what} should have {count:,} entries, not {found:,}")
        try:
            values = np.array([float(entry) for entry in line.split(",", count)[:count]])
        except ValueError:
            raise self.error(f"{what} should be numbers") from None
        if not (np.abs(values) <= largest).all():
            raise self.error(f"{what} should be finite")
        return values

    def sizes(self, count: int, what: str) -> list[int]:
        values = self.numbers(count, what)
        if (values < 1).any() or (values % 1).any():
            raise self.error(f"{what} should be positive whole numbers")
        return [int(value) for value in values]

    def matrix(self, rows: int, columns: int, what: str) -> Floats:
        return np.array([self.numbers(columns, what) for _ in range(rows)])
