"""ONNX files: the reference models, batch axes, inputs and outputs, and every way a file can be wrong."""

import gzip
import logging
import subprocess
import sys
import zipfile

import numpy as np
import onnx
import pytest
from onnx_models import assert_matches_runtime, build, node, runtime, single

from nnsbf.models.errors import InputError, NnsbfError, ResourceError
from nnsbf.models.importers import model_files
from nnsbf.models.importers.loading import describe_model, is_self_contained, load_model
from nnsbf.models.importers.onnx import interpreter
from nnsbf.models.importers.onnx.model import OnnxModel
from nnsbf.models.networks.samples import CannotRunError

RNG = np.random.default_rng(0)
W = RNG.normal(size=(3, 2)).astype(np.float32).astype(float)
POINT = np.array([0.5, -1.0, 2.0])
LAYER = [node("MatMul", "x w", "h"), node("Tanh", "h", "y")]


def layer(folder, shape=("batch", 3)):
    return build(folder, LAYER, {"x": shape}, w=W)


def test_every_reference_model_agrees_with_onnxruntime(reference, caplog):
    paths = [p for p in [*reference.rglob("*.onnx"), *reference.rglob("*.onnx.gz")] if p.stem != "arch_acc"]
    assert len(paths) >= 15
    caplog.set_level(logging.INFO, "nnsbf")
    for path in paths:
        graph, session = load_model(path), runtime(path)
        (given,) = session.get_inputs()
        shape = [length if isinstance(length, int) else 7 for length in given.shape]
        for _ in range(5):
            x = RNG.normal(size=shape).astype(np.float64 if "double" in given.type else np.float32)
            rows = x.reshape(-1, graph.inputs)
            expected = np.hstack([y.reshape(len(rows), -1) for y in session.run(None, {given.name: x})])
            np.testing.assert_allclose(graph(rows), expected, atol=2e-5 * (1 + abs(expected).max()), err_msg=path.name)
    assert "not compared" not in caplog.text


def test_the_model_that_onnxruntime_rejects_agrees_with_its_weights(reference):
    path = reference / "controllers/arch_acc.onnx"
    stored = onnx.load(path).graph
    weights = {tensor.name: onnx.numpy_helper.to_array(tensor).astype(float) for tensor in stored.initializer}
    points = RNG.normal(size=(20, 5)) * 10
    x = points - weights[stored.node[0].input[1]].ravel()
    for step in stored.node[1:]:
        x = np.maximum(x, 0) if step.op_type == "Relu" else x @ weights[step.input[1]].T + weights[step.input[2]]
    np.testing.assert_allclose(load_model(path)(points), x, atol=1e-11)


@pytest.mark.parametrize("inputs", [None, 3])
@pytest.mark.parametrize(
    "shape",
    [
        (3,),
        (1, 3),
        (3, 3),
        (100, 3),
        (10**5, 3),
        ("n", 3),
        (None, 3),
        ("n", "t", 3),
        (1, 1, 1, 3),
        (5, 1, 3),
        ("n", "f"),
        ("f",),
        None,
    ],
)
def test_batch_axes(tmp_path, shape, inputs):
    np.testing.assert_allclose(load_model(layer(tmp_path, shape), inputs=inputs)(POINT), np.tanh(POINT @ W))


@pytest.mark.parametrize("batch", [1, 3, 40, "n"])
def test_a_batch_axis_that_does_not_lead(tmp_path, batch):
    graph = load_model(build(tmp_path, [node("MatMul", "w x", "y")], {"x": (3, batch)}, w=W.T))
    np.testing.assert_allclose(graph(POINT), POINT @ W)


@pytest.mark.parametrize(("batch", "target"), [("n", [-1, 1]), (4, [-1, 1]), (50, [-1]), (50, [50, 2]), (4, [1, 8])])
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_batch_folded_into_the_outputs(tmp_path, batch, target, order):
    nodes = [node("MatMul", "x w", "h"), node("Transpose", "h", "t", perm=order), node("Reshape", "t shape", "y")]
    graph = load_model(build(tmp_path, nodes, {"x": (batch, 3)}, w=W, shape=target))
    np.testing.assert_allclose(graph(POINT), POINT @ W)


@pytest.mark.parametrize("rows", [2, 20])
def test_an_axis_is_no_batch_if_its_entries_mix_or_differ_however_little(tmp_path, rows):
    mixing = [node("ReduceMean", "x axes", "m"), node("Mul", "m tiny", "t"), node("Add", "x t", "y")]
    assert load_model(build(tmp_path, mixing, {"x": (rows, 1)}, axes=[0], tiny=1e-20)).inputs == rows
    gains = np.ones((rows, 1))
    gains[-1] += 1e-7
    assert load_model(single(tmp_path, "Mul", (rows, 1), ("x", gains))).inputs == rows


def test_the_number_of_inputs_settles_what_the_file_leaves_open(tmp_path):
    assert load_model(single(tmp_path, "Tanh", (1, 4), "x")).inputs == 4
    column = single(tmp_path, "Tanh", (4, 1), "x")
    assert [load_model(column, inputs=n).inputs for n in (1, 4)] == [1, 4]
    for shape in [("n", "f"), ("f",), (1, "f")]:
        path = single(tmp_path, "Tanh", shape, "x")
        assert [load_model(path, inputs=n).inputs for n in (1, 5)] == [1, 5]
        with pytest.raises(InputError, match="does not say how many inputs"):
            load_model(path)


def test_a_batch_is_never_stretched_to_fit(tmp_path):
    assert load_model(layer(tmp_path), inputs=6).inputs == 3


def test_an_open_axis_whose_entries_mix(tmp_path, caplog):
    path = single(tmp_path, "CumSum", ("t", 2), ("x", np.array(0)))
    assert load_model(path, inputs=4)([1, 2, 3, 4]).tolist() == [1, 2, 4, 6]
    with pytest.raises(InputError, match="does not say how many inputs"):
        load_model(path)
    assert load_model(path, inputs=2).inputs == 2
    assert "mixes the entries" in caplog.text


@pytest.mark.parametrize("batch", ["n", 1, 5, 30])
def test_several_inputs_and_outputs(tmp_path, batch):
    nodes = [node("Mul", "x u", "next"), node("Neg", "u", "cost"), node("Identity", "c", "spread")]
    path = build(tmp_path, nodes, {"x": (batch, 2), "u": (batch, 1)}, "next cost spread", c=[7.0, 8.0])
    assert load_model(path)([1, 2, 3]).tolist() == [3, 6, -3, 7, 8]
    assert load_model(path, output="cost")([1, 2, 3]).tolist() == [-3]
    with pytest.raises(InputError, match="no output 'value': choose from 'next', 'cost', 'spread'"):
        load_model(path, output="value")


def test_all_unsupported_operators_are_listed_unless_they_are_dead(tmp_path, caplog):
    nodes = [
        node("Det", "x", "a", name="volume"),
        node("Relu", "a", "b"),
        node("custom.Magic", "b", "c", name="spell"),
        node("IsNaN", "c", "y"),
        node("Tanh", "x", "z"),
        node("NonZero", "x", "dead"),
    ]
    path = build(tmp_path, nodes, {"x": (1, 2)}, "y z")
    with pytest.raises(InputError, match=r"Det \(at volume\); IsNaN of a variable .*; custom.Magic \(at spell\): "):
        load_model(path)
    with caplog.at_level(logging.INFO, "nnsbf"):
        np.testing.assert_allclose(load_model(path, output="z")([1, 2]), np.tanh([1, 2]))
    assert not caplog.text
    assert "Magic" in describe_model(path)["problem"]


def test_nodes_may_be_stored_in_any_order(tmp_path):
    assert_matches_runtime(build(tmp_path, LAYER[::-1], {"x": (1, 3)}, w=W))


@pytest.fixture(params=["onnxruntime", "onnx.reference"])
def evaluator(request, monkeypatch):
    if request.param != "onnxruntime":
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    return request.param


@pytest.mark.parametrize(("kind", "roundoff"), [("float16", 2**-11), ("float", 2**-24), ("double", 2**-53)])
def test_the_runtime_and_the_names_outlast_the_import(tmp_path, evaluator, kind, roundoff):
    header = '<ir_version: 9, opset_import: ["": 17]>'
    text = f"{header} g ({kind}[1] x, {kind}[1] u) => ({kind}[1] y) {{ y = Sub(x, u) }}"
    onnx.save(onnx.parser.parse_model(text), tmp_path / "m.onnx")
    lowered = OnnxModel(tmp_path / "m.onnx").lower(None, None)
    assert (lowered.input_names, lowered.output_names) == (("x", "u"), ("y",))
    assert (lowered.runtime.name, lowered.runtime.roundoff) == (evaluator, roundoff)
    assert lowered.runtime.evaluate([np.array([5.0]), np.array([2.0])]) == [3]
    with pytest.raises(CannotRunError):
        lowered.runtime.evaluate([np.ones(2), np.ones(3)])


def test_a_wrong_lowering_is_refused(tmp_path, monkeypatch, evaluator):
    right = interpreter.RULES["Tanh"]
    monkeypatch.setitem(interpreter.RULES, "Tanh", lambda call: right(call) * 1.001)
    with pytest.raises(InputError, match=f"where {evaluator} gives"):
        load_model(layer(tmp_path))


def test_float32_cancellation_is_not_a_mismatch(tmp_path):
    nodes = [node("Add", "x big", "a"), node("MatMul", "a w", "b"), node("Sub", "b back", "c"), node("Sin", "c", "y")]
    graph = load_model(build(tmp_path, nodes, {"x": (1, 3)}, big=1e5, w=W, back=1e5 * W.sum(axis=0)))
    np.testing.assert_allclose(graph(POINT), np.sin(POINT @ W), atol=0.02)


def with_sidecar(folder, location="weights.bin"):
    folder.mkdir()
    model = onnx.load(layer(folder))
    onnx.save(model, folder / "model.onnx", save_as_external_data=True, location="weights.bin", size_threshold=0)
    model.graph.initializer[0].external_data[0].value = location
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    return folder / "model.onnx"


def test_external_data(tmp_path):
    path = with_sidecar(tmp_path / "é a")
    np.testing.assert_allclose(load_model(path)(POINT), np.tanh(POINT @ W))
    assert not is_self_contained(path)
    assert is_self_contained(layer(tmp_path))
    assert not is_self_contained("net.py:Net")
    path.with_name("weights.bin").write_bytes(b"short")
    with pytest.raises(InputError, match=r"weights\.bin is cut short"):
        load_model(path)
    path.with_name("weights.bin").unlink()
    with pytest.raises(InputError, match=r"'weights\.bin', which is missing"):
        load_model(path)


def test_external_data_stays_in_the_folder(tmp_path):
    outside = with_sidecar(tmp_path / "other").with_name("weights.bin")
    paths = [with_sidecar(tmp_path / str(i), at) for i, at in enumerate(["../other/weights.bin", str(outside), "link"])]
    paths[-1].with_name("link").symlink_to(outside)
    for path in paths:
        with pytest.raises(InputError, match="outside its folder"):
            load_model(path)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("a.onnx", lambda data: b"version https://git-lfs.github.com/spec/v1\noid sha256:00\n", "git lfs pull"),
        ("a.onnx", lambda data: b"\n<!DOCTYPE html><html>", "web page"),
        ("a.onnx", lambda data: b"", "is empty"),
        ("a.onnx", lambda data: data[:-30], "cut short"),
        ("a.onnx", lambda data: b"states: [x, y]", "not an ONNX model"),
        ("a.onnx.gz", lambda data: gzip.compress(data)[:-20], "cut short"),
        ("a.h5", lambda data: b"\x89HDF", "Keras file: convert it"),
        ("a.pt", lambda data: b"text", "not a torch file"),
        ("a.pt2", lambda data: b"PK\x03\x04", "cut short"),
    ],
)
def test_bad_files_are_named(tmp_path, name, spoil, message):
    (tmp_path / name).write_bytes(spoil(layer(tmp_path).read_bytes()))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / name)


@pytest.mark.parametrize(("entry", "message"), [("policy.pth", "Stable-Baselines3"), ("notes.txt", "unpack it")])
def test_other_archives_are_named(tmp_path, entry, message):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(entry, "")
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "a.zip")


def test_bad_arguments(tmp_path):
    for source, options, message in [
        (tmp_path / "none.onnx", {}, "does not exist"),
        (tmp_path, {}, "is not a file"),
        (layer(tmp_path), {"weights": "state.pt"}, "holds its own weights"),
    ]:
        with pytest.raises(InputError, match=message):
            load_model(source, **options)


@pytest.mark.parametrize(
    ("nodes", "weight", "message"),
    [
        (LAYER, W * np.nan, "'w' holds NaN"),
        (LAYER, W * np.inf, "infinite coefficient"),
        (LAYER, W.T, "MatMul node 'h' does not fit"),
        (LAYER[1:], W, "reads 'h', which nothing computes"),
        ([node("Neg", "y", "h"), LAYER[1]], W, "form a cycle"),
        ([node("Slice", "x w w", "y")], [0], "output is empty"),
        ([node("Constant", "", "y", value_string="a")], W, "not numeric"),
        ([node("LayerNormalization", "x w", "h y")], [1.0, 1.0, 1.0], "side output"),
    ],
)
def test_bad_graphs_are_named(tmp_path, nodes, weight, message):
    with pytest.raises(InputError, match=message):
        load_model(build(tmp_path, nodes, {"x": (1, 3)}, w=weight))


def test_inputs_must_be_floats(tmp_path):
    model = onnx.load(layer(tmp_path))
    model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.INT64
    onnx.save(model, tmp_path / "integer.onnx")
    with pytest.raises(InputError, match="'x' is not a tensor of floats"):
        load_model(tmp_path / "integer.onnx")
    with pytest.raises(InputError, match="has no input"):
        load_model(build(tmp_path, [node("Neg", "w", "y")], {}, w=W))


@pytest.mark.parametrize(
    ("op", "inputs"),
    [
        ("ConstantOfShape", ([10**6, 10**6],)),
        ("Expand", ("x", [10**12, 1, 2])),
        ("Tile", ("x", [10**6, 10**6])),
        ("Pad", ("x", [0, 0, 10**6, 10**6])),
        ("Range", (0.0, 1e12, 1.0)),
        ("Add", (np.zeros((10**5, 1)), np.zeros(10**5))),
        ("MatMul", (np.zeros((10**5, 1)), np.zeros((1, 10**5)))),
    ],
)
def test_huge_shapes_are_refused_before_allocating(tmp_path, op, inputs):
    with pytest.raises(ResourceError, match="past the limit"):
        load_model(single(tmp_path, op, (1, 2), inputs))


def test_a_huge_batch_is_refused_before_allocating(tmp_path):
    with pytest.raises(ResourceError, match="past the limit"):
        load_model(layer(tmp_path, (10**12, 3)))


def test_the_size_limit_applies_after_expansion(tmp_path, monkeypatch):
    (tmp_path / "a.onnx.gz").write_bytes(gzip.compress(layer(tmp_path).read_bytes()))
    assert load_model(tmp_path / "a.onnx.gz").inputs == 3
    (tmp_path / "a.onnx.gz").write_bytes(gzip.compress(bytes(10**5)))
    monkeypatch.setattr(model_files, "MAX_MODEL_BYTES", 10**4)
    with pytest.raises(ResourceError, match="more than the limit"):
        load_model(tmp_path / "a.onnx.gz")


def test_corrupted_bytes_give_a_graph_or_our_error(tmp_path):
    nodes = [node("Gemm", "x w", "g", alpha=2.0), node("Reshape", "g s", "h"), node("Softmax", "h", "y", axis=1)]
    path = build(tmp_path, nodes, {"x": ("n", 3)}, w=W, s=[-1, 2])
    data, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for place in range(len(data)):
        changed = data.copy()
        changed[place] ^= 1 << place % 8
        path.write_bytes(changed.tobytes())
        try:
            describe_model(path)
            load_model(path)
        except NnsbfError:
            refused += 1
    assert 0 < refused < len(data)


def test_describe(tmp_path):
    assert describe_model(layer(tmp_path)) == {
        "format": "ONNX",
        "producer": "",
        "opset": 21,
        "inputs": [{"name": "x", "shape": ["batch", 3]}],
        "outputs": [{"name": "y", "shape": None}],
        "operators": {"MatMul": 1, "Tanh": 1},
        "parameters": 6,
        "input_size": 3,
        "output_size": 2,
    }


def test_libraries_are_imported_only_when_needed(tmp_path):
    code = (
        "import sys; from nnsbf.models.importers.loading import load_model; "
        "assert not {'onnx', 'onnxruntime'} & set(sys.modules); "
        "load_model(sys.argv[1]); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, layer(tmp_path)], check=True)
