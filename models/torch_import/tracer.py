"""Run torch code on real tensors, and repeat each ATen operator that it reaches on symbolic ones."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from ..builder import Builder, Tensor, apply
from ..errors import InputError
from ..layers import Value, check_constant_size
from ..samples import UnsupportedError, unsupported_operators
from ..selection import Comparison, compare, select
from .memory import Memory, storage_key
from .rules import MOVING, RULES, SHAPE_ONLY


def trace(
    run: Callable[[list[torch.Tensor]], list[torch.Tensor]],
    arguments: list[Tensor],
    kinds: Sequence[torch.dtype],
    counts: dict[str, int],
) -> list[Value]:
    """The symbolic results of ``run``. ``counts`` receives how often each operator was applied to a variable."""
    tracer = _Tracer(arguments[0].builder, counts)
    samples = [torch.full(x.shape, 0.5, dtype=kind) for x, kind in zip(arguments, kinds, strict=True)]
    for sample, argument in zip(samples, arguments, strict=True):
        tracer.memory.write(sample, argument)
    with _NoEscape(tracer.memory), tracer:
        outputs = run(samples)
    results = [tracer.memory.read(output) for output in outputs]
    if places := tracer.unsupported_in(results):
        raise unsupported_operators(places)
    return results


def refuse_script_escapes(module: torch.nn.Module) -> None:
    """TorchScript's tolist reads memory where neither mode sees it."""
    for part in module.modules():
        is_script = isinstance(part, torch.jit.ScriptModule) and part._c._has_method("forward")
        if is_script and part.inlined_graph.findNode("prim::tolist"):
            raise _depends_on_values("tolist")


def _depends_on_values(how: str) -> InputError:
    return InputError(
        f"the model's forward reads the values of its input in Python ({how}), so no one graph describes it: "
        "use tensor operators such as clamp, minimum and maximum, or describe a switch with `modes`"
    )


class _NoEscape(TorchFunctionMode):
    """Catches the ways out of torch that pass no ATen operator, and would turn a variable into a constant."""

    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self.memory = memory

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        leaves = name in ("numpy", "tolist", "__array__", "__dlpack__", "__float__", "apply_", "map_", "__deepcopy__")
        rebuilds = name in ("tensor", "as_tensor", "asarray", "new_tensor")
        suspects = args[:1] if leaves else [x for x in args if isinstance(x, list | tuple)] if rebuilds else []
        if any(map(self.memory.is_variable, _tensors(suspects))):
            raise _depends_on_values(name.strip("_"))
        return func(*args, **(kwargs or {}))


class _Tracer(TorchDispatchMode):
    def __init__(self, builder: Builder, counts: dict[str, int]) -> None:
        super().__init__()
        self.builder, self.memory, self.counts = builder, Memory(builder), counts
        self._unsupported: list[tuple[int, str, str]] = []
        self._comparisons: dict[int, tuple[torch.Tensor, int, Comparison]] = {}
        self._steps = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # otherwise torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func._schema.name.removeprefix("aten::")
        name = name if name.endswith("__") else name.removesuffix("_")
        named = _bind(func, args, kwargs)
        if not func.is_view and name != "_unsafe_view" and min(named.get("size") or [-1]) >= 0:
            check_constant_size(named["size"])
        self._steps += 1
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            return self._view(name, func(*args, **kwargs), args[0])
        written = _tensors([named[a.name] for a in func._schema.arguments if a.alias_info and a.alias_info.is_write])
        if not all(self.memory.knows(tensor) or not tensor.numel() for tensor in written):
            raise InputError(
                f"the model's forward changes its own tensors ({name}), so it is not a function of its input alone: "
                "export it in evaluation mode, and make any memory part of the state"
            )
        read = _tensors([value for key, value in named.items() if key != "out"])
        variables = [] if name in SHAPE_ONLY else [tensor for tensor in read if self.memory.is_variable(tensor)]
        is_random = torch.Tag.nondeterministic_seeded in func.tags and named.get("train", named.get("training", True))
        if variables or is_random:
            self.counts[name] = self.counts.get(name, 0) + 1
            return self._variable(func, name, args, kwargs, variables)
        return self._constant(func, name, args, kwargs)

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
            fresh = result.clone()
            self.memory.write(fresh, self.memory.read(result))
            return fresh
        for view in _tensors(result):
            moved = view.dtype != source.dtype or storage_key(view) != storage_key(source)
            if moved and self.memory.knows(source):
                raise unsupported_operators({f"{name} as another type": [f"step {self._steps}"]})
        return result

    def _constant(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Apply the operator as asked, and once more in float64 for the record."""
        widened = tree_map(self._widen, (args, kwargs)) if name not in SHAPE_ONLY else None
        result = func(*args, **kwargs)
        outputs = exact = _tensors(result)
        if widened and any(output.is_floating_point() for output in outputs):
            wide_args, wide_kwargs = tree_map_only(float, lambda x: _rounded(x, outputs[0].dtype), widened)
            with contextlib.suppress(RuntimeError):  # an operator without a float64 form keeps its own result
                exact = _tensors(func(*wide_args, **wide_kwargs))
        for output, value in zip(outputs, exact, strict=True):
            value = value if value.shape == output.shape else output
            self.memory.write(output, value.detach().to(torch.float64).numpy(force=True))
        return result

    def _widen(self, argument: Any) -> Any:
        if isinstance(argument, torch.dtype) and argument.is_floating_point:
            return torch.float64
        if isinstance(argument, torch.Tensor):
            return torch.from_numpy(self.memory.read(argument)) if argument.is_floating_point() else argument.clone()
        return argument

    def _variable(self, func: Any, name: str, args: Any, kwargs: Any, variables: list[torch.Tensor]) -> Any:
        named = _bind(func, args, kwargs)
        values = tree_map_only(torch.Tensor, self._operand, named)
        sources = [self.memory.read(tensor) for tensor in variables]
        indexed = any(not tensor.is_floating_point() for tensor in variables)
        numbered = self._numbered(named, values) if name in MOVING and not indexed else None
        result = func(*args, **kwargs)
        outputs, label = _tensors(result), name
        comparison = self._comparison(args[0]) if name == "where" else None
        if not outputs:
            raise _depends_on_values("an if, item() or float()")
        try:
            if comparison and not self.unsupported_in([comparison.variable, values["self"], values["other"]]):
                found = [select(comparison, values["self"], values["other"])]
            elif indexed or not outputs[0].is_floating_point() or not (name in RULES or name in MOVING):
                raise UnsupportedError("of a variable" if name in RULES or name in MOVING else "")
            else:
                found = self._moved(func, numbered) if numbered else _computed(name, values, outputs[0].dtype)
        except UnsupportedError as error:
            found, label = [], f"{name} {error}".strip()
        for output, value in zip(outputs, found, strict=False):
            self.memory.write(output, value)
        if len(found) < len(outputs):
            marker = self._marker(f"the side output of {name}" if found else label, sources)
            for output in outputs[len(found) :]:
                self.memory.write(output, Tensor(self.builder, np.full(tuple(output.shape), marker.slots.item())))
        if name in ("gt", "ge", "lt", "le") and len(variables) == 1 and not indexed:
            operands = tree_map_only(
                float, lambda x: _rounded(x, variables[0].dtype), [values["self"], values["other"]]
            )
            self._comparisons[id(result)] = (
                result,
                self._unsupported[-1][0],
                compare(operands[0], operands[1], "g" in name),
            )
        return result

    def _comparison(self, condition: torch.Tensor) -> Comparison | None:
        """What a condition compares, if it is a comparison's own result and has not changed since."""
        if id(condition) not in self._comparisons or not condition.is_contiguous():
            return None
        _, marker, comparison = self._comparisons[id(condition)]
        held, shape = (
            self.memory.read(condition),
            np.broadcast_shapes(comparison.variable.shape, comparison.level.shape),
        )
        return comparison if isinstance(held, Tensor) and held.shape == shape and (held.slots == marker).all() else None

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
            fill = _rounded(named["value"], named["self"].dtype)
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


def _computed(name: str, values: dict[str, Any], kind: torch.dtype) -> list[Value]:
    return [RULES[name](SimpleNamespace(**tree_map_only(float, lambda x: _rounded(x, kind), values)))]


def _rounded(number: float, kind: torch.dtype) -> float:
    """A Python number as a float32 model computes with it, and as its exports store it."""
    if kind == torch.float64 or abs(number) > float(np.finfo(np.float32).max):
        return number
    return float(np.float32(number))


def _bind(func: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    schema = func._schema.arguments
    return {a.name: a.default_value for a in schema} | {a.name: x for a, x in zip(schema, args, strict=False)} | kwargs


def _tensors(tree: Any) -> list[torch.Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]
