"""The checker accepts what is true, refuses what is not, and says what it took on trust."""

import dataclasses
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from stored import stored_certificate
from systems import random_network, random_problem

from nnsbf.bounds import Execution, Grid, Inclusion, System, compute_bounds, compute_kernel
from nnsbf.bounds.inclusion.propagation import bound_regions, bound_with_branches
from nnsbf.bounds.partition.grids import Partition
from nnsbf.models import Box, Dynamics, GaussianNoise, Specification
from nnsbf.models.errors import InputError, NnsbfError
from nnsbf.models.examples import example_names
from nnsbf.pipeline import Problem, load_problem
from nnsbf.synthesis import (
    Cegis,
    Certificate,
    CheckFailed,
    Dual,
    DynamicProgramming,
    GradientDescent,
    SumOfSquares,
    check_certificate,
    load_certificate,
    save_certificate,
    synthesize_barrier,
)
from nnsbf.synthesis.barriers.result import safety_from_risk
from nnsbf.synthesis.certificate.file import to_stored
from nnsbf.synthesis.certificate.reading import from_stored, read_stored
from nnsbf.synthesis.check import stage_one, verdict

FIXTURES = Path(__file__).parents[2] / "fixtures"
KINDS = ["stationary", "steps", "grids", "polynomial"]
CELLS = ["stationary", "steps", "grids"]
ONE_THREAD = Execution(threads=1)


def prove(system, spec, method, grid=None, splits=1):
    """As `run` does, without its simulation. ``grid`` may be stored bounds."""
    dynamics = system.dynamics
    inclusion = compute_bounds(dynamics, grid, execution=ONE_THREAD) if isinstance(grid, Grid) else grid
    source = system if inclusion is None else System(inclusion, system.noise)
    if isinstance(method, SumOfSquares):
        result = synthesize_barrier(method, source, spec, ONE_THREAD)
    else:
        result = synthesize_barrier(method, compute_kernel(source, None, splits, ONE_THREAD), spec, ONE_THREAD)
    return Certificate(spec, system.noise, result, dynamics, inclusion, kernel_splits=splits)


def small_problem():
    system = System(random_network(1, widths=(4,), function="tanh", gain=0.1), GaussianNoise([0.1, 0.12]))
    return system, Specification(Box([-1, -1], [1, 1]), Box([-0.1, -0.1], [0.1, 0.1]), Box([0.7, 0.7], [1, 1]), 3)


@cache
def honest(kind):
    system, spec = small_problem()
    if kind == "polynomial":
        return prove(System(Dynamics.linear(0.5 * np.eye(2)), system.noise), spec, SumOfSquares(4))
    if kind == "trivial":
        return prove(system, dataclasses.replace(spec, initial=spec.safe), Dual(), Grid.uniform(spec.safe, 1))
    if kind == "grids":
        return stored_certificate("grids_network")
    method = {"stationary": Dual(), "steps": DynamicProgramming()}[kind]
    return prove(system, spec, method, Grid.uniform(spec.safe, 10))


@cache
def from_kernel():
    system, spec = small_problem()
    kernel = compute_kernel(system, Grid.uniform(spec.safe, 10))
    return Certificate(spec, None, synthesize_barrier(Dual(), kernel, spec), kernel=kernel, imported="kernel")


def stored(certificate):
    attributes, arrays = to_stored(certificate)
    return attributes, {name: array.copy() for name, array in arrays.items()}


@pytest.fixture
def check(monkeypatch):
    """Checks edited contents with their hashes made right again, so that only the mathematics can object."""

    def check(attributes, arrays, reseal=True):
        if reseal:
            with suppress(InputError):
                attributes = attributes | from_stored(attributes, arrays).hashes
        monkeypatch.setattr(verdict, "read_stored", lambda path: (attributes, arrays))
        return check_certificate("edited.nc", execution=ONE_THREAD)

    return check


METHODS = [DynamicProgramming(), Dual(), Cegis(), GradientDescent(num_iterations=20), SumOfSquares(2)]
# These have a goal or a disturbance. The examples' own tests check them.
NOT_FOR_EVERY_METHOD = {"cruise", "ferry", "hover", "planar-drone", "robot"}


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
@pytest.mark.parametrize("name", [name for name in example_names() if name not in NOT_FOR_EVERY_METHOD])
def test_accepts_every_example_and_method(name, method, tmp_path):
    problem = load_problem(name)
    spec, system = problem.spec, System(problem.dynamics, problem.noise)
    grid = Grid.uniform(spec.safe, {1: 100, 2: 10, 3: 4, 4: 3, 6: [2, 2, 1, 1, 3, 2]}[spec.dim])
    if isinstance(method, SumOfSquares):
        from nnsbf.synthesis.sos import is_polynomial

        grid = None if is_polynomial(problem.dynamics) else Grid.uniform(spec.safe, 4 if spec.dim == 2 else 1)
    certificate = prove(system, spec, method, grid)
    save_certificate(certificate, tmp_path / "c.nc")
    found = check_certificate(tmp_path / "c.nc", problem)
    assert (found.certificate.risk_bound, found.trusted) == (certificate.risk_bound, ())


def test_reports_progress():
    labels = set()
    check_certificate(honest("grids"), execution=Execution(progress=lambda label, *_: labels.add(label)))
    assert "Checking the barrier" in labels


@pytest.mark.parametrize("seed", [*range(18), 86])
def test_accepts_generated_extremes(seed):
    """Tiny and huge noise, huge offsets, slivers, split cells, and obstacles without width."""
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    centre, scale = rng.choice([0, 1, 1e6, -1e9], dim), 10.0 ** rng.integers(-2, 3)
    A = rng.normal(size=(dim, dim)) * rng.choice([0, 0.1, 0.4])
    std = scale * rng.choice([1e-12, 1e-3, 0.03, 0.1, 0.1, 3], dim)
    system = System(Dynamics.linear(A, centre - A @ centre), GaussianNoise(std))
    obstacle = Box(centre + 0.7 * scale, centre + rng.choice([0.7, 0.9]) * scale)
    spec = Specification(Box(centre - scale, centre + scale), Box(centre, centre), [obstacle][: seed % 2], 3)
    shares = [np.r_[-1, 1, 0.3, 0.3 + 1e-13, rng.uniform(-1, 1, 12 // dim)] for _ in range(dim)]
    grid = Grid(tuple(np.unique(c + scale * share) for c, share in zip(centre, shares, strict=True)))
    for method in (DynamicProgramming(), GradientDescent(num_iterations=20)):
        assert check_certificate(prove(system, spec, method, grid, 1 + seed % 4 // 2), execution=ONE_THREAD).checked


def test_accepts_uneven_regions_and_unbounded_cells():
    system, spec = random_problem(2)
    regions = Grid.uniform(spec.safe, 8).regions()
    regions[0, 1], regions[27, 1] = regions[1, 1], regions[35, 1]
    regions = np.delete(regions, [1, 35], axis=0)[::-1]
    A, b = bound_regions(system.dynamics, regions, "crown", ONE_THREAD)
    A[5], b[5] = 0, [[-np.inf], [np.inf]]
    certificate = prove(system, spec, DynamicProgramming(), Inclusion(Partition.from_regions(regions), A, b))
    assert check_certificate(certificate).trusted == ()


def test_a_tiny_risk_is_confirmed_to_its_digits(check):
    attributes, arrays = stored(stored_certificate("grids_tiny"))
    assert 1e-23 < check(attributes, arrays).certificate.risk_bound < 1e-20
    arrays["barrier/values"][100] *= 0.999
    with pytest.raises(CheckFailed, match="step 0 on cell 101,"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", [*KINDS, "trivial"])
def test_refuses_a_lowered_claim(kind, check):
    attributes, arrays = stored(honest(kind))
    assert check(attributes, arrays).certificate.result.barrier.kind == kind
    risk = attributes["risk_bound"] = attributes["risk_bound"] * (1 - 1e-12)
    with pytest.raises(CheckFailed, match="risk_by_horizon ends"):
        check(attributes, arrays)
    arrays["claim/risk_by_horizon"][-1], attributes["safety_bound"] = risk, safety_from_risk(risk)
    with pytest.raises(CheckFailed, match=r"risk_bound is .* barrier proves"):
        check(attributes, arrays)


@pytest.mark.parametrize(
    ("kind", "name", "factor"),
    [
        *((kind, "safety_bound", 1 + 1e-15) for kind in KINDS),
        *((kind, "horizon", 2) for kind in KINDS),
        *((kind, "claim/risk_by_horizon", [1, 0.999, 1, 1]) for kind in KINDS),
        *((kind, name, 0.99) for kind in ("stationary", "polynomial") for name in ("eta", "beta")),
        ("stationary", "claim/cell_beta", 0.999),
        ("stationary", "claim/cell_risk", 0.999),
    ],
)
def test_refuses_any_other_stated_number_that_is_too_good(kind, name, factor, check):
    attributes, arrays = stored(honest(kind))
    holder = arrays if "/" in name else attributes
    holder[name] = holder[name] * factor if np.any(holder[name]) else -1e-300
    with pytest.raises(CheckFailed, match=name.removeprefix("claim/")):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", CELLS)
def test_refuses_a_lowered_cell_risk_in_memory(kind):
    result = honest(kind).result
    lowered = dataclasses.replace(result, cell_risk=result.cell_risk.astype(float) * 0.999)
    with pytest.raises(CheckFailed, match=r"cell_risk\[0\] is"):
        check_certificate(dataclasses.replace(honest(kind), result=lowered))


@pytest.mark.parametrize("kind", ["steps", "grids"])
@pytest.mark.parametrize("cell", [0, 44, 144, 299 - 22])
def test_refuses_a_lowered_barrier_value(kind, cell, check):
    attributes, arrays = stored(honest(kind))
    arrays["barrier/values"].flat[cell] *= 0.9995 if kind == "grids" else 0.99
    with pytest.raises(CheckFailed, match=f"fails at step {cell // 100} on cell {cell % 100 + 1},"):
        check(attributes, arrays)


def test_a_near_miss_is_bounded_again_and_not_forgiven(monkeypatch, check):
    monkeypatch.setattr("nnsbf.synthesis.check.legacy.grids.verdict._NEAR_MISS", 10.0)
    attributes, arrays = stored(honest("grids"))
    arrays["barrier/values"].flat[144] *= 0.9995
    check(attributes, arrays)
    arrays["barrier/values"].flat[144] *= 0.5
    with pytest.raises(CheckFailed, match="fails at step 1 on cell 45,"):
        check(attributes, arrays)


def test_refuses_nodes_whose_distance_overflows(check):
    attributes, arrays = stored(honest("grids"))
    count = arrays["barrier/nodes/shapes"][0, 0] + 1
    arrays["barrier/nodes/edges"][:count] = np.r_[-1e308, np.linspace(1e308, 1.5e308, count - 1)]
    arrays["barrier/substeps"][: count - 1] = 0
    with pytest.raises(CheckFailed, match="nodes must be from"):
        check(attributes, arrays)


@pytest.mark.parametrize("certificate", [lambda: honest("stationary"), from_kernel])
def test_refuses_a_lowered_stationary_value(certificate, check):
    attributes, arrays = stored(certificate())
    values = arrays["barrier/values"]
    cell = np.argmax(arrays["claim/cell_beta"] * (values > 0))
    values[cell] *= 0.999
    with pytest.raises(CheckFailed, match=f"fails on cell {cell + 1},"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize(("entry", "value"), [(99, 0.999), (0, -1e-30), (0, 1.5), (0, np.nan)])
def test_refuses_a_value_out_of_range(kind, entry, value, check):
    attributes, arrays = stored(honest(kind))
    arrays["barrier/values"].flat[entry] = value
    with pytest.raises(CheckFailed, match=rf"(cell|entry) {entry + 1}\b"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("problem/noise_std", 1.01),
        ("problem/safe", 0.99),
        ("problem/initial", 3),
        ("problem/initial", 7.5),
        ("problem/obstacles", 0.7),
        ("dynamics/mode_0/weights", 1.01),
    ],
)
def test_refuses_a_changed_problem(kind, name, factor, check):
    attributes, arrays = stored(honest(kind))
    arrays[name] *= factor
    with pytest.raises(CheckFailed, match="hash does not match"):
        check(attributes, arrays, reseal=False)
    with pytest.raises(CheckFailed, match=r"fails|barrier|unsafe|beyond|leaves its affine"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", CELLS)
def test_a_changed_weight_is_refused_without_the_samples_too(kind, check, monkeypatch):
    monkeypatch.setattr(stage_one, "require_samples", lambda *_: 0)
    attributes, arrays = stored(honest(kind))
    arrays["dynamics/mode_0/weights"][5] += 0.01
    with pytest.raises(CheckFailed, match="expectation condition fails"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", CELLS)
@pytest.mark.parametrize("cell", [0, 44])
@pytest.mark.parametrize("part", ["barrier", "inclusion"])
def test_refuses_a_dropped_cell(kind, cell, part, check):
    attributes, arrays = stored(honest(kind))
    for name in {"barrier/values", "barrier/regions", "inclusion/regions", "inclusion/A", "inclusion/b"} & set(arrays):
        if name.startswith(part):
            arrays[name] = np.delete(arrays[name], cell, axis=-1 if name.endswith("values") else 0)
    with pytest.raises(CheckFailed, match=r"gap|one value for each cell"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", CELLS)
def test_refuses_bounds_that_stop_short_of_the_cells(kind, check):
    attributes, arrays = stored(honest(kind))
    arrays |= {name: array[10:] for name, array in arrays.items() if name.startswith("inclusion/")}
    with pytest.raises(CheckFailed, match="affine bounds"):
        check(attributes, arrays)


@pytest.mark.parametrize("name", ["factors", "coefficients"])
def test_refuses_a_spoiled_gram_matrix_or_polynomial(name, check):
    attributes, arrays = stored(honest("polynomial"))
    arrays[f"barrier/{name}"][0] -= 0.1
    with pytest.raises(CheckFailed, match=r"condition .* fails"):
        check(attributes, arrays)


def test_refuses_modes_with_a_gap(check):
    attributes, arrays = stored(honest("steps"))
    arrays["dynamics/mode_0/where"] = np.array([[-1, -1], [1, 0.99]])
    with pytest.raises(CheckFailed, match="modes span only"):
        check(attributes, arrays)


@pytest.mark.parametrize("kind", [*CELLS, "polynomial"])
def test_other_last_digits_in_stage_one_are_accepted(kind, monkeypatch):
    system, spec = small_problem()
    certificate = honest(kind) if kind in CELLS else prove(system, spec, SumOfSquares(4), Grid.uniform(spec.safe, 2))
    rng = np.random.default_rng(0)

    def elsewhere(*arguments):
        *bounds, branches = bound_with_branches(*arguments)
        return *(array * (1 + 2.0**-52 * rng.integers(-4, 5, array.shape)) for array in bounds), branches

    monkeypatch.setattr(stage_one, "bound_with_branches", elsewhere)
    found = check_certificate(certificate)
    assert (found.certificate.result.barrier.kind, found.trusted) == (kind, ())
    assert "widened" in found.checked[0]


def test_says_what_it_takes_on_trust():
    system, spec = small_problem()
    own = honest("steps")
    assert check_certificate(dataclasses.replace(own, imported="bounds")).trusted == ()
    assert "imported affine bounds" in check_certificate(dataclasses.replace(own, dynamics=None)).trusted[0]
    assert "imported kernel" in check_certificate(from_kernel()).trusted[0]
    with_model = dataclasses.replace(from_kernel(), dynamics=system.dynamics, noise=system.noise)
    assert check_certificate(with_model).trusted == ()
    assert (
        "imported kernel" in check_certificate(dataclasses.replace(with_model, noise=GaussianNoise([1, 1]))).trusted[0]
    )

    b = own.inclusion.b + 1e-6 * np.array([[1.0], [-1.0]])  # tighter than ours, as a better tool's might be
    tighter = prove(system, spec, DynamicProgramming(), dataclasses.replace(own.inclusion, b=b))
    with pytest.raises(CheckFailed):
        check_certificate(tighter)
    assert "auto_LiRPA" in check_certificate(dataclasses.replace(tighter, propagator="auto_lirpa")).trusted[0]
    wrong = dataclasses.replace(tighter, imported="bounds", inclusion=dataclasses.replace(own.inclusion, b=b + 0.01))
    with pytest.raises(CheckFailed, match="leaves its affine bounds in region"):
        check_certificate(wrong)


@pytest.mark.parametrize(("name", "factor"), [("upper", 0.1), ("lower", 50), ("lower", -1)])
def test_refuses_a_kernel_without_a_distribution(name, factor, check):
    attributes, arrays = stored(from_kernel())
    arrays[f"kernel/{name}"] *= factor
    with pytest.raises(CheckFailed, match="no distribution fits"):
        check(attributes, arrays)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dynamics": Dynamics.linear(np.eye(2))}, "the model"),
        ({"noise": GaussianNoise(0.1)}, "the noise"),
        ({"safe": Box([-1, -1], [1, 2])}, "the safe set"),
        ({"initial": Box([0, 0], [0, 0])}, "the initial set"),
        ({"obstacles": ()}, "the obstacles"),
        ({"horizon": 4}, r"the horizon \(3, not 4\)"),
    ],
)
def test_names_what_differs_from_the_problem(change, words):
    system, spec = small_problem()
    problem = Problem(system.dynamics, system.noise, spec)
    assert "given problem" in check_certificate(honest("steps"), problem).checked[0]
    if not hasattr(problem, *change):
        change = {"spec": dataclasses.replace(spec, **change)}
    with pytest.raises(CheckFailed, match=f"differs in {words}"):
        check_certificate(honest("steps"), dataclasses.replace(problem, **change))


def spoiled(value, rng):
    if not isinstance(value, np.ndarray):
        return [-1, 0, 10**18, 0.5, np.nan, np.inf, "", "[]", "steps", np.zeros(2), np.int64(2**62)][rng.integers(11)]
    edited = value.copy()
    if value.size:
        numbers = [0, -1, 3, 1e-320, 1e38, -1e300, np.inf] if value.dtype.kind == "f" else [0, -1, 3, 999, 2**31 - 1]
        with np.errstate(over="ignore"):
            edited.flat[rng.integers(value.size)] = rng.choice(numbers)
    flat = np.atleast_1d(value)
    shapes = [value[None], flat[:0], flat[1:], flat[..., 1:], flat[::-1], value.T, value.ravel(), np.r_[flat, flat]]
    types = [value.astype(kind) for kind in (bool, str, complex)]
    return edited if rng.random() < 0.5 else (shapes + types)[rng.integers(11)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*KINDS, "trivial", "kernel"])
def test_generated_contents_give_a_verdict_or_our_error(kind, check):
    rng, refused = np.random.default_rng(0), 0
    certificate = from_kernel() if kind == "kernel" else honest(kind)
    for _ in range(100):
        attributes, arrays = stored(certificate)
        holder = attributes if rng.random() < 0.25 else arrays
        name = rng.choice(sorted(holder))
        holder[name] = spoiled(holder[name], rng)
        if rng.random() < 0.1:
            del holder[name]
        try:
            check(attributes, arrays)
        except NnsbfError:
            refused += 1
    assert 50 < refused < 100


@pytest.mark.parametrize(("kind", "version"), [*((kind, 1) for kind in (*KINDS, "trivial")), ("nodes", 2), ("tube", 2)])
def test_a_stored_certificate_still_loads_and_checks(kind, version):
    path = FIXTURES / f"certificate_{kind}_v{version}.nc"
    (attributes, arrays), found = read_stored(path), check_certificate(path)
    assert to_stored(found.certificate)[0]["format_version"] == attributes["format_version"] == version
    assert (found.certificate.result.barrier.kind, found.trusted) == (kind, ())
    assert found.certificate.risk_bound == attributes["risk_bound"]
    np.testing.assert_equal(dict(to_stored(load_certificate(path))[1]), dict(arrays))


def test_a_file_that_is_no_certificate_is_bad_input_and_an_edited_one_fails(tmp_path):
    whole, path = (FIXTURES / "certificate_steps_v1.nc").read_bytes(), tmp_path / "c.nc"
    for content in (b"", b"risk_bound: 0", whole[: len(whole) // 2], (FIXTURES / "bounds_v1.nc").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(InputError):
            check_certificate(path)
    with pytest.raises(InputError, match="does not exist"):
        check_certificate(tmp_path / "missing.nc")
    path.write_bytes(whole)
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.risk_bound = 0.0
    with pytest.raises(CheckFailed, match="risk_bound") as failure:
        check_certificate(path)
    assert failure.value.exit_status == 1


def test_runs_without_the_code_that_it_checks():
    script = """
import sys
from nnsbf.bounds.inclusion import inclusion
from nnsbf.models.noise.noise import GaussianNoise
from nnsbf.synthesis import check_certificate
for name in [name for name in vars(GaussianNoise) if name[0] != "_" and name != "dim"]:
    delattr(GaussianNoise, name)
inclusion.affine_range.__code__ = inclusion.image_boxes.__code__ = (lambda: None).__code__
for path in sys.argv[1:]:
    check_certificate(path)
print(*sys.modules)
"""
    paths = [FIXTURES / f"certificate_{kind}_v1.nc" for kind in KINDS]
    loaded = subprocess.run([sys.executable, "-c", script, *paths], check=True, capture_output=True, text=True).stdout
    assert "nnsbf.synthesis.check.legacy.grids" in loaded
    engines = ("kernel.transitions", "kernel.products", "synthesis.pwc", "synthesis.iteration", "sos.verify")
    assert not [name for name in (*engines, "nnsbf.pipeline", "highspy", "cvxpy", "clarabel") if name in loaded]
