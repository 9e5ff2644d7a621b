"""Read a ``.pt2`` archive as data.

`torch.export.load` unpickles parts of the archive, evaluates its shape expressions and guards as Python, and loads
any compiled library in it. This reader takes only the JSON graph and the tensors, and calls only ATen operators.
"""

from __future__ import annotations

import io
import json
import math
import operator
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from nnsbf.models.errors import InputError
from nnsbf.models.graph.layers import check_constant_size

from .diagnosis import unsupported
from .reference import load_with_torch

Json = dict[str, Any]

_TYPES = {
    **{1: torch.uint8, 2: torch.int8, 3: torch.int16, 4: torch.int32, 5: torch.int64},
    **{6: torch.float16, 7: torch.float32, 8: torch.float64, 12: torch.bool, 13: torch.bfloat16},
}
_FORMATS = {1: torch.contiguous_format, 2: torch.channels_last, 3: torch.channels_last_3d, 4: torch.preserve_format}
_STORED = {"parameter": "parameter_name", "buffer": "buffer_name", "tensor_constant": "tensor_constant_name"}
_ON_SIZES = (
    "add",
    "sub",
    "mul",
    "floordiv",
    "truediv",
    "mod",
    "neg",
    "eq",
    "ne",
    "le",
    "ge",
    "lt",
    "gt",
    "and_",
    "or_",
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"_operator.{name}": getattr(operator, name) for name in (*_ON_SIZES, "getitem")},
    "math.trunc": math.trunc,
    "torch.sym_max": max,
    "torch.sym_min": min,
    "torch.sym_int": int,
    "torch.sym_float": float,
    "torch.sym_not": operator.not_,
    "torch.ops.higher_order.wrap_with_set_grad_enabled": lambda _, graph, *arguments: graph(*arguments),
}
_SIDE_EFFECTS = ("from_file", "save", "_print")


class Program:
    """A callable from the program's input tensors to its outputs by name."""

    def __init__(self, path: Path) -> None:
        self._content = path.read_bytes()
        self._loaded: Callable[..., list[Any]] | None = None
        try:
            with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
                program, self.tensors = _read_archive(archive)
            self._describe(program["graph_module"])
        except InputError:
            raise
        except (LookupError, ValueError, TypeError, AttributeError, RuntimeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is damaged, or not a program from torch.export.save ({error!r}): export it again"
            ) from None

    def _describe(self, module: Json) -> None:
        self._graph, self._stored = module["graph"], {}
        self.inputs: dict[str, tuple[int | None, ...]] = {}
        self.kinds: list[torch.dtype] = []
        for kind, spec in map(_only, module["signature"]["input_specs"]):
            if kind in _STORED:
                self._stored[spec["arg"]["name"]] = self.tensors[spec[_STORED[kind]]]
            elif kind == "user_input" and "as_tensor" in spec["arg"]:
                name = spec["arg"]["as_tensor"]["name"]
                meta = self._graph["tensor_values"][name]
                self.inputs[name] = tuple(size.get("as_int") for size in meta["sizes"])
                self.kinds.append(_TYPES[meta["dtype"]])
        kinds = [_only(spec)[0] for spec in module["signature"]["output_specs"]]
        if "buffer_mutation" in kinds:
            raise InputError("the program changes its own buffers: call eval() on the module before exporting it")
        returned = [index for index, kind in enumerate(kinds) if kind == "user_output"]
        layout = json.loads(module["module_call_graph"][0]["signature"]["out_spec"])[1]
        names = _leaf_names(layout, module.get("treespec_namedtuple_fields", {}))
        self._outputs = {name or "0": index for name, index in zip(names, returned, strict=True)}
        self._unsupported = _unsupported(self._graph)

    def __call__(self, *arguments: torch.Tensor) -> dict[str, Any]:
        if self._unsupported:
            raise unsupported(self._unsupported)
        results = _run(self._graph, self._stored | dict(zip(self.inputs, arguments, strict=True)))
        return {name: results[index] for name, index in self._outputs.items()}

    def run_with_torch(self, *arguments: torch.Tensor) -> dict[str, Any]:
        """The same call, without this reader. torch's loader takes seconds to import, so it waits for the first."""
        if self._unsupported:
            raise unsupported(self._unsupported)
        self._loaded = self._loaded or load_with_torch(self._content)
        return dict(zip(self._outputs, self._loaded(*arguments), strict=True))


def _read_archive(archive: zipfile.ZipFile) -> tuple[Json, dict[str, torch.Tensor]]:
    """The program, and its tensors by name. Before torch 2.9 the tensors were stored as state dicts."""
    names = archive.namelist()
    if "serialized_exported_program.json" in names:
        parts = [name for name in names if name.startswith(("serialized_state_dict", "serialized_constants"))]
        tensors = {key: value for name in parts for key, value in _plain_tensors(archive.read(name)).items()}
        return json.loads(archive.read("serialized_exported_program.json")), tensors
    root, tensors = names[0].partition("/")[0], {}
    for part in ("weights", "constants"):
        folder = f"{root}/data/{part}"
        if f"{folder}/model.pt" in names:
            tensors |= _plain_tensors(archive.read(f"{folder}/model.pt"))
            continue
        for key, entry in json.loads(archive.read(f"{folder}/model_{part}_config.json"))["config"].items():
            data = archive.read(f"{folder}/{entry['path_name']}")
            tensors[key] = _plain_tensors(data) if entry["use_pickle"] else _raw_tensor(data, entry["tensor_meta"])
    return json.loads(archive.read(f"{root}/models/model.json")), tensors


def _plain_tensors(data: bytes) -> Any:
    try:
        return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True) if data else {}
    except (pickle.UnpicklingError, EOFError):
        raise InputError(
            "the program holds pickled objects, which could run code: export a module with plain tensors only"
        ) from None


def _raw_tensor(data: bytes, meta: Json) -> torch.Tensor:
    kind = _TYPES[meta["dtype"]]
    sizes, strides = ([entry["as_int"] for entry in meta[key]] for key in ("sizes", "strides"))
    check_constant_size(sizes)
    flat = torch.frombuffer(bytearray(data), dtype=kind) if data else torch.empty(0, dtype=kind)
    return flat.as_strided(sizes, strides, meta["storage_offset"]["as_int"])


def _only(union: Json) -> tuple[str, Any]:
    ((kind, value),) = union.items()
    return kind, value


def _leaf_names(layout: Json, namedtuples: Json, prefix: str = "") -> list[str]:
    if layout["type"] is None:
        return [prefix]
    keys: Any = range(len(layout["children_spec"]))
    if layout["type"] in ("builtins.dict", "collections.OrderedDict"):
        keys = json.loads(layout["context"])
    elif layout["type"] == "collections.namedtuple" and layout["context"] in namedtuples:
        keys = namedtuples[layout["context"]]["field_names"]
    children = zip(keys, layout["children_spec"], strict=True)
    return [n for key, child in children for n in _leaf_names(child, namedtuples, f"{prefix}.{key}".lstrip("."))]


def _function(target: str) -> Callable[..., Any] | None:
    prefix, _, rest = target.partition("torch.ops.aten.")
    name, _, overload = rest.partition(".")
    if prefix or name in _SIDE_EFFECTS:
        return _FUNCTIONS.get(target)
    found = getattr(getattr(torch.ops.aten, name, None), overload, None)
    return found if isinstance(found, torch._ops.OpOverload) else None


def _unsupported(graph: Json) -> dict[str, list[str]]:
    places: dict[str, list[str]] = {}
    for index, node in enumerate(graph["nodes"]):
        if _function(node["target"]) is None:
            places.setdefault(node["target"], []).append(str(node.get("name") or f"node {index + 1}"))
        for given in node["inputs"]:
            if "as_graph" in given["arg"]:
                places |= _unsupported(given["arg"]["as_graph"]["graph"])
    return places


def _run(graph: Json, scope: dict[str, Any]) -> list[Any]:
    for node in graph["nodes"]:
        function: Any = _function(node["target"])
        given = [(entry["name"], _argument(entry["arg"], scope)) for entry in node["inputs"]]
        values = [value for _, value in given]
        result = function(*values) if node["target"] in _FUNCTIONS else function(**dict(given))
        is_list = any("as_tensors" in output for output in node["outputs"])
        several = len(node["outputs"]) > 1 or (isinstance(result, list | tuple) and not is_list)
        for output, value in zip(node["outputs"], result if several else [result], strict=False):
            _assign(output, value, scope)
    return [_argument(output, scope) for output in graph["outputs"]]


def _assign(output: Json, value: Any, scope: dict[str, Any]) -> None:
    kind, target = _only(output)
    if kind == "as_tensors":
        scope.update(zip((entry["name"] for entry in target), value, strict=True))
    elif isinstance(target, dict):
        scope[target.get("name") or target["as_name"]] = value


def _argument(argument: Json, scope: dict[str, Any]) -> Any:
    kind, value = _only(argument)
    match kind:
        case "as_tensor":
            return scope[value["name"]]
        case "as_tensors":
            return [scope[entry["name"]] for entry in value]
        case "as_name":
            return scope[value]
        case "as_sym_int" | "as_sym_bool" | "as_sym_float" | "as_optional_tensor":
            return _argument(value, scope)
        case "as_sym_ints" | "as_sym_bools" | "as_sym_floats" | "as_optional_tensors":
            return [_argument(entry, scope) for entry in value]
        case "as_int" | "as_ints" | "as_bool" | "as_bools" | "as_string" | "as_strings":
            return value
        case "as_float":
            return float(value)
        case "as_floats":
            return [float(entry) for entry in value]
        case "as_scalar_type":
            return _TYPES[value]
        case "as_memory_format":
            return _FORMATS[value]
        case "as_none" | "as_layout" | "as_device":
            return None
        case "as_graph":
            names = [_only(entry)[1] for entry in value["graph"]["inputs"]]
            keys = [name.get("name") or name["as_name"] for name in names]
            return lambda *arguments: _run(value["graph"], dict(zip(keys, arguments, strict=True)))
    raise InputError(f"the program has an argument of the kind {kind}, which is not supported: export it without")
