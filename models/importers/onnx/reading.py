"""Read an ONNX file and its external data, within the size limit and the model's folder."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from nnsbf.models.errors import InputError
from nnsbf.models.graph.layers import check_constant_size
from nnsbf.models.limits import MAX_MODEL_BYTES

from ..model_files import check_bytes, check_model_file

FLOAT_ROUNDOFF: dict[int, float] = {
    onnx.TensorProto.DOUBLE: 2.0**-53,
    onnx.TensorProto.FLOAT: 2.0**-24,
    onnx.TensorProto.FLOAT16: 2.0**-11,
    onnx.TensorProto.BFLOAT16: 2.0**-8,
}


def read_model(path: Path) -> onnx.ModelProto:
    model = _parse(path)
    size = model.ByteSize()
    for tensor in tensors(model):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            size += _load_external(tensor, path, size)
    return model


def standard_opset(model: onnx.ModelProto) -> int:
    return next((int(entry.version) for entry in model.opset_import if entry.domain in ("", "ai.onnx")), 1)


def has_external_data(path: Path) -> bool:
    return any(tensor.data_location == onnx.TensorProto.EXTERNAL for tensor in tensors(_parse(path)))


def to_array(tensor: Any) -> np.ndarray:
    """A dense or sparse tensor's values, with every kind of float as float64."""
    check_constant_size(tensor.dims)
    if isinstance(tensor, onnx.SparseTensorProto):
        values, indices = to_array(tensor.values), to_array(tensor.indices)
        array = np.zeros(tuple(tensor.dims), values.dtype)
        array.flat[indices if indices.ndim == 1 else np.ravel_multi_index(tuple(indices.T), array.shape)] = values
        return array
    try:
        array = onnx.numpy_helper.to_array(tensor)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"the tensor {tensor.name!r} is cut short or damaged: export the model again") from None
    if tensor.data_type not in FLOAT_ROUNDOFF:
        return array
    if np.isnan(array).any():
        raise InputError(f"the weight {tensor.name!r} holds NaN: check the training, and export the model again")
    return array.astype(np.float64)


def rounded(values: Any, kind: int) -> np.ndarray:
    """The nearest floats of an ONNX type, as float64."""
    return np.asarray(values).astype(onnx.helper.tensor_dtype_to_np_dtype(kind)).astype(np.float64)


def all_nodes(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """The nodes, and those of their subgraphs."""
    for node in nodes:
        yield node
        for graph in subgraphs(node):
            yield from all_nodes(graph.node)


def subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def tensors(message: Any) -> Iterator[onnx.TensorProto]:
    """Every tensor, at any depth."""
    if isinstance(message, onnx.TensorProto):
        yield message
    elif not isinstance(message, onnx.ValueInfoProto):
        for field, value in message.ListFields():
            if field.message_type is not None:
                for part in [value] if hasattr(value, "ListFields") else value:
                    yield from tensors(part)


def _parse(path: Path) -> onnx.ModelProto:
    damaged = InputError(f"{path} is cut short, damaged or not an ONNX model: copy or export it again")
    data = path.read_bytes()
    try:
        if data.startswith(b"\x1f\x8b"):
            data = _expand(path)
        model = onnx.ModelProto.FromString(data)
    except (DecodeError, EOFError, zlib.error, gzip.BadGzipFile, UnicodeDecodeError):
        raise damaged from None
    if not model.graph.output or (model.ir_version >= 3 and not model.opset_import):
        raise damaged
    return model


def _expand(path: Path) -> bytes:
    """Measures first, so that a file that expands past the limit takes no memory."""
    with gzip.open(path) as file:
        size = file.seek(MAX_MODEL_BYTES + 1)
        check_bytes(path, size)
        file.seek(0)
        return file.read()


def _load_external(tensor: onnx.TensorProto, path: Path, loaded: int) -> int:
    """Move the tensor's bytes into the model, and count them."""
    fields = {entry.key: str(entry.value) for entry in tensor.external_data}
    location, folder = fields.get("location", ""), path.parent.resolve()
    try:
        file = (folder / location).resolve()
        offset, length = int(fields.get("offset", 0)), int(fields["length"]) if "length" in fields else None
        present = file.is_relative_to(folder) and file.is_file()
    except (ValueError, OSError, RuntimeError):
        raise InputError(f"{path} has a damaged reference to external data: export it again") from None
    if not file.is_relative_to(folder):
        raise InputError(f"{path} keeps its weights in {location!r}, outside its folder: put a copy beside the model")
    if not present:
        raise InputError(f"{path} keeps its weights in {location!r}, which is missing: copy it beside the model")
    available = check_model_file(file).stat().st_size - offset
    length = available if length is None else length
    if offset < 0 or not 0 <= length <= available:
        raise InputError(f"{file} is cut short, or belongs to another model: copy it again")
    check_bytes(path, loaded + length)
    with file.open("rb") as data:
        data.seek(offset)
        tensor.raw_data = data.read(length)
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
    return length
