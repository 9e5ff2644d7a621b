"""Refuse what the ONNX standard does not define, since a rule would read it as something that it does."""

from __future__ import annotations

from typing import Any

import onnx

from nnsbf.models.errors import InputError
from nnsbf.models.networks.samples import UnsupportedError

# The newest opsets that the rules follow. A later one may give an operator another meaning.
_NEWEST = {"": min(29, onnx.defs.onnx_opset_version()), "ai.onnx.ml": 5}
# Before these, the operators have other arguments or defaults.
_OLDEST = {"Pad": 2, "Cast": 6, "Selu": 6, "Tile": 6, "RNN": 7, "GRU": 7, "LSTM": 7}
_LAYER_NORM_FROM = 17  # onnxruntime runs it in older opsets too, with the same meaning
_CHOICES: dict[str, tuple[bytes | int, ...]] = {
    "approximate": (b"none", b"tanh"),
    "auto_pad": (b"", b"NOTSET", b"VALID", b"SAME_UPPER", b"SAME_LOWER"),
    "mode": (b"constant", b"reflect", b"edge", b"wrap"),
    "p": (1, 2),
}


def _domain(name: str) -> str:
    return "" if name == "ai.onnx" else name


def known_opsets(model: onnx.ModelProto) -> dict[str, int]:
    """The version of each domain for which there are rules."""
    opsets = {} if model.opset_import else {"": 1}  # the first files had no list
    for entry in model.opset_import:
        domain = _domain(entry.domain)
        if domain not in _NEWEST:
            continue
        if not 1 <= entry.version <= _NEWEST[domain]:
            raise InputError(
                f"the model is of {domain or 'ONNX'} opset {entry.version}, and nnsbf knows 1 to {_NEWEST[domain]}: "
                "export it with one of those, or upgrade nnsbf and onnx"
            )
        if opsets.setdefault(domain, entry.version) != entry.version:
            raise InputError(f"the model names two opsets of {domain or 'ONNX'}: export it again")
    return opsets


def check_node(node: onnx.NodeProto, opsets: dict[str, int]) -> None:
    """Raises `UnsupportedError` unless the node's opset has its operator, with these inputs and attributes."""
    domain = _domain(node.domain)
    if domain not in opsets:
        raise UnsupportedError("without an opset")
    opset = opsets[domain]
    version = max(opset, _LAYER_NORM_FROM) if node.op_type == "LayerNormalization" else opset
    if opset < _OLDEST.get(node.op_type, 1) or not onnx.defs.has(node.op_type, version, domain):
        raise UnsupportedError(f"in opset {opset}")
    schema = onnx.defs.get_schema(node.op_type, version, domain)
    if not schema.min_input <= len(node.input) <= schema.max_input:
        raise UnsupportedError(f"with {len(node.input)} inputs in opset {opset}")
    defined: dict[str, Any] = schema.attributes
    seen = set()
    for attribute in node.attribute:
        name = str(attribute.name)
        if name.startswith("__"):  # the standard leaves these to tools, and they have no meaning
            continue
        if name not in defined:
            raise UnsupportedError(f"with the attribute {name}, which it does not have in opset {opset}")
        if name in seen or attribute.type != int(defined[name].type) or attribute.ref_attr_name:
            raise UnsupportedError(f"whose attribute {name} is repeated or of the wrong type")
        seen.add(name)
        value = onnx.helper.get_attribute_value(attribute)
        if name in _CHOICES and value not in _CHOICES[name]:
            raise UnsupportedError(f"with {name} = {value.decode() if isinstance(value, bytes) else value}")
