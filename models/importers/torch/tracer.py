"""Run torch code on real tensors, and repeat each ATen operator that it reaches on symbolic ones."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError, NnsbfError
from nnsbf.models.graph.builder import Builder, Tensor, apply
from nnsbf.models.graph.layers import Value, check_constant_size
from nnsbf.models.networks.samples import UnsupportedError

from ..selection import Comparison, compare, select
from .diagnosis import depends_on_values, draws_random_numbers, shape_depends_on_values, unsupported
from .escapes import EscapeGuard
from .lowering import as_computed, computed, only_moves, rounded
from .memory import Memory, require_dense, storage_key
from .rules import MOVING, SHAPE_ONLY, SHAPED_BY_VALUES, UNINITIALISED
from .switching import ORDERINGS

SAMPLE = 0.5  # inside the domain of logarithms, roots and the inverse sines
_FOLDING_SLACK = 16  # roundoffs by which a float64 constant may differ from torch's own, as a short sum does


@dataclass
class Observed:
    """How often each operator was applied to a variable, and the coarsest rounding that the graph leaves out.

    ``operands`` has the storage of each tensor that such an operator read on the way to a result, and
    ``read`` that of each that any operator read.
    """

    counts: dict[str, int] = field(default_factory=dict)
    roundoff: float = 0.0
    operands: set[int] = field(default_factory=set)
    read: set[int] = field(default_factory=set)


def roundoff_of(kinds: Iterable[torch.dtype]) -> float:
    return max((torch.finfo(kind).eps / 2 for kind in kinds if kind.is_floating_point), default=0.0)


def trace(
    run: Callable[[list[torch.Tensor]], list[torch.Tensor]],
    arguments: list[Tensor],
    kinds: Sequence[torch.dtype],
    observed: Observed,
    value: float = SAMPLE,
) -> list[Value]:
    """The symbolic results of ``run``, from a call on tensors that are filled with ``value``."""
    tracer = _Tracer(arguments[0].builder, observed)
    samples = [torch.tensor(value).to(kind).expand(x.shape).clone() for x, kind in zip(arguments, kinds, strict=True)]
    for sample, argument in zip(samples, arguments, strict=True):
        tracer.memory.write(sample, argument)
    try:
        with tracer.guard, tracer:
            outputs = run(samples)
    finally:
        if tracer.guard.refusal:  # whatever the model's code made of it
            raise tracer.guard.refusal from None
    results = [tracer.memory.read(output) for output in outputs]
    tracer.refuse_unsupported(results)
    observed.operands.update(tracer.operands_of(results))
    return results


class _Tracer(TorchDispatchMode):
    def __init__(self, builder: Builder, observed: Observed) -> None:
        super().__init__()
        self.builder, self.memory, self.observed = builder, Memory(builder), observed
        self.guard = EscapeGuard(self.memory)
        self._random: set[str] = set()
        self._unsupported: list[tuple[int, str, str]] = []
        self._comparisons: dict[int, tuple[torch.Tensor, Comparison]] = {}
        self._steps = 0
        self._uses: list[tuple[list[int], slice]] = []  # the storages that an operator read, and the values it made

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction(), self.guard.keeping(NnsbfError):
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func._schema.name.removeprefix("aten::")
        name = name if name.endswith("__") else name.removesuffix("_")
        named = _bind(func, args, kwargs)
        if not func.is_view and name != "_unsafe_view" and min(named.get("size") or [-1]) >= 0:
            check_constant_size(named["size"])
        self._steps += 1
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            return self._view(name, func(*args, **kwargs), args[0])
        if name == "_assert_async":  # it speaks of the model's inputs, not of the values that fill a trace
            return None
        written = _tensors([named[a.name] for a in func._schema.arguments if a.alias_info and a.alias_info.is_write])
        if not all(self.memory.knows(tensor) or not tensor.numel() for tensor in written):
            raise InputError(
                f"the model's forward changes its own tensors, or one that it shares with numpy ({name}), so no one "
                "graph describes it: export it in evaluation mode, make any memory part of the state, and clone() "
                "what it takes from numpy"
            )
        read = _tensors([value for key, value in named.items() if key != "out"])
        self.observed.read.update(storage_key(tensor) for tensor in read if tensor.layout == torch.strided)
        variables = [] if name in SHAPE_ONLY else [tensor for tensor in read if self.memory.is_variable(tensor)]
        is_training = named.get("train", named.get("training")) is not False
        is_random = torch.Tag.nondeterministic_seeded in func.tags and is_training
        if is_random:
            self._random.add(name)
        if not variables and not is_random:
            return self._constant(func, name, args, kwargs)
        self.observed.counts[name] = self.observed.counts.get(name, 0) + 1
        if any(map(self.memory.is_variable, _shaping(func, name, named))):
            # The shape reaches Python unseen, so it does not matter whether the result itself is used.
            raise self._blamed(variables, shape_depends_on_values("a boolean mask" if name == "index" else name))
        storages, first = list(map(storage_key, read)), self.builder.size
        result = self._variable(func, name, args, kwargs, variables)
        self._uses.append((storages, slice(first, self.builder.size)))
        return result

    def operands_of(self, results: list[Value]) -> set[int]:
        """The storages that were read by the operators on variables that lead to these results."""
        slots = [np.empty(0, np.int64), *(x.slots.ravel() for x in results if isinstance(x, Tensor))]
        needed = self.builder.needed(Tensor(self.builder, np.concatenate(slots)))
        return {storage for storages, made in self._uses if needed[made].any() for storage in storages}

    def refuse_unsupported(self, results: list[Value]) -> None:
        if places := self.unsupported_in(results):
            raise unsupported(places, is_random=not self._random.isdisjoint(places))

    def _blamed(self, variables: list[torch.Tensor], otherwise: InputError) -> InputError:
        """A random number is a variable too, but the input is not its cause."""
        draws = self._random.intersection(self.unsupported_in([self.memory.read(tensor) for tensor in variables]))
        return draws_random_numbers(", ".join(sorted(draws))) if draws else otherwise

    def unsupported_in(self, results: list[Value]) -> dict[str, list[str]]:
        """The unsupported operators that reach the results, and where they were applied."""
        slots, places = [x.slots.ravel() for x in results if isinstance(x, Tensor)], defaultdict(list)
        if self._unsupported and slots:
            needed = self.builder.needed(Tensor(self.builder, np.concatenate(slots)))
            for slot, name, place in self._unsupported:
                if needed[slot]:
                    places[name].append(place)
        return places

    def _view(self, name: str, result: Any, source: torch.Tensor) -> Any:
        if name == "lift_fresh" and not self.memory.knows(result):
            self.guard.tensors_from_python += 1
            if not result.untyped_storage().resizable():  # numpy's memory, which may change on that side
                return result
            fresh = result.clone()
            self.memory.write(fresh, self.memory.read(result))
            return fresh
        for view in _tensors(result):
            moved = view.dtype != source.dtype or storage_key(view) != storage_key(source)
            if moved and self.memory.knows(source):
                raise unsupported({f"{name} as another type": [f"step {self._steps}"]})
        return result

    def _constant(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Apply the operator as asked, and once more in float64 for the record."""
        widened = tree_map(self._widen, (args, kwargs)) if name not in SHAPE_ONLY | UNINITIALISED else None
        result = func(*args, **kwargs)
        outputs = exact = _tensors(result)
        if name in UNINITIALISED and result.is_floating_point():
            result.fill_(math.nan)  # so that an entry that is never written cannot pass for a number
        if widened and any(output.is_floating_point() for output in outputs):
            wide_args, wide_kwargs = tree_map_only(float, lambda x: rounded(x, outputs[0].dtype), widened)
            with contextlib.suppress(RuntimeError):  # an operator without a float64 form keeps its own result
                exact = _tensors(func(*wide_args, **wide_kwargs))
        for output, value in zip(outputs, exact, strict=True):
            self.memory.write(output, self._folded(output, value if value.shape == output.shape else output))
        return result

    def _folded(self, output: torch.Tensor, exact: torch.Tensor) -> Floats:
        """The float64 value only where it refines torch's own. After a jump or a cancellation it is another number."""
        require_dense(output)
        native, wide = (x.detach().to(torch.float64).numpy(force=True) for x in (output, exact))
        roundoff = roundoff_of([output.dtype])
        folded: Floats = np.where(np.abs(wide - native) <= _FOLDING_SLACK * roundoff * np.abs(native), wide, native)
        if not np.array_equal(folded, native, equal_nan=True):
            self.observed.roundoff = max(self.observed.roundoff, roundoff)
        return folded

    def _widen(self, argument: Any) -> Any:
        if isinstance(argument, torch.dtype) and argument.is_floating_point:
            return torch.float64
        if isinstance(argument, torch.Tensor):
            return torch.from_numpy(self.memory.read(argument)) if argument.is_floating_point() else argument.clone()
        return argument

    def _variable(self, func: Any, name: str, args: Any, kwargs: Any, variables: list[torch.Tensor]) -> Any:
        named = _bind(func, args, kwargs)
        if name in MOVING and isinstance(named.get("value"), int | float) and not named["self"].is_floating_point():
            named["value"] = int(torch.tensor(named["value"]).to(named["self"].dtype))
        values = tree_map_only(torch.Tensor, self._operand, named)
        sources = [self.memory.read(tensor) for tensor in variables]
        numbered = self._numbered(named, values) if only_moves(name, values) else None
        result = self._applied(func, args, kwargs)
        outputs, label = _tensors(result), name
        comparison = self._comparison(args[0]) if name == "where" else None
        if not outputs and result is None:  # a check that may raise, as linalg.solve makes, or a write to a list
            self.refuse_unsupported(sources)
            raise unsupported({name: [f"step {self._steps}"]})
        if not outputs:
            raise self._blamed(variables, depends_on_values("an if, item() or float()"))
        try:
            if comparison and not self.unsupported_in([comparison.variable, values["self"], values["other"]]):
                found = [select(comparison, values["self"], values["other"])]
            elif name in ORDERINGS:
                given = as_computed(named, values, torch.bool)
                comparison = compare(given.self, given.other, *ORDERINGS[name])
                self._comparisons[id(result)], found = (result, comparison), [comparison.truth]
            else:
                found = self._moved(func, numbered) if numbered else computed(name, named, values, outputs[0].dtype)
        except UnsupportedError as error:
            found, label = [], f"{name} {error}".strip()
        if found:
            # Past its threshold t, torch's softplus drops a term of relative size exp(−t) / t.
            dropped = math.exp(-named["threshold"]) / named["threshold"] if name == "softplus" else 0.0
            self.observed.roundoff = max(self.observed.roundoff, roundoff_of([outputs[0].dtype]), dropped)
        for output, value in zip(outputs, found, strict=False):
            self.memory.write(output, value)
        if len(found) < len(outputs):
            marker = self._marker(f"the side output of {name}" if found else label, sources)
            for output in outputs[len(found) :]:
                self.memory.write(output, Tensor(self.builder, np.full(tuple(output.shape), marker.slots.item())))
        return result

    def _applied(self, func: Any, args: Any, kwargs: Any) -> Any:
        """The real result, for its shape. An operator that rejects these values is given ordinary ones."""

        def ordinary(tensor: torch.Tensor) -> torch.Tensor:
            return torch.full_like(tensor, SAMPLE) if self.memory.is_variable(tensor) else tensor

        try:
            return func(*args, **kwargs)
        except (RuntimeError, IndexError):
            if func._schema.is_mutable:
                raise
            plain_args, plain_kwargs = tree_map_only(torch.Tensor, ordinary, (args, kwargs))
            return func(*plain_args, **plain_kwargs)

    def _comparison(self, condition: torch.Tensor) -> Comparison | None:
        """What a condition compares, if it is a comparison's own result and has not changed since."""
        if id(condition) not in self._comparisons or not condition.is_contiguous():
            return None
        comparison, held = self._comparisons[id(condition)][1], self.memory.read(condition)
        return comparison if isinstance(held, Tensor) and np.array_equal(held.slots, comparison.truth.slots) else None

    def _operand(self, tensor: torch.Tensor) -> Value:
        """TorchScript stores a Python number as a float64 scalar."""
        is_number = tensor.dtype == torch.float64 and not tensor.dim() and not self.memory.knows(tensor)
        return tensor.item() if is_number else self.memory.read(tensor)

    def _numbered(self, named: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
        """The arguments with value numbers in place of floats. Zero stays free for what an operator fills in."""

        def number(argument: Any, value: Any) -> Any:
            if isinstance(argument, torch.Tensor) and (argument.is_floating_point() or not argument.numel()):
                return torch.from_numpy(np.array(self.builder.tensor(value).slots + 1.0))
            return self._widen(argument)

        def data(key: str) -> Any:
            """Integer tensors among the data, unlike indices, are constants to be numbered."""
            is_data = key in ("self", "other", "tensors", "values", "value", "src", "source")
            return tree_map_only(torch.Tensor, torch.Tensor.double, named[key]) if is_data else named[key]

        numbered = {key: tree_map(number, data(key), values[key]) for key in named}
        if isinstance(named.get("value"), int | float):
            fill = rounded(named["value"], named["self"].dtype)
            numbered["value"] = float(self.builder.tensor(fill).slots) + 1.0
        return numbered

    def _moved(self, func: Any, numbered: dict[str, Any]) -> list[Value]:
        if numbered.get("accumulate") or numbered.get("reduce"):
            raise UnsupportedError("with a reduction")
        result = func(**numbered)
        found = [output.numpy(force=True).astype(np.int64) - 1 for output in _tensors(result)]
        zero = self.builder.tensor(0.0).slots
        return [Tensor(self.builder, np.where(slots < 0, zero, slots)) for slots in found]

    def _marker(self, label: str, sources: list[Tensor]) -> Tensor:
        """A stand-in for an unsupported result. It depends on the operator's sources, as the result would."""
        slots = np.concatenate([[0], *(source.slots.ravel() for source in sources)])
        marker: Tensor = apply("exp", Tensor(self.builder, slots).affine(np.ones((1, slots.size))))
        self._unsupported.append((marker.slots.item(), label, f"step {self._steps}"))
        return marker


def _shaping(func: Any, name: str, named: dict[str, Any]) -> list[torch.Tensor]:
    """The arguments whose values decide the shape of the result."""
    if name == "index":
        return [index for index in _tensors(named["indices"]) if index.dtype in (torch.bool, torch.uint8)]
    if name in SHAPED_BY_VALUES or torch.Tag.dynamic_output_shape in func.tags:
        return _tensors(named.get("mask", named))
    return []


def _bind(func: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    schema = func._schema.arguments
    return {a.name: a.default_value for a in schema} | {a.name: x for a, x in zip(schema, args, strict=False)} | kwargs


def _tensors(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
