"""The ``.nnet`` text format: clip and normalise the inputs, apply ReLU layers, and undo the outputs' normalisation."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from nnsbf.models.arrays import EPS, Floats
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, check_size
from nnsbf.models.graph.layers import clip, relu
from nnsbf.models.limits import MAX_GRAPH_WEIGHTS
from nnsbf.models.networks.samples import Lowered, Runtime, unknown_output

_OUTPUT = "output"


class NnetModel:
    """``means`` and ``ranges`` have an entry for each input, and then one for all outputs."""

    def __init__(self, path: Path) -> None:
        with open(path, encoding="utf-8-sig", errors="replace") as file:
            rows = _Rows(path, file)
            depth, inputs, outputs, _ = rows.sizes(4, "the numbers of layers, inputs and outputs, and the largest size")
            self.sizes = sizes = rows.sizes(depth + 1, "the layers' sizes")
            if (sizes[0], sizes[-1]) != (inputs, outputs):
                raise rows.error(f"the sizes do not run from {inputs} inputs to {outputs} outputs")
            check_size([sum(sizes)])
            check_size([sum(m * n for m, n in itertools.pairwise(sizes))], MAX_GRAPH_WEIGHTS)
            rows.numbers(1, "the unused flag")
            self.low, self.high = (rows.numbers(inputs, f"the inputs' {end}", np.inf) for end in ("minima", "maxima"))
            if not ((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)).all():
                raise rows.error("an input has no value between its minimum and its maximum")
            self.means, self.ranges = (rows.numbers(inputs + 1, f"the {name}") for name in ("means", "ranges"))
            if not self.ranges.all():
                raise rows.error("a range is 0")
            self.layers = [
                (rows.matrix(size, width, "a row of weights"), rows.matrix(size, 1, "a bias").ravel())
                for width, size in itertools.pairwise(sizes)
            ]
            if rows.next() is not None:
                raise rows.error("there are numbers after the last layer")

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
        return Lowered(graph, [(graph.inputs,)], [(graph.outputs.size,)], reads, writes, runtime)

    def _evaluate(self, arguments: list[Floats]) -> list[Floats]:
        """The format has no runtime of its own, so this follows its definition without the graph."""
        x = (np.clip(arguments[0], self.low, self.high) - self.means[:-1]) / self.ranges[:-1]
        for number, (weight, bias) in enumerate(self.layers):
            x = weight @ (np.maximum(x, 0) if number else x) + bias
        return [x * self.ranges[-1] + self.means[-1]]


class _Rows:
    """The lines that hold numbers, with errors that say where."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self.path, self.lines, self.number = path, enumerate(lines, 1), 0

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}: write the .nnet file again")

    def next(self) -> str | None:
        for number, line in self.lines:
            self.number = number
            if (text := line.strip()) and not text.startswith("//"):
                return text
        return None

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
