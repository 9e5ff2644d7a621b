"""Run a ``.pt2`` archive with torch's own loader, as a check on `exported.py`.

That loader unpickles, evaluates shapes and guards as Python, imports modules named in the call signature, and pastes
names into generated source. So it is given a copy with the graph and the raw tensors alone, whose text is all inert.
"""

from __future__ import annotations

import ast
import io
import json
import re
import zipfile
from collections.abc import Callable
from typing import Any

import torch

from nnsbf.models.networks.samples import CannotRunError

from .diagnosis import brief

_PROGRAM = "models/model.json"
_HEADERS = ("archive_format", "archive_version", ".data/version", "byteorder")
_INERT = re.compile(r"[\w.+-]*", re.ASCII)
_RAW_TENSOR = re.compile(r"(weight|tensor)_\d+", re.ASCII)
_SIZE_NAME = re.compile(r"[a-z]{1,3}\d+|true|false|oo|int_oo", re.ASCII)
_SIZE_FUNCTIONS = {
    *("Symbol", "Integer", "Rational", "Float", "Add", "Mul", "Pow", "Max", "Min", "Mod", "PythonMod", "FloorDiv"),
    *("CeilDiv", "CleanDiv", "IntTrueDiv", "FloatTrueDiv", "ToFloat", "TruncToInt", "FloorToInt", "CeilToInt"),
    *("Equality", "Unequality", "LessThan", "StrictLessThan", "GreaterThan", "StrictGreaterThan", "And", "Or", "Not"),
}
_EMPTY_TUPLE = json.dumps([1, {"type": "builtins.tuple", "context": "null", "children_spec": []}])
_REPLACED: dict[str, Any] = {
    "metadata": {},
    "guards_code": [],
    "treespec_namedtuple_fields": {},
    "torch_version": "",
    "in_spec": _EMPTY_TUPLE,
    "out_spec": _EMPTY_TUPLE,
    **{field: {"type": "cpu", "index": None} for field in ("device", "as_device")},
}
"""Fields that have no bearing on the values that the graph computes."""


def load_with_torch(content: bytes) -> Callable[..., list[Any]]:
    """From the program's input tensors to its outputs, in order. Its operators must have been vetted."""
    try:
        program = torch.export.load(_inert_copy(content))
    except CannotRunError:
        raise
    except Exception as error:  # torch's loader has no error type of its own
        raise CannotRunError(f"torch.export.load fails on it ({brief(error)})") from error
    signature, stored = program.graph_signature, {**program.state_dict, **program.constants}

    def run(*arguments: torch.Tensor) -> list[Any]:
        given = iter(arguments)
        values = [
            stored[spec.target] if spec.target else spec.arg.value if hasattr(spec.arg, "value") else next(given)
            for spec in signature.input_specs
        ]
        try:
            results = program.graph_module(*values)
        except Exception as error:  # nor have its operators
            raise CannotRunError(f"torch fails to run it ({brief(error)})") from error
        return [y for y, spec in zip(results, signature.output_specs, strict=True) if spec.kind.name == "USER_OUTPUT"]

    return run


def _inert_copy(content: bytes) -> io.BytesIO:
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(buffer, "w") as copy:
        names = archive.namelist()
        root = names[0].partition("/")[0]
        if f"{root}/{_PROGRAM}" not in names or {f"{root}/data/{p}/model.pt" for p in ("weights", "constants")} & {
            *names
        }:
            raise _would_run("the pickles of a layout from before torch 2.9")
        entries = {name: archive.read(f"{root}/{name}") for name in _HEADERS if f"{root}/{name}" in names}
        entries[_PROGRAM] = json.dumps(_inert(json.loads(archive.read(f"{root}/{_PROGRAM}")))).encode()
        entries["data/sample_inputs/model.pt"] = b""
        for part in ("weights", "constants"):
            listing = f"data/{part}/model_{part}_config.json"
            tensors = json.loads(archive.read(f"{root}/{listing}"))["config"]
            for key, entry in tensors.items():
                if entry["use_pickle"] or not _RAW_TENSOR.fullmatch(entry["path_name"]):
                    raise _would_run(f"the pickle of {key!r}")
                name = f"data/{part}/{entry['path_name']}"
                entries[name] = archive.read(f"{root}/{name}")
            entries[listing] = json.dumps({"config": {key: _inert(x) for key, x in tensors.items()}}).encode()
        for name, data in entries.items():
            copy.writestr(f"model/{name}", data)
    buffer.seek(0)
    return buffer


def _inert(value: Any, field: str = "") -> Any:
    """String arguments of operators are quoted in the generated source, so they may hold anything."""
    if isinstance(value, dict):
        is_table = field.endswith("_values")  # its keys are the names of nodes, not of fields
        return {
            _inert(key): _inert(part) if is_table else _REPLACED[key] if key in _REPLACED else _inert(part, key)
            for key, part in value.items()
        }
    if isinstance(value, list):
        return [_inert(part, field) for part in value]
    if isinstance(value, str) and field not in ("as_string", "as_strings"):
        is_inert = (
            _is_arithmetic(ast.parse(value, mode="eval").body) if field == "expr_str" else _INERT.fullmatch(value)
        )
        if not is_inert:
            raise _would_run(f"the text {value[:60]!r}")
    return value


def _is_arithmetic(node: ast.expr) -> bool:
    match node:
        case ast.Constant(value=int() | float()):
            return True
        case ast.Name(id=name):
            return bool(_SIZE_NAME.fullmatch(name))
        case ast.UnaryOp(operand=operand):
            return _is_arithmetic(operand)
        case ast.BinOp(left=left, right=right):
            return _is_arithmetic(left) and _is_arithmetic(right)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords) if name in _SIZE_FUNCTIONS:
            match arguments:
                case [ast.Constant(value=str(text))] if name in ("Symbol", "Float") and _INERT.fullmatch(text):
                    arguments = []
            return all(map(_is_arithmetic, [*arguments, *(keyword.value for keyword in keywords)]))
    return False


def _would_run(what: str) -> CannotRunError:
    return CannotRunError(f"torch's loader could run code from the file through {what}")
