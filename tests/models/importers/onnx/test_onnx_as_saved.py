"""Files as tools leave them: quantised, in half precision, with odd pools, or with something that is not used."""

import sys

import numpy as np
import onnx
import pytest
from command_line import nnsbf, write_problem
from onnx_models import assert_matches_runtime, build, node, single

from nnsbf.models import InputError, load_model
from nnsbf.pipeline import load_problem
from nnsbf.pipeline.comparing import compare_networks

WEIGHT = np.random.default_rng(0).normal(size=(2, 3))
LEVELS = (40 * WEIGHT).astype(np.int8)


def test_quantise_and_dequantise(tmp_path):
    nodes = [node("QuantizeLinear", "x s z", "q"), node("DequantizeLinear", "q s z", "a")]
    nodes += [node("QuantizeLinear", "w ws wz", "wq"), node("DequantizeLinear", "wq ws wz", "b")]
    nodes.append(node("MatMul", "a b", "y"))
    weights = {"s": 0.011, "z": np.uint8(100), "w": WEIGHT, "ws": [0.1, 0.02, 0.001], "wz": np.int8([0, 3, -5])}
    assert_matches_runtime(build(tmp_path, nodes, {"x": [4, 2]}, **weights))


def test_products_of_integers(tmp_path):
    nodes = [node("DynamicQuantizeLinear", "x", "q s z"), node("MatMulInteger", "q w z wz", "n")]
    nodes += [node("Cast", "n", "f", to=1), node("Mul", "f s", "y"), node("QLinearMatMul", "q s z w ws wz t tz", "m")]
    nodes.append(node("DequantizeLinear", "m t tz", "v"))
    weights = {"w": LEVELS, "wz": np.int8(2), "ws": 0.025, "t": 0.03, "tz": np.uint8(120)}
    assert_matches_runtime(build(tmp_path, nodes, {"x": [1, 2]}, "y v", **weights))
    assert not load_model(tmp_path / "model.onnx").assumptions
    large = build(tmp_path, nodes, {"x": [1, 2]}, "y v", **weights | {"w": np.full((2, 3), 127, np.int8)})
    network = load_model(large, normalization="none")
    assert network([1.0, 1.0])[0] == pytest.approx(250)
    assert "reduce_range" in network.assumptions[0]


def test_a_scatter_into_a_part(tmp_path):
    nodes = [node("ArgMax", "x", "k", axis=1), node("ScatterElements", "d k u", "y", axis=1)]
    assert_matches_runtime(build(tmp_path, nodes, {"x": [1, 3]}, d=WEIGHT, u=[[9.0]]))


@pytest.mark.parametrize(
    ("op", "shape", "constants", "options"),
    [
        ("MaxPool", [1, 1, 4], [], {"kernel_shape": [2], "pads": [0, 1]}),
        ("MaxPool", [1, 1, 4], [], {"kernel_shape": [3], "strides": [1], "pads": [1, 1]}),
        ("Hardmax", [1, 2, 2], [], {"opset": 11}),
        ("OneHot", [1], [3.0, [0.0, 1.0]], {}),
    ],
)
def test_what_the_reference_misreads_loads_without_onnxruntime(tmp_path, monkeypatch, op, shape, constants, options):
    path = single(tmp_path, op, shape, ["x", *constants], **options)
    expected = assert_matches_runtime(path)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    x = 1.5 - np.arange(expected.inputs) % 3
    assert load_model(path, inputs=expected.inputs)(x).tolist() == expected(x).tolist()


@pytest.mark.parametrize("options", [{"dilations": [2]}, {"strides": [4]}])
def test_pools_on_which_runtimes_differ_are_named(tmp_path, options):
    path = single(tmp_path, "MaxPool", [1, 1, 4], ["x"], kernel_shape=[2], auto_pad="SAME_UPPER", **options)
    with pytest.raises(InputError, match=r"SAME padding.*explicit pads"):
        load_model(path)


def comparison(folder, model):
    dynamics = {"controller": {"model": str(model)}, "equations": ["x1 + u"]}
    sets = {"safe": {"low": [299.85], "high": [300.15]}, "initial": {"low": [300], "high": [300]}}
    return compare_networks(load_problem({"dynamics": dynamics, "noise": {"std": 0.02}, "horizon": 2, **sets}))[0]


@pytest.mark.parametrize("computes_in_half", [True, False])
def test_half_precision_that_the_runtime_skips_is_noted(tmp_path, computes_in_half):
    nodes = [node("Cast", "x", "h", to=10), node("Sub", "c h", "d"), node("Cast", "d", "y", to=1)]
    nodes = nodes if computes_in_half else [node("Cast", "c", "wide", to=1), node("Sub", "wide x", "y")]
    model = onnx.load(path := build(tmp_path, nodes, {"x": [1, 1]}))
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.float16(300), "c"))
    onnx.save(model, path)
    assert ("rounding" in comparison(tmp_path, path).doubt) == computes_in_half


def test_a_constant_network_is_noted(tmp_path):
    assert "constant on the safe set" in comparison(tmp_path, single(tmp_path, "Clip", [1, 1], ["x", -1.0, 0.0])).note
    assert not comparison(tmp_path, single(tmp_path, "Neg", [1, 1], ["x"])).note


def test_unused_statistics_are_taken_on_trust_also_from_the_cache(here):
    build(here, [node("Mul", "x c", "y")], {"x": [1, 2]}, c=0.5, obs_mean=[1.0, 2.0])
    write_problem(here / "p.yaml", dynamics={"model": "model.onnx"})
    for _ in range(2):
        assert "taken on trust that the model's unused 'obs_mean'" in " ".join(
            nnsbf("run", "p.yaml", "-o", "c.nc").stdout.split()
        )
    nnsbf("check", "c.nc", "--strict", status=1)


def test_statistics_within_the_metadata_are_taken_on_trust(here):
    build(here, [node("Mul", "x c", "y")], {"x": [1, 2]}, c=0.5)
    onnx.helper.set_model_props(model := onnx.load("model.onnx"), {"config": '{"obs_mean": [1, 2], "seed": 0}'})
    onnx.save(model, "model.onnx")
    assert "'config.obs_mean'" in load_model("model.onnx").assumptions[0]
