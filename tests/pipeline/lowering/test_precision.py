"""``precision``, against onnxruntime in float32 and onnx.reference in float16."""

import dataclasses

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from scipy.stats import norm

from nnsbf.models import InputError
from nnsbf.models.graph.builder import Builder
from nnsbf.models.noise.laws import Error
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import CheckFailed, check_certificate

POINTS = np.random.default_rng(1).uniform(-1, 1, (3000, 2))


def network(path, dtype, activation="Tanh", outputs=1, head=(), quantised=False):
    rng, nodes, constants = np.random.default_rng(0), [], {"scale": np.array(0.02, dtype), "zero": np.array(0, np.int8)}

    def add(kind, *others, **attributes):
        nodes.append(helper.make_node(kind, [f"v{len(nodes)}", *others], [f"v{len(nodes) + 1}"], **attributes))

    for k, shape in enumerate([(2, 12), (12, 12), (12, outputs)]):
        constants |= {
            f"w{k}": rng.normal(0, 0.4, shape).astype(dtype),
            f"b{k}": rng.normal(0, 0.2, shape[1]).astype(dtype),
        }
        for kind in ("QuantizeLinear", "DequantizeLinear") * quantised:
            add(kind, "scale", "zero")
        add("Gemm", f"w{k}", f"b{k}")
        if k < 2:
            add(activation)
    for kind in head:
        add(kind, axis=1)
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    result = helper.make_tensor_value_info(
        f"v{len(nodes)}", onnx.TensorProto.INT64 if head else kind, ["n", 1 if head else outputs]
    )
    tensors = [numpy_helper.from_array(value, name) for name, value in constants.items()]
    graph = helper.make_graph(nodes, "g", [helper.make_tensor_value_info("v0", kind, ["n", 2])], [result], tensors)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9), path)
    runtime = ReferenceEvaluator(str(path)) if dtype == np.float16 else onnxruntime.InferenceSession(path)
    return lambda points: runtime.run(None, {"v0": points.astype(dtype)})[0][:, 0].astype(float)


def linear(weights, bias=0.0):
    builder = Builder(2)
    return builder.finish(builder.inputs.affine([weights], bias))


def problem(model, precision, controller=(), **changes):
    stated = {
        "dynamics": {
            "equations": ["u", "x2/2"],
            "controller": {"model": model, "precision": precision} | dict(controller),
        },
        "noise": {"std": 0.01},
        "safe": {"low": [-1, -1], "high": [1, 1]},
        "initial": {"low": [0, 0], "high": [0, 0]},
    }
    return load_problem(stated | changes)


@pytest.mark.parametrize(
    ("dtype", "activation", "quantised"),
    [
        (np.float32, "Tanh", False),
        (np.float16, "Relu", False),
        (np.float32, "Relu", True),
    ],
)
def test_the_runtime_is_within_one_error_of_the_map(here, dtype, activation, quantised):
    runtime = network(here / "net.onnx", dtype, activation, quantised=quantised)
    lowered = problem("net.onnx", np.dtype(dtype).name)
    [law] = lowered.noise.disturbances.values()
    error = np.abs(lowered.dynamics(np.pad(POINTS, ((0, 0), (0, 1))))[:, 0] - runtime(POINTS)).max()
    assert 0 < error <= law.high < 1000 * error
    assert not lowered.dynamics.modes[0].graph.has_jumps
    assert dataclasses.replace(lowered, noise=lowered.noise.scaled(3)).noise.disturbances == {"rounding of u": law}


def test_a_sum_in_its_worst_order():
    """Each small term is lost beside the first, so the error grows with their number."""
    builder, weights = Builder(2), np.float16([1, *[2.0**-11] * 200])
    model = builder.finish(builder.inputs[[0] * weights.size].affine([weights]))
    lost = weights.astype(float).sum() - np.cumsum(weights, dtype=np.float16)[-1]
    assert 0.09 < lost <= problem(model, "float16").noise.disturbances["rounding of u"].high < 1.5 * lost


def test_rounding_can_change_an_argmax(here):
    runtime = network(here / "net.onnx", np.float16, "Relu", outputs=3, head=["ArgMax"])
    lowered, points = problem("net.onnx", "float16"), np.random.default_rng(2).uniform(-1, 1, (40_000, 2))
    chosen, radii = runtime(points), np.array([law.high for law in lowered.noise.disturbances.values()])
    assert (lowered.dynamics(np.pad(points, ((0, 0), (0, 3))))[:, 0] != chosen).any()
    favouring = np.where(np.arange(3) == chosen[:, None], radii, -radii)
    assert (lowered.dynamics(np.hstack([points, favouring]))[:, 0] == chosen).all()


def test_a_proof_covers_the_error(here):
    model = linear([40, 40], 0.6)
    settings = {"noise": {"std": 0.05}, "synthesis": {"method": "tube", "target_risk": 1e-3}}
    outcome = run(lowered := problem(model, "float16", **settings), "out.nc")
    radius = lowered.noise.disturbances["rounding of u"].high
    assert outcome.risk_bound == pytest.approx(norm.sf(1, 0.6 + radius, 0.05), rel=0.01)
    check_certificate("out.nc", lowered)
    with pytest.raises(CheckFailed, match="differs in the noise"):
        check_certificate("out.nc", problem(model, "float32", **settings))


def test_an_input_without_bounds_is_guarded_and_its_error_sees_the_draw():
    sensor = {"controller": {"inputs": ["x1 + e", "x2"]}, "disturbances": {"e": {"normal": {"std": 0.1}}}}
    lowered = problem(linear([1, 2]), "float32", **sensor)
    law = lowered.noise.disturbances["rounding of u"]
    assert law == Error(-law.high, law.high, hindsight=1)
    assert np.isfinite(lowered.dynamics([[1, 1, 1, 0], [0, 0, 1e3, 0]])[:, 0]).tolist() == [True, False]


def test_refusals():
    with pytest.raises(InputError, match="in float16 has no bound, as a value may overflow"):
        problem(linear([1, 2]), "float16", {"inputs": ["1e5*x1", "x2"]})
    with pytest.raises(InputError, match=r"precision is 'int8': give one of float32, float16"):
        problem(linear([1, 2]), "int8")
    networks = [{"model": linear([1, 2]), "outputs": ["y"], "precision": "float32"}]
    with pytest.raises(InputError, match=r"networks.1.precision: the network is part of the ODE"):
        problem(None, None, dynamics={"ode": ["y", "x1"], "period": 0.1, "networks": networks})


@pytest.mark.parametrize(("member", "hindsight"), [("random", 1), ("any", 0)])
def test_each_random_member_rounds_in_its_own_way(member, hindsight):
    """The members share one error, so its adversary has to know which of them is drawn."""
    lowered = problem([linear([1, 2]), linear([-1, -2])], "float16", {"member": member})
    assert lowered.noise.disturbances["rounding of u"].hindsight == hindsight
