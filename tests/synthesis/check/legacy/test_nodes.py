"""Stored certificates of the kind `nodes`: true ones pass, edited ones fail, and garbage gets a verdict."""

import dataclasses
from contextlib import nullcontext

import numpy as np
import pytest
from stored import stored_certificate

from nnsbf.bounds import Execution, Grid, System, compute_bounds
from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.models import Box, Noise, Normal, Specification, Uniform, from_equations, from_modes, inequalities
from nnsbf.models.errors import NnsbfError, ResourceError
from nnsbf.synthesis import Certificate, CheckFailed, check_certificate, save_certificate
from nnsbf.synthesis.barriers.multilinear import NodeBarrier
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.certificate.file import to_stored
from nnsbf.synthesis.certificate.reading import from_stored
from nnsbf.synthesis.check.legacy.nodes import sets, tiles, verdict

replace = dataclasses.replace
ONE_THREAD = Execution(threads=1)
SAFE, START = Box([-1], [1]), Box([0.3], [0.4])


def system_of(equation, **noise):
    return System(from_equations([equation], states=["x"], disturbances=noise.get("disturbances", ())), Noise(**noise))


def disc(centre, radius):
    return Box([-1, -1], [1, 1], inequalities([f"(x - {centre})^2 + y^2 <= {radius**2}"], ["x", "y"]))


PROBLEMS = ["steps", "growing", "settled", "forever", "target", "final", "clipped", "drawn", "adversary", "discs"]


def honest(name):
    return stored_certificate(f"nodes_{name}")


def edited(name, risks=None, **changes):
    """Hashes are made from the contents, so only the barrier itself can fail."""
    certificate = honest(name)
    barrier = replace(certificate.result.barrier, **changes)
    risks = certificate.result.risk_by_horizon if risks is None else np.asarray(risks, dtype=float)
    result = BarrierResult("auto", barrier, risks, forever=barrier.spec.forever)
    return replace(certificate, spec=barrier.spec, result=result)


def refused(certificate, reason):
    with pytest.raises(CheckFailed, match=reason):
        check_certificate(certificate, execution=ONE_THREAD)


def check_unstored(certificate):
    """For contents that no file could hold."""
    system = System(certificate.dynamics, certificate.noise)
    return verdict.check(certificate.result, system, certificate.spec, "crown", ONE_THREAD)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_true_certificate_passes_from_its_file(name, tmp_path):
    save_certificate(honest(name), tmp_path / "certificate.nc")
    found = check_certificate(tmp_path / "certificate.nc", execution=ONE_THREAD)
    barrier = found.certificate.result.barrier
    assert found.certificate.risk_bound < 0.5
    assert not found.trusted
    assert barrier.settled == (name in ("settled", "forever"))
    assert any("one more step" in line for line in found.checked) == (name in ("growing", "settled", "forever"))


@pytest.mark.parametrize("name", ["clipped", "drawn", "adversary", "discs"])
def test_small_tiles_on_threads_give_the_same_verdicts(name, monkeypatch):
    certificate = honest(name)
    monkeypatch.setattr(tiles, "_TILE_CELLS", 50 if name != "drawn" else 2000)
    check_certificate(certificate, execution=Execution(threads=2))
    with pytest.raises(CheckFailed, match="expectation condition"):
        check_certificate(replace(certificate, noise=certificate.noise.scaled(1.01)), execution=Execution(threads=2))


def test_stored_bounds_serve_as_the_map_only_where_they_reach():
    grid = Grid.uniform(Box([-1], [0.999]), 16)
    shorter = compute_bounds(stored_certificate("steps_branches").dynamics, grid, execution=ONE_THREAD)
    refused(replace(honest("branches"), inclusion=shorter), "beyond the bounds")


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "forever"])
def test_one_value_that_is_a_little_low_fails(name):
    barrier, rng = honest(name).result.barrier, np.random.default_rng(0)
    for _ in range(3):
        values = barrier.values.copy()
        values[rng.choice(np.flatnonzero((values > 1e-6) & (values < 0.1)))] *= 0.9
        refused(edited(name, values=values), "condition fails")


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "forever"])
def test_lower_claims_and_more_noise_fail(name):
    certificate = honest(name)
    claims = certificate.result.risk_by_horizon
    for entry in (1, claims.size // 2, claims.size - 1):
        lower = np.where(np.arange(claims.size) == entry, claims * (1 - 1e-6), claims)
        refused(edited(name, lower), "but the barrier proves")
    refused(replace(certificate, noise=certificate.noise.scaled(1.01)), "condition fails")


def test_claims_keep_to_the_rule_of_their_goal():
    for name in ("target", "final"):
        claims = honest(name).result.risk_by_horizon
        refused(edited(name, np.append(0, claims[1:])), r"risk_by_horizon\[0\]")
        refused(edited(name, np.append(1, np.full(claims.size - 1, claims[-1]))), "risk_by_horizon")
    claims = honest("steps").result.risk_by_horizon
    refused(edited("steps", np.minimum.accumulate(np.append(1, claims[1:]))), "risk_bound")
    certificate = honest("growing")
    lower = replace(certificate.result, cell_risk=certificate.result.cell_risk * 0.999)
    with pytest.raises(CheckFailed, match="cell_risk"):
        check_unstored(replace(certificate, result=lower))


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("steps", {"safe": Box([-1], [np.nextafter(1, 0)])}, "beyond the safe set"),
        ("steps", {"obstacles": Box([-0.8], [-0.5])}, "beside unsafe states"),
        ("steps", {"obstacles": Box([0.0], [0.0])}, "beside unsafe states"),
        ("forever", {"obstacles": Box([0.1], [0.1])}, "beside unsafe states"),
        ("steps", {"initial": Box([0.3], [0.9])}, "risk_bound"),
        ("steps", {"initial": Box([0.3], [1.1])}, "proves 1.0"),
        ("steps", {"horizon": 7}, "proves 1.0"),
        ("steps", {"horizon": 5}, "more layers than steps"),
        ("steps", {"horizon": "forever"}, "proves 1.0"),
        ("growing", {"horizon": 201}, "risk_bound"),
        ("settled", {"horizon": "forever"}, "proves 1.0"),
        ("settled", {"final": SAFE}, "only safety"),
        ("forever", {"target": Box([0.9], [1])}, "only safety"),
        ("target", {"target": Box([-0.1], [0.05])}, "condition fails"),
        ("target", {"target": (), "final": Box([-0.1], [0.1])}, "condition fails"),
        ("final", {"final": Box([-0.3], [0.25])}, "condition fails in layer 1 "),
        ("discs", {"safe": disc(0, 0.8)}, "beside unsafe states"),
        ("discs", {"obstacles": disc(-0.6, 0.3)}, "beside unsafe states"),
        ("discs", {"initial": disc(0.2, 0.4)}, "risk_bound"),
    ],
)
def test_another_property_fails(name, change, reason):
    spec, claims = replace(honest(name).spec, **change), honest(name).result.risk_by_horizon
    entries = claims.size if spec.forever else spec.steps + 1
    refused(edited(name, claims.take(range(entries), mode="clip"), spec=spec), reason)


def test_another_system_fails():
    refused(replace(honest("steps"), dynamics=system_of("0.81*x + 0.1*sin(3*x)").dynamics), "condition fails")
    refused(replace(honest("steps"), noise=Noise(std=0.2, mean=1e-3)), "condition fails")
    refused(replace(honest("steps"), noise=Noise()), "2 lattices, but a step has 1")
    refused(replace(honest("forever"), noise=Noise(laws=Uniform(-0.3, 0.51))), "growth condition")
    refused(replace(honest("forever"), noise=Noise(std=1e-3)), "growth condition")
    refused(replace(honest("forever"), dynamics=system_of("0.5*x + 1e-9*log(x)").dynamics), "growth condition")
    wider = system_of("clip(0.9*x + w, -1, 1.000000001)", disturbances={"w": Normal(0.2)})
    refused(replace(honest("clipped"), dynamics=wider.dynamics), "condition fails")
    gap = from_modes([(Box([-1], [0]), ["0.5*x1"]), (Box([1e-9], [1]), ["0.5*x1"])])
    refused(replace(honest("forever"), dynamics=gap), "modes")


@pytest.mark.parametrize(("image", "holds"), [("0.5*x + 1e-3", True), ("1e-20*x - 1e-19", False)])
def test_an_image_just_past_a_face_is_unsafe(image, holds):
    spec, window = Specification(Box([0], [1]), START), np.array([[0], [8]])
    lattice = Lattice(np.zeros(1), np.ones(1), np.full(1, 8.0))
    barrier = NodeBarrier(spec, (lattice,), (window[None],), ((window, window),), np.zeros(9, np.float32))
    certificate = Certificate(spec, Noise(), BarrierResult("auto", barrier, np.zeros(2)), system_of(image).dynamics)
    with nullcontext() if holds else pytest.raises(CheckFailed, match="needs 1"):
        check_certificate(certificate, execution=ONE_THREAD)


def test_another_growth_fails():
    for name in ("growing", "settled"):
        alpha, beta = honest(name).result.barrier.growth
        refused(edited(name, growth=(alpha * 0.9, beta * 0.9)), "growth condition")
        for growth in ((2 * beta, beta), (-alpha - 1e-9, beta), (0.0, -beta)):
            refused(edited(name, growth=growth), "0 ≤ α ≤ β")
    refused(edited("growing", growth=None), "proves 1.0")
    refused(edited("growing", settled=True), "one layer")
    refused(edited("forever", growth=None), "one layer that grows")
    refused(edited("forever", growth=(0.0, 1e-300)), "proves 1.0")


def test_dropped_layers_fail():
    barrier = honest("steps").result.barrier
    size = barrier.layers[0].size
    refused(edited("steps", values=barrier.values[:-size]), "proves 1.0")
    refused(edited("steps", values=np.append(barrier.values[:size], barrier.values[:-size])), "fails in layer 2")
    for change in ({"values": barrier.values[:-1]}, {"values": barrier.values[:0]}, {"windows": barrier.windows * 2}):
        result = replace(honest("steps").result, barrier=replace(barrier, **change))
        with pytest.raises(CheckFailed, match="each node of each layer"):
            check_unstored(replace(honest("steps"), result=result))


def test_another_layout_fails():
    barrier = honest("discs").result.barrier
    [own], (states, middle, last), [regions] = barrier.windows, barrier.lattices, barrier.regions
    step = np.array([1, 0])
    refused(edited("discs", lattices=(states, replace(middle, counts=middle.counts * 2), last)), "changes the lattice")
    refused(edited("discs", lattices=(replace(states, high=states.high * 0.99),) * 3), "fails|unsafe|proves")
    refused(edited("discs", lattices=(replace(states, high=states.low),) * 3), "low below high")
    refused(edited("discs", lattices=(replace(states, counts=-states.counts),) * 3), "positive number")
    refused(edited("discs", windows=((own[0], own[1] + step[::-1], *own[2:]),)), "changes the window")
    refused(edited("discs", windows=((*own[:3], own[3] - [[0, 0], [0, 1]]),)), "window of the next")
    refused(edited("discs", windows=(own,) * 3, growth=(0.0, 1.0)), "one window for all")
    refused(edited("discs", regions=(regions + 5 * step,)), "needs 1")
    refused(edited("discs", regions=(regions, regions)), "regions for each")
    refused(edited("discs", regions=(regions[..., :1],)), "axis for each input")
    for values in (-barrier.values, barrier.values * np.nan, barrier.values + 1e30, barrier.values.astype(float)):
        refused(edited("discs", values=values), "damaged")
    first, drawn, *rest = honest("drawn").result.barrier.lattices
    refused(edited("drawn", lattices=(first, replace(drawn, low=drawn.low - step[::-1]), *rest)), "start at 0")


def test_a_huge_window_is_refused_before_it_is_made():
    [(first, middle, last)] = honest("steps").result.barrier.windows
    with pytest.raises(ResourceError, match="memory"):
        check_certificate(edited("steps", windows=((first, middle * 2**35, last),)), execution=ONE_THREAD)


@pytest.mark.parametrize("name", ["growing", "clipped", "drawn", "adversary", "discs"])
def test_garbage_gets_a_verdict_or_our_error(name):
    attributes, arrays = to_stored(honest(name))
    rng, names, refusals = np.random.default_rng(0), [key for key in arrays if key.startswith("barrier/")], 0
    for _ in range(60):
        key = rng.choice(names)
        array = arrays[key].copy()
        odd = [0, 1, -1, 3, 2**30, -(2**44), 2**62, -(2**63)] if array.dtype.kind == "i" else [0, -1, 7, 1e-44, 1e30]
        array.flat[rng.integers(array.size)] = rng.choice(odd)
        array = [array, array, array, array[None], array.ravel()[1:], array.astype(float)][rng.integers(6)]
        try:
            check_certificate(from_stored(attributes, {**arrays, key: array}), execution=Execution(1, memory_limit=1e8))
        except NnsbfError:
            refusals += 1
    assert refusals > 30


@pytest.mark.parametrize(
    ("module", "name", "spoil", "reason"),
    [
        (verdict, "bound_pieces", lambda pieces: pieces._replace(b=pieces.b + 1e-6), "leaves its affine bounds"),
        (verdict, "output_ranges", lambda ranges: ranges.clip(-0.5, 0.5), "leaves its range"),
        (sets, "sort_cells", lambda found: (found[1], found[1]), "taken to lie in"),
        (sets, "sort_cells", lambda found: (found[0], found[0]), "taken to cover"),
    ],
)
def test_samples_catch_a_wrong_first_stage(module, name, spoil, reason, monkeypatch):
    certificate, right = honest("discs"), getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: spoil(right(*arguments)))
    refused(certificate, reason)
