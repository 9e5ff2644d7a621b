"""Each ONNX operator against onnxruntime."""

import logging
import sys

import numpy as np
import onnx
import pytest
from onnx_models import INT_MAX, assert_matches_runtime, build, node, single

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model
from nnsbf.models.importers.onnx import quantising, recurrent
from nnsbf.models.importers.onnx.interpreter import RULES

RNG = np.random.default_rng(0)
X = "x"
FLT_MAX = float(np.finfo(np.float32).max)


def w(*shape):
    return RNG.normal(size=shape)


def positive(*shape):
    return RNG.uniform(0.5, 2, shape)


def case(op, shape=(2, 3), *inputs, opset=21, span=(-2, 2), outputs=1, **attributes):
    return op, shape, inputs or (X,), opset, span, outputs, attributes


EVERYWHERE = "Relu Abs Neg Exp Erf Tanh Sigmoid Softplus Softsign Mish HardSwish Sin Cos Atan Sinh Cosh Asinh Identity"
WITH_DEFAULTS = "LeakyRelu Elu Selu Celu Gelu HardSigmoid Softmax LogSoftmax Dropout Flatten Transpose Clip"
REDUCTIONS = "Sum Mean Max Min Prod SumSquare L1 L2 LogSum LogSumExp"
IMAGE, LINE = (1, 4, 5, 6), (2, 4, 7)
CASES = [
    *(case(op) for op in f"{EVERYWHERE} {WITH_DEFAULTS} Shape Size EyeLike".split()),
    *(case(op, span=(1.1, 3)) for op in ("Sqrt", "Log", "Reciprocal", "Acosh")),
    *(case(op, span=(-0.9, 0.9)) for op in ("Tan", "Asin", "Acos", "Atanh")),
    *(case(op, (2, 3), *pair, span=(0.5, 2))
      for op in ("Add", "Sub", "Mul", "Div", "Pow", "Max", "Min", "Sum", "Mean")
      for pair in ((X, positive(3)), (positive(4, 1, 1), X), (X, X), (X, "y"))),
    *(case(op, (2, 3), X, w(3), "y") for op in ("Max", "Min", "Sum", "Mean")),
    case("Pow", (2, 3), X, np.array(3)),
    case("Pow", (2, 3), X, np.array([0.0, 1.0, 2.0])),
    *(case(op, alpha=0.3) for op in ("LeakyRelu", "Elu", "Celu")),
    case("Celu", alpha=-2.0),
    *(case(op) for op in ("ArgMax", "ArgMin", "Hardmax", "ThresholdedRelu")),
    case("OneHot", (2,), np.array([0, -1, 2]), np.array(4), X),
    case("Swish", opset=24, alpha=1.5),
    case("Selu", alpha=2.0, gamma=3.0),
    case("Gelu", approximate="tanh"),
    case("HardSigmoid", alpha=0.7, beta=0.4),
    case("Shrink", lambd=0.5, bias=0.5),
    case("PRelu", (2, 3), X, w(3)),
    case("PRelu", (2, 3), X, "y"),
    case("Clip", (2, 3), X, -0.5, 1.0),
    case("Clip", (2, 3), X, None, 1.0),
    case("Clip", (2, 3), X, -0.5),
    case("Clip", (2, 3), X, 1.0, -1.0),
    case("Clip", (2, 3), X, -np.inf, 0.3),
    case("Clip", opset=9, min=-FLT_MAX, max=0.5),
    case("Clip", opset=9, min=0.1),
    *(case(op, (2, 3, 2), opset=opset, axis=1) for op in ("Softmax", "LogSoftmax") for opset in (11, 13)),
    case("Gemm", (2, 3), X, w(3, 4)),
    case("Gemm", (3, 2), X, w(4, 3), w(2, 1), transA=1, transB=1, alpha=0.3, beta=-2.0),
    case("Gemm", (3, 2), w(4, 3), X, w(2), alpha=2.0),
    case("Gemm", (3, 3), X, "y", X, beta=0.5),
    *(case("MatMul", shape, X, w(*other))
      for shape, other in [((3,), (3, 2)), ((2, 3), (3,)), ((2, 1, 3), (4, 1, 3, 2))]),
    *(case("MatMul", shape, w(*other), X) for shape, other in [((3,), (2, 3)), ((3, 2), (3,)), ((3, 2), (2, 4, 3))]),
    case("MatMul", (2, 3, 3), X, "y"),
    case("MatMul", (3,), X, X),
    case("Einsum", (2, 3), X, w(4, 3), equation="bi,oi->bo"),
    case("Einsum", (2, 2, 3), X, w(3, 4), equation="...i,ij->...j"),
    case("Einsum", (2, 3), X, w(3, 3), "y", equation="bi,ij,bj->b"),
    case("Einsum", (3, 3), X, equation="ii->i"),
    case("Einsum", (2, 3), X, w(3, 2), equation="ki,ij"),
    case("CumSum", (2, 3), X, np.array(1)),
    case("CumSum", (3, 2), X, np.array(0), exclusive=1, reverse=1),
    *(case(f"Reduce{op}", (2, 3, 2), X, [-2], span=(0.5, 2), keepdims=0) for op in REDUCTIONS.split()),
    *(case(f"Reduce{op}", (2, 3, 2), span=(0.5, 2), opset=11, axes=[0, 2]) for op in REDUCTIONS.split()),
    case("ReduceSum"),
    case("ReduceSum", noop_with_empty_axes=1),
    *(case("BatchNormalization", LINE, X, w(4), w(4), w(4), positive(4), opset=opset, epsilon=0.1, momentum=0.9)
      for opset in (7, 9, 15)),
    case("LayerNormalization", LINE, X, w(7)),
    case("LayerNormalization", LINE, X, w(4, 7), w(4, 7), axis=1, epsilon=0.1),
    case("RMSNormalization", LINE, X, w(7), opset=23),
    case("InstanceNormalization", LINE, X, w(4), w(4)),
    case("GroupNormalization", LINE, X, w(4), w(4), num_groups=2),
    case("LpNormalization", p=2),
    case("LpNormalization", p=1, axis=0),
    case("ai.onnx.ml.Scaler", offset=[1.0, 2.0, 3.0], scale=[0.5, 2.0, -1.0]),
    case("ai.onnx.ml.LinearRegressor", coefficients=w(6).tolist(), intercepts=[1.0, 2.0], targets=2),
    case("ai.onnx.ml.ArrayFeatureExtractor", (2, 3), X, [2, 0]),
    case("Conv", LINE, X, w(6, 2, 3), w(6), group=2, strides=[2], pads=[1, 2], dilations=[2]),
    case("Conv", IMAGE, X, w(3, 4, 2, 3), strides=[2, 1], pads=[1, 0, 0, 2], dilations=[1, 2]),
    *(case("Conv", IMAGE, X, w(4, 1, 2, 3), group=4, strides=[2, 2], auto_pad=mode)
      for mode in ("SAME_UPPER", "SAME_LOWER", "VALID")),
    case("ConvTranspose", LINE, X, w(4, 3, 3), w(3), strides=[2], pads=[1, 0], output_padding=[1]),
    case("ConvTranspose", IMAGE, X, w(4, 1, 2, 2), group=2, dilations=[2, 1], pads=[0, 2, 1, 0]),
    *(case("AveragePool", IMAGE, kernel_shape=[2, 3], strides=[2, 2], pads=[1, 1, 0, 1],
           count_include_pad=n, ceil_mode=c) for n in (0, 1) for c in (0, 1)),
    case("AveragePool", LINE, kernel_shape=[2], auto_pad="SAME_UPPER"),
    case("MaxPool", IMAGE, kernel_shape=[2, 3], strides=[2, 2], pads=[1, 1, 0, 1], ceil_mode=1),
    case("MaxPool", LINE, kernel_shape=[2], dilations=[2]),
    case("GlobalAveragePool", IMAGE),
    case("GlobalMaxPool", IMAGE),
    *(case("Pad", (3, 4), X, [1, 2, 0, 1], mode=mode) for mode in ("constant", "reflect", "edge", "wrap")),
    case("Pad", (3, 4), X, [-1, 2], 1.5, [-1]),
    case("Pad", opset=9, pads=[0, 1, 1, 0], value=2.0),
    case("Cast", to=onnx.TensorProto.DOUBLE),
    case("CastLike", (2, 3), X, "y"),
    case("Flatten", LINE, axis=-1),
    case("Flatten", LINE, axis=0),
    case("Reshape", LINE, X, [0, -1, 2]),
    case("Transpose", LINE, perm=[1, 2, 0]),
    case("Squeeze", (1, 3, 1)),
    case("Squeeze", (1, 3, 1), X, [-1]),
    case("Squeeze", (1, 3, 1), opset=11, axes=[0]),
    case("Unsqueeze", (2, 3), X, [0, -1]),
    case("Unsqueeze", opset=11, axes=[1]),
    case("Slice", LINE, X, [1, -2], [INT_MAX, -INT_MAX], [1, -1], [2, -2]),
    case("Slice", LINE, X, [-100], [100], [2]),
    case("Slice", LINE, opset=9, starts=[1], ends=[-1], axes=[2]),
    case("Split", LINE, outputs=3, axis=-1, num_outputs=3),
    case("Split", LINE, X, [1, 3], outputs=2, axis=1),
    case("Split", LINE, opset=11, outputs=2, axis=1),
    case("Concat", (2, 3), X, w(2, 1), X, axis=-1),
    case("Gather", (2, 3), X, np.array([[2, 2], [-3, 1]]), axis=1),
    case("Gather", (2, 3), X, np.array(1)),
    case("GatherElements", (2, 3), X, np.array([[2, 2], [0, -1]]), axis=1),
    case("GatherND", LINE, X, np.array([[1, 2], [0, 3]])),
    case("GatherND", LINE, X, np.array([[1], [3]]), batch_dims=1),
    case("Scatter", (2, 3), X, np.array([[2], [0]]), w(2, 1), opset=9, axis=1),
    case("ScatterElements", (2, 2), w(2, 3), np.array([[2, 0], [0, 1]]), X, axis=1),
    case("ScatterND", (2, 3), w(4, 3), np.array([[3], [0]]), X),
    case("Expand", (3, 1), X, [2, 1, 2]),
    case("Tile", (2, 3), X, [2, 2]),
    case("Where", (2, 3), np.array([True, False, True]), X, w(2, 1)),
    case("Trilu", (3, 3), X, np.array(-1), upper=0),
    *(case(op, (2,), np.array([1.0, 2.0, 3.0]), np.array(2.0))
      for op in ("Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual")),
    *(case(op, (2,), np.array([True, False]), np.array([[True], [False]])) for op in ("And", "Or", "Xor")),
    *(case(op, (2,), np.array([-1.5, 0.0, 2.5])) for op in ("Floor", "Ceil", "Round", "Sign", "NonZero", "IsNaN")),
    *(case(op, (2,), [-7, 7], [2, -2]) for op in ("Div", "Mod")),
    case("Mod", (2,), [-7, 7], [2, -2], fmod=1),
    case("Not", (2,), np.array([True, False])),
    case("Cast", (2,), np.array([-1.7, 1.7]), to=onnx.TensorProto.INT64),
    case("Range", (2,), np.array(7), np.array(0), np.array(-2)),
    case("ConstantOfShape", (2,), [2, 2], value=onnx.numpy_helper.from_array(np.float32([1.5]))),
]  # fmt: skip


@pytest.mark.parametrize(
    ("op", "shape", "inputs", "opset", "span", "outputs", "attributes"), CASES, ids=[c[0] for c in CASES]
)
def test_operator(tmp_path, op, shape, inputs, opset, span, outputs, attributes):
    assert_matches_runtime(single(tmp_path, op, shape, inputs, opset, outputs, **attributes), span)


@pytest.mark.parametrize("hidden", [[], ["onnxruntime"]])
def test_no_operator_in_float64_is_taken_for_a_mismatch(tmp_path, monkeypatch, hidden):
    for module in hidden:
        monkeypatch.setitem(sys.modules, module, None)
    for op, shape, inputs, opset, span, outputs, attributes in {c[0]: c for c in CASES}.values():
        path = single(tmp_path, op, shape, inputs, opset, outputs, **attributes)
        model = onnx.load(path)
        size = int(np.prod(shape)) * len(model.graph.input)
        point = RNG.uniform(*span, size)
        expected = load_model(path, inputs=size)(point)
        for value in model.graph.input:
            value.type.tensor_type.elem_type = onnx.TensorProto.DOUBLE
        for tensor in (t for t in model.graph.initializer if t.data_type == onnx.TensorProto.FLOAT):
            tensor.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(tensor).astype(float), tensor.name))
        onnx.save(model, path)
        np.testing.assert_array_equal(load_model(path, inputs=size)(point), expected, err_msg=op)


def test_every_rule_is_tested():
    elsewhere = quantising.RULES | recurrent.RULES  # in test_onnx_as_saved.py and test_recurrent.py
    in_sequences = {name for name in RULES if "Sequence" in name}
    assert set(RULES) - {c[0] for c in CASES} == in_sequences | {"Constant", *elsewhere}


def test_sequences(tmp_path):
    nodes = [
        node("Constant", "", "one", value_int=1),
        node("SplitToSequence", "x", "columns", axis=1, keepdims=0),
        node("SequenceAt", "columns one", "second"),
        node("SequenceConstruct", "second second", "pair"),
        node("SequenceAt", "pair one", "again"),
        node("SequenceEmpty", "", "none"),
        node("SequenceInsert", "none again", "some"),
        node("SequenceInsert", "columns again one", "more"),
        node("ConcatFromSequence", "more", "y", axis=1, new_axis=1),
        node("ConcatFromSequence", "some", "z", axis=0),
    ]
    assert_matches_runtime(build(tmp_path, nodes, {"x": [1, 3]}, "y z"))


def test_a_branch_on_a_shape_is_folded(tmp_path):
    def branch(op):
        return onnx.helper.make_graph([node(op, "hidden", op)], op, [], [onnx.ValueInfoProto(name=op)])

    nodes = [
        node("Tanh", "x", "hidden"),
        node("Size", "x", "size"),
        node("Equal", "size three", "fits"),
        node("If", "fits", "y", then_branch=branch("Sin"), else_branch=branch("Floor")),
    ]
    assert_matches_runtime(build(tmp_path, nodes, {"x": [1, 3]}, three=np.array(3)))


@pytest.mark.parametrize(
    "condition", [node("Greater", "x c", "if"), node("LessOrEqual", "c x", "if"), node("Less", "x c", "if")]
)
def test_a_selection_between_branches_that_meet(tmp_path, condition):
    nodes = [condition, node("Mul", "x x", "square"), node("Where", "if square x", "y")]
    assert not assert_matches_runtime(build(tmp_path, nodes, {"x": [2, 2]}, c=[0.0, 1.0])).has_jumps
    assert assert_matches_runtime(build(tmp_path, nodes, {"x": [2, 2]}, c=[0.0, 1.001])).has_jumps
    assert_matches_runtime(build(tmp_path, [condition, node("Cast", "if", "y", to=1)], {"x": [2]}, c=0.0))


def test_gemm_of_a_higher_rank(tmp_path):
    x, weight = w(1, 2, 3), np.float32(w(6, 2))
    along_last = load_model(single(tmp_path, "Gemm", x.shape, (X, weight[:3])))
    np.testing.assert_allclose(along_last(x.ravel()), (x @ weight[:3]).ravel())
    flattened = load_model(single(tmp_path, "Gemm", x.shape, (X, weight, np.zeros(2)), 6, broadcast=1))
    np.testing.assert_allclose(flattened(x.ravel()), x.ravel() @ weight)


def test_local_functions_are_expanded(tmp_path):
    body = [node("Sigmoid", "a", "gate"), node("Mul", "a gate", "b")]
    function = onnx.helper.make_function("local", "Gate", ["a"], ["b"], body, [onnx.helper.make_opsetid("", 21)])
    path = build(
        tmp_path, [node("local.Gate", "x", "h"), node("local.Gate", "h", "y")], {"x": [1, 3]}, functions=[function]
    )
    assert [n.function for n in assert_matches_runtime(path).nodes] == ["silu", "silu"]


def test_opset_6_aligns_a_broadcast_at_its_axis(tmp_path):
    shift, x = np.array([1.0, 2.0, 4.0]), w(1, 3, 3)
    graph = load_model(single(tmp_path, "Add", x.shape, (X, shift), 6, broadcast=1, axis=1))
    np.testing.assert_allclose(graph(x.ravel()), (x + shift[:, None]).ravel())


def test_the_largest_float_is_no_bound(tmp_path):
    graph = load_model(single(tmp_path, "Clip", (1, 2), (X, 0.0, FLT_MAX)))
    assert [n.function for n in graph.nodes] == ["leaky"]


def test_constants_fold_in_float64(tmp_path):
    nodes = [node("Div", "one three", "third"), node("Mul", "x third", "y")]
    assert load_model(build(tmp_path, nodes, {"x": [1]}, one=1.0, three=3.0))([1.0]) == 1 / 3


@pytest.mark.parametrize("op", ["BatchNormalization", "Softmax"])
def test_old_opsets_are_still_compared(tmp_path, caplog, op):
    inputs = (X, w(4), w(4), w(4), positive(4)) if op == "BatchNormalization" else (X,)
    with caplog.at_level(logging.INFO, "nnsbf"):
        load_model(single(tmp_path, op, (1, 4, 2), inputs, 9))
    assert not caplog.text


@pytest.mark.parametrize(
    ("op", "inputs", "attributes", "message"),
    [
        ("Cast", (X,), {"to": onnx.TensorProto.INT8}, "Cast of a variable to int8"),
        ("NonZero", (X,), {}, "NonZero of a variable"),
        ("Dropout", (X, 0.5, np.array(True)), {}, "Dropout in training mode"),
        ("BatchNormalization", (X, *[np.ones(3)] * 4), {"training_mode": 1}, "BatchNormalization in training mode"),
        ("Reshape", (X, X), {}, "Reshape whose shape depends on the input"),
        ("ScatterND", (X, np.array([[0]]), w(1, 3)), {"reduction": "add"}, "ScatterND with a reduction"),
    ],
)
def test_uses_without_an_exact_lowering_are_refused(tmp_path, op, inputs, attributes, message):
    with pytest.raises(InputError, match=message):
        load_model(single(tmp_path, op, (1, 3), inputs, **attributes))
