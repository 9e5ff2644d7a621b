"""A network is compared with its original where the proof uses it, and the certificate says what came of that."""

import dataclasses
import pickle

import numpy as np
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from onnx_models import build, node

from nnsbf.bounds import Grid, compute_bounds
from nnsbf.models import (
    Box,
    Controller,
    Dynamics,
    GaussianNoise,
    InputError,
    Noise,
    Normal,
    SoundnessError,
    Specification,
    from_equations,
    from_modes,
    load_model,
)
from nnsbf.models.graph.builder import Builder, apply
from nnsbf.models.importers import loading
from nnsbf.models.importers.onnx.model import OnnxModel
from nnsbf.models.networks.network import Original
from nnsbf.models.networks.samples import CannotRunError, Runtime
from nnsbf.pipeline import Problem, load_problem, run
from nnsbf.pipeline.comparing import compare_networks
from nnsbf.synthesis import CheckFailed, DynamicProgramming, check_certificate

ROOM = {
    "dynamics": {"model": "model.onnx"},
    "safe": {"low": [17], "high": [23]},
    "initial": {"low": [20], "high": [20.5]},
    "grid": {"cells": 20},
}


def room(folder):
    """10 + x/2 + relu(x − 21)."""
    nodes = [node("Mul", "x half", "a"), node("Add", "a ten", "b"), node("Sub", "x level", "c")]
    nodes += [node("Relu", "c", "d"), node("Add", "b d", "y")]
    return build(folder, nodes, {"x": [1, 1]}, half=0.5, ten=10.0, level=21.0)


def problem(dynamics, low=17, high=23, start=20, std=0.1):
    spec = Specification(Box(low, high), Box(start, start), horizon=3)
    return Problem(dynamics, GaussianNoise(std), spec, Grid.uniform(spec.safe, 20), DynamicProgramming())


def run_by(network, function):
    """The network, as if its original computed another function."""
    runtime = Runtime("a stand-in", lambda arguments: [function(*arguments)], 2.0**-24)
    return dataclasses.replace(
        network, original=Original(dataclasses.replace(network.original.open(), runtime=runtime))
    )


@pytest.fixture
def broken_relu(monkeypatch):
    """The importers lose the positive half of a ReLU, which in `room` is far from the origin."""
    emit = Builder.emit

    def wrongly(builder, made, shape):
        result = emit(builder, made, shape)
        return result * 0.0 if getattr(made, "function", "") == "leaky" else result

    monkeypatch.setattr(Builder, "emit", wrongly)
    builder = Builder(1)
    assert builder.finish(apply("leaky", builder.inputs))([1.0]) == 0


def test_the_comparison_alone_stops_a_broken_importer(here, broken_relu):
    assert load_model(room(here))([22.0]) == 21  # the look at load misses it
    write_problem(here / "p.yaml", **ROOM)
    for _ in range(2):  # the second time, the graph is from the cache
        assert "about another system" in nnsbf("run", "p.yaml", status=1).stderr
    assert not (here / "nnsbf-out/certificate.nc").exists()


def test_a_new_safe_set_is_compared_again_and_an_old_one_is_not(here, broken_relu, monkeypatch):
    room(here)
    write_problem(here / "p.yaml", **ROOM)
    first = nnsbf_json("run", "p.yaml", "--set", "safe.high=[21]")
    assert first["networks"][0]["points"] > 1500
    nnsbf("run", "p.yaml", status=1)
    monkeypatch.delattr(loading, "_open")
    again = nnsbf_json("run", "p.yaml", "--set", "safe.high=[21]")
    assert again["networks"] == first["networks"]
    assert again["stages"]["synthesis"]["cached"]


def test_a_torch_module_is_compared_through_the_python_api(broken_relu):
    torch = pytest.importorskip("torch")

    class Room(torch.nn.Module):
        def forward(self, x):
            return 10 + 0.5 * x + torch.relu(x - 21)

    with pytest.raises(SoundnessError, match="where torch gives"):
        run(problem(Dynamics.from_graph(load_model(Room(), inputs=1))))


def test_a_controller_is_compared_at_the_inputs_that_it_gets(here, broken_relu):
    path = room(here)

    def loop(seen):
        return problem(from_equations(["0.01*u"], controller=Controller(path, inputs=[seen])), -1, 1, 0)

    assert compare_networks(loop("x"))[0].points > 1500
    with pytest.raises(SoundnessError, match="imported controller"):
        run(loop("21 + x"))


def test_a_mode_is_compared_in_its_own_box(here, broken_relu):
    network = Dynamics.from_graph(load_model(room(here)))
    assert compare_networks(problem(from_modes([(Box(17, 21), network), (Box(21, 23), ["20"])])))[0].points > 500
    with pytest.raises(SoundnessError):
        compare_networks(problem(from_modes([(Box(17, 21), ["20"]), (Box(21, 23), network)])))


def fails_above_22(x):
    if x > 22:
        raise CannotRunError("too warm")
    return 10 + x / 2 + np.maximum(x - 21, 0)


@pytest.mark.parametrize(
    ("original", "safe"),
    [
        (lambda x: 10 + x / 2 + np.maximum(x - 21, 0) + (abs(x - 20) < 0.2), (-1e6, 1e6)),  # only runs come here
        (lambda x: 10 + x / 2 + np.maximum(x - 21, 0) + 0.001 * (x > 22), (17, 23)),
        (lambda x: 10 + x / 2 + np.maximum(x - 21, 0) + 0 * np.log(22 - x), (17, 23)),
        (fails_above_22, (17, 23)),
    ],
)
def test_a_narrow_small_or_undefined_difference_is_found(here, original, safe):
    with pytest.raises(SoundnessError):
        compare_networks(problem(Dynamics.from_graph(run_by(load_model(room(here)), original)), *safe))


def test_rounding_that_is_large_beside_the_noise_is_said(here):
    nodes = [node("Mul", "x a", "p"), node("Add", "p b", "y")]
    dynamics = Dynamics.from_graph(load_model(build(here, nodes, {"x": [1, 1]}, a=0.5, b=5e5)))
    coarse = run(problem(dynamics, 1e6 - 1, 1e6 + 1, 1e6, std=0.01))
    assert "large beside the noise" in coarse.to_json()["notes"][0]
    assert "large beside the noise" in check_certificate(coarse.certificate).trusted[0]
    assert not compare_networks(problem(dynamics, 1e6 - 1e3, 1e6 + 1e3, 1e6, std=100))[0].doubt


def test_the_note_that_a_model_was_not_compared_lasts(here, monkeypatch):
    def refuse(_):
        raise CannotRunError("no such operator")

    lower, runtime = OnnxModel.lower, Runtime("a stand-in", refuse, 2.0**-24)
    monkeypatch.setattr(OnnxModel, "lower", lambda *given: dataclasses.replace(lower(*given), runtime=runtime))
    room(here)
    write_problem(here / "p.yaml", **ROOM)
    for command in (["run", "p.yaml"], ["run", "p.yaml"], ["check", "nnsbf-out"]):
        assert "not compared with its original (no such operator)" in nnsbf_json(*command)["notes"][0]
        assert "no such operator" in " ".join(nnsbf(*command).stdout.split())
    assert "no such operator" in nnsbf_json("check", "nnsbf-out", "--strict", status=1)["reason"]


def test_a_pickled_problem_keeps_its_comparison_and_needs_no_model(here):
    path = room(here)
    loaded = load_problem(write_problem(here / "p.yaml", **ROOM))
    path.unlink()
    sent = pickle.loads(pickle.dumps(loaded))
    assert compare_networks(sent) == compare_networks(loaded)
    assert not compare_networks(sent)[0].reason
    assert "another process" in compare_networks(dataclasses.replace(sent, noise=GaussianNoise(0.2)))[0].reason


@pytest.mark.parametrize("centre", [0, 1e6, 1e9])
def test_another_tools_bounds_are_sampled_alike_at_any_origin(centre):
    def about(shift):
        dynamics = from_equations([f"c + 0.5*(x - c) + {shift}"], parameters={"c": centre})
        return problem(dynamics, centre - 1, centre + 1, centre, std=0.07)

    meant, other = about(0.3), about(0)
    foreign = dataclasses.replace(compute_bounds(other.dynamics, other.grid), dynamics_hash="")
    with pytest.raises(InputError, match="another model"):
        run(meant, given=foreign)
    certificate = run(other, given=foreign).certificate
    with pytest.raises(CheckFailed, match="leaves its affine bounds"):
        check_certificate(dataclasses.replace(certificate, dynamics=meant.dynamics))


def test_check_names_a_discretisation_and_strict_refuses_trust(here):
    write_problem(here / "p.yaml", dynamics={"ode": ["-x1", "-x2"], "period": 0.5})
    nnsbf("run", "p.yaml")
    assert "discretised by rk4" in nnsbf_json("check", "nnsbf-out", "--strict")["notes"][0]
    assert "discretised" in nnsbf("check", "nnsbf-out").stdout
    nnsbf("bounds", "p.yaml")
    nnsbf("run", write_problem(here / "q.yaml", dynamics={"bounds": "bounds.nc"}))
    nnsbf("check", "nnsbf-out")
    assert "takes on trust the imported affine bounds" in nnsbf("check", "nnsbf-out", "--strict", status=1).stderr


def test_each_network_is_compared_under_its_disturbances_without_added_noise(here):
    network = load_model(room(here))
    wrong = run_by(network, lambda x: 10 + x / 2 + np.maximum(x - 21, 0) + (x > 30))

    def compared(second, inputs):
        networks = [Controller(network, ["a"]), Controller(second, ["b"], inputs)]
        dynamics = from_equations(["(a + b)/200 + 20"], networks=networks, disturbances=["e"])
        spec = Specification(Box(-np.inf, 23), Box(19, 19), horizon="forever", target=Box(22, np.inf))
        return compare_networks(Problem(dynamics, Noise(disturbances={"e": Normal(2)}), spec))

    assert [bool(c.points) and not c.doubt for c in compared(network, ["x + e"])] == [True, True]
    assert compared(wrong, ["x + 8"])[1].points  # it is wrong only in the target, where runs have ended
    with pytest.raises(SoundnessError, match="with e = "):
        compared(wrong, ["x + e"])


def test_another_action_passes_only_at_a_near_tie(tmp_path):
    nodes = [node("MatMul", "x w", "a"), node("Add", "a b", "s"), node("ArgMax", "s", "k", axis=1)]
    nodes += [node("Equal", "k one", "is"), node("Cast", "is", "y", to=1)]
    network = load_model(build(tmp_path, nodes, {"x": [1, 1]}, w=[[0.0, 1.0]], b=[17.25, 0.0], one=1))

    def compared(function):
        controller = Controller(run_by(network, function))
        return compare_networks(problem(from_equations(["x - u"], controller=controller), low=17.25))

    [comparison] = compared(lambda x: x >= 17.25)  # on the safe set's face, the graph takes the first action
    assert comparison.points
    assert not comparison.doubt
    for function in (lambda x: x > 17.4, lambda x: (x > 17.25) & (x < 22)):
        with pytest.raises(SoundnessError):
            compared(function)
