"""ONNX operators that jump against onnxruntime, also at points exactly on the jumps."""

import numpy as np
import pytest
from onnx import TensorProto
from onnx_models import build, node, runtime

from nnsbf.models.errors import InputError
from nnsbf.models.graph import choices
from nnsbf.models.importers.loading import load_model

FLOAT, INT64, BOOL = TensorProto.FLOAT, TensorProto.INT64, TensorProto.BOOL
WEIGHTS = {
    "half": 0.5,
    "minus": -0.75,
    "two": np.array(2),
    "three": np.array(3),
    "table": np.array([-1.0, 0.25, 3.0]),
    "rows": np.arange(12.0).reshape(3, 4),
    "counts": np.array([7, -5, 2]),
    "off_on": np.array([-1.0, 2.0]),
}
BEST, BEST_KEPT = node("ArgMax", "x", "a", axis=1, keepdims=0), node("ArgMax", "x", "a", axis=1)
ABOVE, BELOW = node("Greater", "x half", "p"), node("LessOrEqual", "x minus", "q")
WHOLE, SQUARE = node("Cast", "x", "n", to=INT64), node("Mul", "x x", "s")
MODELS = {
    **{op: [node(op, "x", "y")] for op in ("Floor", "Ceil", "Round", "Sign", "Hardmax", "ThresholdedRelu")},
    **{
        f"{op} {pair}": [SQUARE, node(op, pair, "y")]
        for op in ("Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal")
        for pair in ("x half", "half x", "x s")
    },
    **{op: [ABOVE, BELOW, node("Not", "q", "r"), node(op, "p r", "y")] for op in ("And", "Or", "Xor")},
    **{
        f"{op} {last}": [node(op, "x", "y", axis=-1, keepdims=last, select_last_index=last)]
        for op in ("ArgMax", "ArgMin")
        for last in (0, 1)
    },
    "shrink": [node("Shrink", "x", "y", bias=0.25)],
    "fmod": [node("Mod", "x minus", "y", fmod=1)],
    "mod": [WHOLE, node("Mod", "n counts", "y")],
    "integer division": [WHOLE, node("Sub", "n three", "m"), node("Div", "m two", "y")],
    "division after a cast": [WHOLE, node("CastLike", "n x", "m"), node("Div", "m minus", "y")],
    "integer sum": [BEST, node("Mul", "two a", "m"), node("Min", "three m", "y")],
    "to bool": [node("Cast", "x", "p", to=BOOL), node("Cast", "p", "y", to=FLOAT)],
    "lookup": [BEST, node("Gather", "table a", "y")],
    "lookup of rows": [BEST_KEPT, node("Gather", "rows a", "y")],
    "lookup from the end": [WHOLE, node("Gather", "table n", "y")],
    "lookup of integers": [BEST, node("Gather", "counts a", "m"), node("Div", "m two", "y")],
    "elements": [BEST_KEPT, SQUARE, node("GatherElements", "s a", "y", axis=1)],
    "gather nd": [BEST_KEPT, node("GatherND", "rows a", "y")],
    "scatter": [BEST_KEPT, node("Cast", "a", "u", to=FLOAT), node("ScatterElements", "x a u", "y", axis=1)],
    "one hot": [BEST, node("OneHot", "a three off_on", "y")],
    "one hot from the end": [WHOLE, node("OneHot", "n two off_on", "y", axis=1)],
    "where": [ABOVE, SQUARE, node("Where", "p s minus", "y")],
    "where, undefined": [ABOVE, node("Log", "x", "l"), node("Add", "l x", "m"), node("Where", "p m x", "y")],
    "where, combined": [ABOVE, BELOW, node("Or", "p q", "r"), node("Where", "r x half", "y")],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_equals_the_runtime(tmp_path, name):
    path = build(tmp_path, MODELS[name], {"x": ["batch", 3]}, **WEIGHTS)
    points = np.random.default_rng(0).integers(-10, 11, (200, 3)).astype(np.float32) / 4
    (expected,) = runtime(path).run(None, {"x": points})
    np.testing.assert_allclose(load_model(path)(points), expected.reshape(200, -1).astype(float), atol=1e-6)


def test_another_action_is_caught_at_import(tmp_path, monkeypatch):
    wrong = choices.CHOICES["argmax"]._replace(function=lambda given: given.argmin(axis=0))
    monkeypatch.setitem(choices.CHOICES, "argmax", wrong)
    with pytest.raises(InputError, match="cannot be trusted"):
        load_model(build(tmp_path, MODELS["lookup"], {"x": [1, 3]}, **WEIGHTS))


@pytest.mark.parametrize(
    "nodes",
    [[node("Cast", "x", "y", to=TensorProto.UINT8)], [WHOLE, node("ReduceMean", "n", "y")]],
)
def test_integers_that_overflow_or_round_are_refused(tmp_path, nodes):
    with pytest.raises(InputError, match="compute in floats"):
        load_model(build(tmp_path, nodes, {"x": [1, 3]}))
