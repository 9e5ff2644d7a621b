"""Find the graph of one sample in a model whose tensors may hold a batch.

An axis counts as a batch only where the lowered graph shows it: no output mixes two of its entries, and every entry
goes through the same function.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnsbf.models.arrays import Floats, Ints
from nnsbf.models.errors import InputError
from nnsbf.models.graph.builder import Builder, Tensor
from nnsbf.models.graph.graph import Affine, Graph, Unary
from nnsbf.models.graph.layers import Value, check_constant_size
from nnsbf.models.limits import MAX_DIMENSION
from nnsbf.models.noise.laws import Law

Shape = tuple[int, ...]
Declared = Sequence[tuple[int | None, ...]]
"""The shape of each input, with None for a length that the file leaves open."""
Forward = Callable[[list[Tensor]], list[Value]]

_PROBE = 3  # the batch size at which an axis is examined
_SIZES = np.geomspace(1e-3, 1e6, 256)[:, None]  # of the inputs at which two graphs are compared
_SPARSER = 4  # for the graph of a whole batch, which is larger
_SAME = 1e-9  # relative: far above float64's rounding, for sums that are taken in another order
_log = logging.getLogger("nnsbf")


class Axis(enum.Enum):
    BATCH = enum.auto()
    """Each entry goes by itself through the function that a single one goes through."""
    SINGLE = enum.auto()
    """The model fails on several entries, which says nothing of what the axis means."""
    COUNTED = enum.auto()
    """The entries stay apart, but their function depends on their number."""
    MIXED = enum.auto()
    """An entry's result depends on the others, or on its place."""


class ShapeError(InputError):
    """The model does not run on inputs of the shapes that were tried."""


class UnsupportedError(Exception):
    """This use of an operator has no exact lowering. The text completes the operator's name."""


def unknown_output(name: str | None, names: Sequence[str]) -> InputError:
    return InputError(f"the model has no output {name!r}: choose from {', '.join(map(repr, names))}")


class CannotRunError(Exception):
    """The model's runtime cannot run it. The text says why."""


@dataclass(frozen=True)
class Runtime:
    """The original model, run by code that is not ours, with the unit roundoff of its coarsest arithmetic.

    ``evaluate`` takes one array for each input, may be called at any time, and raises `CannotRunError`.
    ``skipped`` is the unit roundoff of a narrow type that the file asks for, but that this runtime may widen.
    """

    name: str
    evaluate: Callable[[list[Floats]], Sequence[Any]]
    roundoff: float
    skipped: float = 0.0


@dataclass(frozen=True, eq=False)
class Lowered:
    """The graph of one sample, and where the samples lie when the model runs on inputs of ``shapes``.

    ``reads[sample, x]`` and ``writes[sample, y]`` index the model's flattened, concatenated inputs and outputs.
    The names are those of the tensors in ``shapes`` and ``output_shapes``, where the model has any.
    The fields from ``remark`` on are those of `Network`.
    """

    graph: Graph
    shapes: list[Shape]
    output_shapes: list[Shape]
    reads: Ints
    writes: Ints
    runtime: Runtime | None = None
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    remark: str = ""
    assumptions: tuple[str, ...] = ()
    draws: tuple[Law, ...] = ()
    padding: tuple[float, ...] = ()
    memory: tuple[tuple[int, int], ...] = ()


def lower_sample(forward: Forward, declared: Declared, inputs: int | None, lengths: Sequence[int] = ()) -> Lowered:
    """``lengths`` are the axis lengths of the weights, among which an open feature axis is looked for."""
    if not declared:
        raise InputError("the model has no input: export it with the state as its input")
    if any(None in shape for shape in declared):
        return _lower_open(forward, declared, inputs, lengths)
    return _lower_fixed(forward, _filled(declared), inputs)


def _lower(forward: Forward, shapes: list[Shape]) -> Lowered:
    """Lowers the model to a graph, taking all of its inputs as one sample."""
    builder = Builder(_count(shapes))
    results = forward([Tensor(builder, slots) for slots in _numbered(shapes)])
    graph = builder.finish(builder.join(results, lambda parts: np.concatenate([part.ravel() for part in parts])))
    if not graph.outputs.size:
        raise ShapeError("the model's output is empty: check the number of inputs, or export it again")
    reads, writes = np.arange(graph.inputs)[None], np.arange(graph.outputs.size)[None]
    return Lowered(graph, shapes, [tuple(result.shape) for result in results], reads, writes)


def _attempt(forward: Forward, shapes: list[Shape]) -> Lowered | None:
    with contextlib.suppress(ShapeError):
        return _lower(forward, shapes)
    return None


def _lower_fixed(forward: Forward, shapes: list[Shape], inputs: int | None) -> Lowered:
    check_constant_size([_count(shapes)])
    whole = None
    for axes in _batch_axes(shapes, inputs):
        size = next(shape[axis] for shape, axis in zip(shapes, axes, strict=True) if axis is not None)
        found = _from_smaller_batch(forward, shapes, axes, size)
        if found is None:
            whole = whole or _lower(forward, shapes)
            found = _split(whole, axes, size)
        if found is not None:
            if inputs is None:
                _log.info(f"the model's input of shape {list(shapes[0])} is read as a batch of {size} samples")
            return found
    return whole or _lower(forward, shapes)


def _batch_axes(shapes: list[Shape], inputs: int | None) -> Iterator[list[int | None]]:
    """Each choice of a batch axis for every input. Without ``inputs``, a leading 1 is taken as the batch."""
    first = shapes[0]
    if inputs == _count(shapes) or (inputs is None and (len(first) < 2 or first[0] == 1)):
        return
    for axis, size in enumerate(first):
        axes = [axis if s[axis : axis + 1] == (size,) else s.index(size) if size in s else None for s in shapes]
        if size > 1 and None not in axes and inputs in (None, _count(shapes) // size):
            yield axes


def _from_smaller_batch(forward: Forward, shapes: list[Shape], axes: list[int | None], size: int) -> Lowered | None:
    """Spares lowering a large batch in full. It fails where the model has the batch size among its constants."""
    if size <= 4 * _PROBE:
        return None
    small = [tuple(_PROBE if i == axis else n for i, n in enumerate(s)) for s, axis in zip(shapes, axes, strict=True)]
    whole = _attempt(forward, small)
    found = whole and _split(whole, axes, _PROBE)
    if whole is None or found is None:
        return None
    layouts = _output_layouts(whole, found.reads) or []
    if any(layout is None for layout in layouts):
        return None
    stretched = [(layout[0], size, layout[2]) for layout in layouts if layout]
    reads, writes = _rows(shapes, axes, size), _rows(stretched, [1] * len(stretched), size)
    return Lowered(found.graph, shapes, list(stretched), reads, writes)


def _lower_open(forward: Forward, declared: Declared, inputs: int | None, lengths: Sequence[int]) -> Lowered:
    """Open axes have length 1, unless the model or ``inputs`` shows that one of them holds features."""
    try:
        single = _lower(forward, _filled(declared))
    except ShapeError:
        if found := _with_open_features(forward, declared, inputs, lengths):
            return found
        raise
    batched = axis_kind(forward, declared, single) in (Axis.BATCH, Axis.SINGLE)
    if inputs == single.graph.inputs:
        if not batched:
            _log.warning("the model mixes the entries of its open axis; it is verified with one entry on that axis")
        return single
    # With no other axis to hold the features, a last axis that is open may hold them.
    read = [single.graph.reads_input[entries].any() for entries in _numbered(single.shapes)]
    ambiguous = any(s[-1:] == (None,) and set(s) <= {None, 1} for s in itertools.compress(declared, read))
    if batched and not ambiguous:
        return single
    if found := _with_open_features(forward, declared, inputs, lengths):
        return found
    if not batched:
        raise _unknown_width()
    return single


def _unknown_width() -> InputError:
    return InputError(
        "the model does not say how many inputs it takes: give the number (a problem's safe set does), "
        "or export it with a fixed feature axis"
    )


def axis_kind(forward: Forward, declared: Declared, single: Lowered, longer_than: int = 0) -> Axis:
    """What the first open axis is, by comparing several entries on it with ``single``, which has one."""
    axes = [shape.index(None) if None in shape else None for shape in declared]
    taken = {length for shape in single.output_shapes for length in shape}  # such an axis would pass for the batch
    size = next(n for n in itertools.count(max(_PROBE, longer_than + 1)) if n not in taken)
    shapes = [tuple(size if i == a else n or 1 for i, n in enumerate(s)) for s, a in zip(declared, axes, strict=True)]
    if (whole := _attempt(forward, shapes)) is None:
        return Axis.SINGLE
    if (found := _split(whole, axes, size)) is None:
        return Axis.MIXED
    return Axis.BATCH if same_function(found.graph, single.graph) else Axis.COUNTED


def same_function(first: Graph, second: Graph) -> bool:
    """Whether two graphs compute the same, as far as sample points of all sizes show."""
    if (first.inputs, first.outputs.size) != (second.inputs, second.outputs.size):
        return False
    points = _points(_SIZES, first.inputs)
    with np.errstate(all="ignore"):
        return bool(np.isclose(first(points), second(points), _SAME, _SAME * _SIZES, equal_nan=True).all())


def _points(sizes: Floats, width: int) -> Floats:
    """Half of them are positive, for logarithms and roots."""
    points = np.random.default_rng(0).normal(size=(len(sizes), width)) * sizes
    points[::2] = np.abs(points[::2])
    return points


def _with_open_features(
    forward: Forward, declared: Declared, inputs: int | None, lengths: Sequence[int]
) -> Lowered | None:
    """Several entries on each input's last open axis: as many as ``inputs`` says, or the one number that fits."""
    least = _count(_filled(declared))
    more, rest = divmod((inputs or 0) - least, _count(_filled(declared, 2)) - least)
    if more > 0 and not rest and (found := _attempt(forward, _filled(declared, 1 + more))):
        return found
    fits: list[Lowered] = []
    for length in sorted({*range(2, MAX_DIMENSION + 1), *lengths} - {0, 1}):
        if found := _attempt(forward, _filled(declared, length)):
            fits.append(found)
        if len(fits) > 1:
            if inputs is None:
                raise _unknown_width()
            return None
    return fits[0] if fits else None


def _filled(declared: Declared, last: int = 1) -> list[Shape]:
    """Each input's last open axis gets the length ``last``, and the other open axes 1."""
    return [
        tuple(n if n is not None else 1 if None in shape[axis + 1 :] else last for axis, n in enumerate(shape))
        for shape in declared
    ]


def _count(shapes: Sequence[Shape]) -> int:
    return sum(math.prod(shape) for shape in shapes)


def _numbered(shapes: Sequence[Shape]) -> list[Ints]:
    """Consecutive numbers, laid out in the shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [np.arange(end - math.prod(s), end).reshape(s) for s, end in zip(shapes, ends, strict=True)]


def _rows(shapes: Sequence[Shape], axes: Sequence[int | None], size: int) -> Ints:
    """``[sample, entry]``: the numbers that belong to each sample. A tensor without the axis belongs to all."""
    return np.hstack(
        [
            np.tile(numbers.ravel(), (size, 1)) if axis is None else np.moveaxis(numbers, axis, 0).reshape(size, -1)
            for numbers, axis in zip(_numbered(shapes), axes, strict=True)
        ]
    )


def is_elementwise(graph: Graph) -> bool:
    """Whether each output depends on no input but the one at its own place."""
    places = np.arange(graph.inputs)
    if graph.inputs == 1:
        return True
    first, last = _owners(graph, places[:, None])
    return bool(((first >= places) & (last <= places)).all())


def _owners(graph: Graph, reads: Ints) -> tuple[Ints, Ints]:
    """The first and last sample on which each output depends; first > last where there is none."""
    size = len(reads)
    first, last = np.full(graph.starts[-1], size), np.full(graph.starts[-1], -1)
    varying = reads[:, reads[0] != reads[1]]
    first[varying] = last[varying] = np.arange(size)[:, None]
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        for ends, pick, neutral in ((first, np.min, size), (last, np.max, -1)):
            given = ends[node.sources]
            if isinstance(node, Affine):
                given = pick(np.where(node.weight != 0, given, neutral), axis=1, initial=neutral)
            elif not isinstance(node, Unary):
                given = pick(given.reshape(-1, node.size), axis=0)
            ends[start : start + node.size] = given
    return first[graph.outputs], last[graph.outputs]


def _output_layouts(whole: Lowered, reads: Ints) -> list[Shape | None] | None:
    """Each output as (outer, samples, inner), or None if all samples share it. None if samples are mixed."""
    size, (first, last) = len(reads), _owners(whole.graph, reads)
    layouts: list[Shape | None] = []
    for numbers in _numbered(whole.output_shapes):
        low, high, shape = first[numbers], last[numbers], numbers.shape
        if (low > high).all() and size not in shape:
            layouts.append(None)
            continue
        if (low < high).any() or numbers.size % size:
            return None
        each = numbers.size // size
        outers = [math.prod(shape[:axis]) for axis, n in enumerate(shape) if n == size]
        for outer in [*outers, *(k for k in range(1, each + 1) if each % k == 0)]:
            owner = high.reshape(outer, size, -1)
            if ((owner == np.arange(size)[:, None]) | (owner < 0)).all():
                layouts.append(owner.shape)
                break
        else:
            return None
    return layouts


def _split(whole: Lowered, axes: Sequence[int | None], size: int) -> Lowered | None:
    """The graph of the first sample, if the axes are a batch."""
    reads = _rows(whole.shapes, axes, size)
    layouts = _output_layouts(whole, reads)
    if layouts is None:
        return None
    shapes = [layout or shape for layout, shape in zip(layouts, whole.output_shapes, strict=True)]
    writes = _rows(shapes, [1 if layout else None for layout in layouts], size)
    builder = Builder(reads.shape[1])
    place = np.empty(whole.graph.inputs, np.int64)
    place[reads] = np.arange(reads.shape[1])
    results = builder.inline(whole.graph, builder.inputs[place])
    sizes = _SIZES[::_SPARSER]
    points = _points(sizes, reads.shape[1])
    values = whole.graph(points[:, place])[:, writes]
    scale = np.abs(np.nan_to_num(values)).max(axis=(1, 2), keepdims=True)
    with np.errstate(invalid="ignore"):
        if (np.abs(values - values[:, :1]) > 1e-12 * (scale + sizes[:, None])).any():
            return None
    return replace(whole, graph=builder.finish(results[writes[0]]), reads=reads, writes=writes)
