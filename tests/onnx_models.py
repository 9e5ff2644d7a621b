"""Write small ONNX models, and compare our graph of one with onnxruntime."""

import gzip

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from nnsbf.models.importers.loading import load_model

INT_MAX = 2**63 - 1


def node(op, inputs, outputs, **attributes):
    domain, _, name = op.rpartition(".")
    inputs = inputs.split() if isinstance(inputs, str) else inputs
    return helper.make_node(name, inputs, outputs.split(), domain=domain, **attributes)


def build(folder, nodes, inputs, outputs="y", opset=21, functions=(), **weights):
    """Save a float32 model, and return its path."""
    arrays = {name: np.asarray(value) for name, value in weights.items()}
    graph = helper.make_graph(
        nodes,
        "model",
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape) for name, shape in inputs.items()],
        [onnx.ValueInfoProto(name=name) for name in outputs.split()],
        [numpy_helper.from_array(a.astype(np.float32) if a.dtype.kind == "f" else a, n) for n, a in arrays.items()],
    )
    opsets = [helper.make_opsetid(*entry) for entry in {"": opset, **{n.domain: 1 for n in nodes if n.domain}}.items()]
    onnx.save(helper.make_model(graph, opset_imports=opsets, functions=functions, ir_version=10), folder / "model.onnx")
    return folder / "model.onnx"


def single(folder, op, shape, inputs, opset=21, outputs=1, **attributes):
    """One node. An input is the name of a variable, a constant, or None."""
    names = [x if isinstance(x, str) else "" if x is None else f"c{i}" for i, x in enumerate(inputs)]
    weights = {name: x for name, x in zip(names, inputs, strict=True) if name.startswith("c")}
    results = " ".join(f"out{i}" for i in range(outputs))
    variables = dict.fromkeys(["x", "y"] if "y" in names else ["x"], shape)
    return build(folder, [node(op, names, results, **attributes)], variables, results, opset, **weights)


def linear_policy(path, weights):
    """``[output, input]``."""
    shape = {"obs": ["batch", np.shape(weights)[1]]}
    return build(path.parent, [node("MatMul", "obs A", "y")], shape, A=np.transpose(weights) * 1.0).replace(path)


def runtime(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path, options)


def assert_matches_runtime(path, span=(-2, 2)):
    """With all of the model's inputs taken as one sample."""
    session, rng = runtime(path), np.random.default_rng(0)
    graph = load_model(path, inputs=sum(int(np.prod(given.shape)) for given in session.get_inputs()))
    for _ in range(4):
        feed = {given.name: rng.uniform(*span, given.shape).astype(np.float32) for given in session.get_inputs()}
        expected = np.concatenate([np.ravel(y).astype(float) for y in session.run(None, feed)])
        found = graph(np.concatenate([x.ravel() for x in feed.values()]))
        np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5, strict=True)
    return graph
