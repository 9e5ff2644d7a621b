"""The checker refuses a certificate in which any one part is changed to claim more than holds."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from plans import ONE_THREAD, by_hand, certificate_of, checked, span, stated

from nnsbf.bounds import System
from nnsbf.models import Box, InputError
from nnsbf.synthesis import CheckFailed, check_certificate, load_certificate, save_certificate
from nnsbf.synthesis.barriers.plan import UNBOUNDED, Layer
from nnsbf.synthesis.barriers.values import ValueBarrier

LAWS = {"a": {"normal": {"std": 0.1}}, "b": {"normal": {"std": 0.2}}}
SETS = {"safe": span(-1, 1), "initial": span(0, 0.1), "noise": {"std": 0.1}}


@cache
def honest(name):
    if name == "steps":
        system, spec = stated(["0.7*x1*(1 + a) + b*cos(x1)"], disturbances=LAWS, horizon=3, **SETS)
        return system, spec, by_hand(system, spec, [24, 30], draw_cells=8)
    system, spec = stated(["0.8*x1"], horizon={"drift": 100, "settled": 10_000}[name], **SETS)
    return system, spec, by_hand(system, spec, [64], stationary=True)


def refused(name, reason, **changes):
    """With other fields of the barrier or its plan. Returns nothing, but fails if the checker does not."""
    system, spec, result = honest(name)
    own = {key: changes.pop(key) for key in list(changes) if hasattr(result.barrier, key)}
    barrier = dataclasses.replace(result.barrier, plan=dataclasses.replace(result.barrier.plan, **changes), **own)
    with pytest.raises(CheckFailed, match=reason):
        checked(system, spec, dataclasses.replace(result, barrier=barrier, cell_risk=None))


def with_entry(phase, place, **changes):
    phases = [list(own) for own in honest("steps")[2].barrier.plan.phases]
    phases[phase][place] = phases[phase][place]._replace(**changes)
    return tuple(map(tuple, phases))


@pytest.mark.parametrize("name", ["steps", "drift", "settled"])
def test_an_honest_certificate_passes_from_its_file(name, tmp_path):
    system, spec, result = honest(name)
    assert (result.barrier.drift is not None, result.barrier.settled) == (name != "steps", name == "settled")
    save_certificate(certificate_of(system, spec, result), tmp_path / "c.nc")
    assert check_certificate(tmp_path / "c.nc", None, ONE_THREAD).certificate.risk_bound == result.risk_bound < 0.5
    np.testing.assert_equal(load_certificate(tmp_path / "c.nc").result.barrier.to_arrays(), result.barrier.to_arrays())


@pytest.mark.parametrize(("name", "time"), [("steps", 0), ("steps", 1), ("steps", 2), ("drift", 0), ("drift", 5)])
@pytest.mark.parametrize("node", [0, 7, -2])
def test_one_lower_value(name, time, node):
    barrier = honest(name)[2].barrier
    nodes, layers = barrier.nodes(time), list(barrier.layers)
    nodes[node] *= 1 - 1e-4
    layers[time] = Layer.of(nodes)
    refused(name, "expectation condition|raises the risk", layers=tuple(layers))


def test_a_layer_of_zeros_and_a_missing_step():
    barrier = honest("steps")[2].barrier
    refused("steps", "expectation condition", layers=(Layer.of(0 * barrier.nodes(0)), *barrier.layers[1:]))
    refused("steps", "proves", layers=barrier.layers[1:], steps=barrier.plan.steps[1:])


@pytest.mark.parametrize("phase", range(2))
def test_lower_weights(phase):
    composition, stencil = honest("steps")[2].barrier.plan.phases[phase]
    first, second = composition.draws
    for draw in (second._replace(weights=0.9999 * second.weights), second._replace(outside=0.0)):
        refused("steps", "below its masses", phases=with_entry(phase, 0, draws=(first, draw)))
    for change in ({"weights": 0.9999 * stencil.weights}, {"rest": 0.0}, {"leaving": 0.9 * stencil.leaving}):
        refused("steps", "below its masses", phases=with_entry(phase, 1, **change))


def test_another_rotation():
    [rotation] = honest("steps")[2].barrier.plan.rotations
    for other in (rotation * (1 - 1e-9), rotation * [1, 0], np.eye(1)):
        refused("steps", "orthogonal", rotations=(other,))
    refused("steps", "expectation condition", rotations=(rotation @ [[0.6, -0.8], [0.8, 0.6]],))


def test_other_regions():
    tree = honest("steps")[2].barrier.plan.phases[0][0].tree
    unbounded, cut, circle, narrow = (*(tree.nodes.copy() for _ in range(3)), tree.root.copy())
    unbounded[-6, 0], cut[0, 1], circle[1, 2], narrow[1, 0] = UNBOUNDED, 0, 0, narrow[1, 0] - 1
    for change, reason in [
        ({"nodes": unbounded}, "expectation condition"),
        ({"nodes": cut}, "is empty"),
        ({"nodes": circle}, "do not form a tree"),
        ({"root": narrow}, "expectation condition"),
    ]:
        refused("steps", reason, phases=with_entry(0, 0, tree=tree._replace(**change)))


def test_another_power_or_no_convolution():
    refused("drift", "proves|expectation condition|below its masses", power=16)
    refused("steps", "operators", phases=tuple(phase[:1] for phase in honest("steps")[2].barrier.plan.phases))


@pytest.mark.parametrize("name", ["drift", "settled"])
def test_a_lower_drift(name):
    refused(name, "raises the risk", drift=0.9 * honest(name)[2].barrier.drift)
    refused(name, "raises the risk", drift=0.0)
    refused(name, "proves", drift=None)


def test_a_drift_where_none_may_be():
    refused("steps", "a drift needs", drift=0.0)
    refused("drift", "a drift needs", settled=True)


@pytest.mark.parametrize("entry", [1, -1])
@pytest.mark.parametrize("name", ["steps", "drift", "settled"])
def test_a_lower_claim(name, entry):
    system, spec, result = honest(name)
    risks = result.risk_by_horizon.copy()
    risks[entry] *= 1 - 1e-6
    with pytest.raises(CheckFailed, match="proves"):
        checked(system, spec, dataclasses.replace(result, risk_by_horizon=risks))


@pytest.mark.parametrize("name", ["steps", "drift", "settled"])
@pytest.mark.parametrize(
    "change",
    [
        {"safe": Box(-1, 0.999)},
        {"obstacles": Box(0.501, 0.502)},
        {"initial": Box(0, 0.6)},
        {"initial": Box(0.5, 0.7), "start": "uniform"},
        {"final": Box(-0.5, 0.5)},
        {"target": Box(0.5, 0.6)},
        {"horizon": 20_000},
        {"horizon": "forever"},
    ],
    ids=lambda change: "-".join(change),
)
def test_a_harder_property(name, change):
    system, spec, result = honest(name)
    harder = dataclasses.replace(spec, **change)
    with pytest.raises(CheckFailed):
        checked(system, harder, dataclasses.replace(result, barrier=dataclasses.replace(result.barrier, spec=harder)))


@pytest.mark.parametrize("name", ["drift", "settled"])
def test_another_system(name):
    system, spec, result = honest(name)
    for other in (System(system.dynamics, system.noise.scaled(1.001)), stated(["0.801*x1"], **SETS)[0]):
        with pytest.raises(CheckFailed, match=r"below its masses|expectation condition|raises the risk"):
            checked(other, spec, result)


@pytest.mark.parametrize("stream", ["whole", "real", "bits", "values"])
def test_arrays_of_the_wrong_length_are_damaged(stream):
    _, spec, result = honest("steps")
    arrays = result.barrier.to_arrays()
    for other in (arrays[stream][:-1], np.tile(arrays[stream], 2)):
        with pytest.raises(InputError, match="damaged"):
            ValueBarrier.from_arrays({**arrays, stream: other}, spec)


@pytest.mark.parametrize("value", [np.nan, np.inf, -0.5])
def test_a_value_that_is_no_root_of_a_risk(value):
    first, *others = honest("steps")[2].barrier.layers
    refused("steps", "damaged", layers=(first._replace(values=np.append(first.values[1:], value)), *others))
