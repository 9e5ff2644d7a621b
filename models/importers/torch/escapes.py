"""Refuse the ways in which a value of the input leaves a trace, where it would pass for a constant."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from nnsbf.models.errors import InputError

from .diagnosis import depends_on_values, shape_depends_on_values, takes_a_dictionary
from .memory import Memory

_METADATA = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride", "storage_offset"),
    *("sym_size", "sym_numel", "sym_stride", "sym_storage_offset", "dim_order", "names", "has_names"),
    *("dtype", "type", "result_type", "element_size", "itemsize", "nbytes", "device", "get_device", "layout"),
    *("requires_grad", "retains_grad", "grad_fn", "register_hook", "output_nr", "_version", "_is_view", "__hash__"),
}
"""With most names that start with ``is_``, all that may be asked of a variable, unless the answer is a tensor."""

_UNSEEN = {"apply_", "map_", "map2_", "__deepcopy__", "share_memory_"}
"""They give tensors, but read memory without an ATen operator."""

_SHARING = {"numpy", "__array__", "__dlpack__", "storage", "untyped_storage", "_typed_storage", "data_ptr"}
"""They hand out the memory itself, so that later writes show on both sides."""

_READING_SIZES = {"tensor_split", "_pack_padded_sequence", "_pad_packed_sequence"}
"""They read sizes from the memory of an integer tensor."""


class EscapeGuard(TorchFunctionMode):
    """Watches torch's Python interface, and keeps the first refusal, since the model's code may catch it."""

    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self.memory = memory
        self.refusal: Exception | None = None
        self.tensors_from_python = 0

    @contextlib.contextmanager
    def keeping(self, kind: type[Exception]) -> Iterator[None]:
        try:
            yield
        except kind as error:
            self.refusal = self.refusal or error
            raise

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self.keeping(InputError):
            return self._call(func, args, kwargs or {})

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, given = _name(func), [*args, *kwargs.values()]
        if name in _SHARING | _UNSEEN and any(map(self.memory.holds_variables, _inside(given))):
            raise depends_on_values(name.strip("_"))
        if name in _SHARING:
            self.memory.forget(args[0])
        variables = [tensor for tensor in _inside(given) if self.memory.is_variable(tensor)]
        if not variables:
            return func(*args, **kwargs)
        if name == "__getitem__" and isinstance(args[1], str):
            raise takes_a_dictionary(repr(args[1]))
        if name == "values" and len(args) == 1:  # for a tensor it has a meaning only if that is sparse
            raise takes_a_dictionary(".values")
        if name == "one_hot":
            return _one_hot(*args, **kwargs)
        if name in _READING_SIZES and not all(tensor.is_floating_point() for tensor in variables):
            raise shape_depends_on_values(name)
        before = self.tensors_from_python
        result = func(*args, **kwargs)
        if self.tensors_from_python > before and any(map(self.memory.is_variable, _listed(given))):
            raise depends_on_values(f"{name.strip('_')} of a list, where torch.stack would do")
        is_metadata = name in _METADATA or (name.startswith("is_") and name != "is_nonzero")
        if not is_metadata and not _only_tensors(result):
            raise depends_on_values("print or str" if name == "__repr__" else name.strip("_"))
        return result


def refuse_script_escapes(module: torch.nn.Module) -> None:
    """TorchScript's tolist reads memory where neither mode sees it."""
    for part in module.modules():
        is_script = isinstance(part, torch.jit.ScriptModule) and part._c._has_method("forward")
        if is_script and part.inlined_graph.findNode("prim::tolist"):
            raise depends_on_values("tolist")
        if is_script and part.inlined_graph.findNode("aten::one_hot"):
            raise InputError(
                "the model uses one_hot, which TorchScript runs where it cannot be traced: write torch.eye(n)[index], "
                "or export it with torch.export or to ONNX"
            )


def _one_hot(input: torch.Tensor, num_classes: int = -1) -> torch.Tensor:
    """torch's own reads the values, to check their range."""
    if num_classes < 0:
        raise shape_depends_on_values("one_hot without num_classes")
    return torch.eye(num_classes, dtype=torch.int64)[input]


def _name(func: Any) -> str:
    """Of a function, of a property that is read, or of an ATen operator without its overload."""
    name = getattr(func, "__name__", "")
    return str(getattr(func.__self__, "__name__", "") if name == "__get__" else name.partition(".")[0])


def _inside(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, Sequence | Mapping) and not isinstance(value, str | bytes | range):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from _inside(part)


def _listed(arguments: list[Any]) -> Iterator[torch.Tensor]:
    return _inside([argument for argument in arguments if not isinstance(argument, torch.Tensor)])


def _only_tensors(result: Any) -> bool:
    if isinstance(result, tuple | list):
        return all(map(_only_tensors, result))
    return result is None or result is NotImplemented or isinstance(result, torch.Tensor)
