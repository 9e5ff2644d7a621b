"""Problem files as people save them, overrides, stored files, the peer's format and the template."""

import dataclasses
import json
import logging
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from nnsbf.bounds import load_kernel, save_kernel
from nnsbf.models import Box, InputError, NnsbfError, ResourceError, load_model
from nnsbf.models.arrays import digest
from nnsbf.models.examples import example_path
from nnsbf.pipeline.cli.template import problem_template
from nnsbf.pipeline.problem_file import load_problem, parse_value
from nnsbf.synthesis import Cegis, GradientDescent, SumOfSquares

FIXTURES = Path(__file__).parents[2] / "fixtures"
NETWORK = example_path("pendulum").with_suffix(".onnx")
POLICY = example_path("pendulum-controller").with_suffix(".onnx")
CLEAN = """\
states: [y, n]   # café
dynamics:
  equations: ["y + dt*n", "0.5*n"]
  parameters: {dt: 0.05}
noise: {std: 0.001}
safe: {low: [-1, -2], high: [1.5, 2]}
initial:
  low: [0, 0]
  high: [0.5, 0.25]
horizon: 10
grid: {half_width: [0.2, 0.5]}
synthesis: {method: cegis, num_iterations: 5, distribution_guided: true}
"""
PEER = """\
system_flag: "linear"
dim: 2
A: [[0.9, 0.2], [0.0, 0.5]]
b: [1.0, 0.0]
σ: [0.1, 0.2]
state_space: {low: [-1.0, -1.0], high: [1.0, 2.0]}
transition_probalities: {ϵ: [0.5, 0.4], transition_probalities_path: False}
initial_region: {c: [0.0, 0.5], r: [0.25]}
obstacle_region: {num_obstacles: 1, obstacle_1: {low: [0.5, 1.0], high: [1.0, 2.0]}}
barrier_settings: {barrier_type: "PWC", optimization_type: "CEGS_ALG", num_iterations: 3}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, overrides=None):
        (tmp_path / "problem.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_problem(tmp_path / "problem.yaml", overrides or {})

    return load


def facts(problem):
    grid = problem.grid and problem.grid.shape
    return problem.dynamics.hash, problem.noise.std.tolist(), problem.spec, grid, problem.method, problem.states


def test_the_clean_file(load):
    problem = load(CLEAN)
    assert facts(problem)[1:] == ([0.001, 0.001], problem.spec, (7, 4), Cegis(num_iterations=5), ("y", "n"))
    assert (problem.spec.horizon, problem.grid.box) == (10, Box([-1, -2], [1.5, 2]))
    assert problem.dynamics([1.0, 2.0]).tolist() == [1.1, 1]


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "exponent": CLEAN.replace("0.001", "1e-3").replace("10", "1E1"),
    "leading zero": CLEAN.replace("10", "010"),
    "quoted": CLEAN.replace("0.001", "'0.001'").replace("10", '"10"'),
    "minus": CLEAN.replace("-", "−"),
    "case": CLEAN.replace("cegis", "CEGIS"),
    "wide spaces": CLEAN.replace("\n  ", "\n\xa0\xa0").replace(": ", ":\xa0"),
    "fenced": f"```yaml\n{CLEAN}```\n",
    "merged": CLEAN.replace("safe: {", "safe: &box {").replace("initial:", "initial:\n  <<: *box"),
    "json": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
    "compact json": json.dumps(yaml.safe_load(CLEAN), separators=(",", ":")),
}


@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved_a_file_gives_the_same_problem(load, how):
    assert facts(load(SAVED[how])) == facts(load(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon: 10", "horizon: 10\nhorizon: 5", "line 11: duplicate key horizon, first on line 10"),
        ("  high", "\thigh", "line 9: there is a tab"),
        ("{std: 0.001}", "\n  std: 0,001", "line 6: .*decimal comma"),
        ("0.001", "0,001", "line 5: .*decimal comma"),
        ("[0.5, 0.25]", "[0,5, 0,25]", "line 9: .*decimal comma"),
        ("0.001", "[0,01]", "line 5: .*decimal comma"),
        ("0.001", ".nan", "line 5: noise.std.1 is NaN"),
        ("1.5", ".inf", "line 11: grid: .*infinite face"),
        ("1.5", "1e999", "line 6: safe.high.1 is infinite"),
        ("0.001", "-0.001", "line 5: noise.std .*positive"),
        ("0.001", "[1, 1, 1]", "3 entries but the model has 2"),
        ("1.5", "-3", "line 6: safe: low .* is above high"),
        ("horizon", "horizen", "line 10: unknown key horizen: did you mean horizon"),
        ("horizon", "period", "line 10: unknown key period: it belongs under dynamics"),
        ("std: ", "sigma: ", "did you mean std"),
        ("std: ", "std:", "space after the colon"),
        ("10", "", "line 10: horizon is empty"),
        ("10", "2.5", "whole number"),
        ("10", "true", "give a number"),
        ("10", "1000000", "from 1 to 100,000"),
        ("10", "!!python/name:os.getcwd ''", "line 10: the tag .* is not allowed"),
        ("10", "&loop [*loop]", "no finished anchor"),
        ("10", "[" * 50 + "]" * 50, "nesting is past the limit"),
        ("horizon", "---\nhorizon", "second document"),
        ("num_iterations", "barrier_degree", "line 12: synthesis.barrier_degree is an option of sos"),
        ("true", "false", "always guided"),
        ("half_width", "cells: 3, half_width", "both cells and half_width"),
        ("dt*n", "dt*m", "line 3: dynamics.equations.1: unknown name m"),
        ("parameters: {dt: 0.05}", "period: 1", "line 4: dynamics.period goes with ode"),
        ("parameters: {dt: 0.05}", "model: f.onnx", "both model and equations"),
        ("equations", "ode", "period is missing"),
        ("safe:", "#", "safe is missing"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_gets_its_line_and_cause(load, old, new, message):
    with pytest.raises(InputError, match=f"problem.yaml.*{message}"):
        load(CLEAN.replace(old, new))


def test_a_code_page_outside_a_comment_is_not_guessed(load):
    with pytest.raises(InputError, match=r"line 1: .*save the file as UTF-8"):
        load(CLEAN.replace("[y,", "[é,").encode("cp1252"))


def test_limits_refuse_before_allocating(load):
    doubling = "a0: &a0 [0, 0]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))
    for content, cause in (
        (doubling, "limit of 1,000,000 values"),
        ("a: &a 1\nb: [" + "*a, " * 201 + "]", "aliases are past the limit"),
        (CLEAN + "#" * (4 << 20), "size limit"),
    ):
        with pytest.raises(InputError, match=cause):
            load(content)
    with pytest.raises(ResourceError, match="past the limit"):
        load(CLEAN, {"grid.cells": 10**6})


def test_something_that_is_no_problem_file_is_named(tmp_path):
    (tmp_path / "empty.yaml").touch()
    causes = {NETWORK: "nnsbf init", FIXTURES / "kernel_v1.nc": "dynamics.kernel", tmp_path: "is a folder"}
    causes |= {tmp_path / "empty.yaml": "empty", tmp_path / "no.yaml": "not exist", "pendulm": "did you mean pendulum"}
    for source, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_problem(source)


def test_an_unsafe_initial_set_is_no_load_error(load):
    assert "leaves the safe set" in load(CLEAN, {"initial.high.1": 2}).spec.unsafe_start()[0]


def test_overrides_replace_what_they_contradict(load, caplog):
    overrides = {"grid.cells": 5, "noise.std": np.array([0.1, 0.2]), "kernel.splits": 2, "horizon": None}
    with caplog.at_level(logging.INFO, "nnsbf"):
        problem = load(CLEAN, {**overrides, "synthesis.method": "GD", "bounds.method": "Alpha_CROWN"})
    assert (problem.grid.shape, problem.noise.std.tolist(), problem.spec.horizon) == ((5, 5), [0.1, 0.2], 1)
    assert (problem.method, problem.kernel_splits) == (GradientDescent(num_iterations=5), 2)
    assert problem.propagator == "alpha-crown"
    assert "distribution_guided" in caplog.text
    assert load(CLEAN, {"synthesis.barrier_degree": 6, "synthesis.method": "sos"}).method == SumOfSquares(6)
    with pytest.raises(InputError, match=r"problem.yaml: synthesis.decay is an option of gd"):
        load(CLEAN, {"synthesis.method": "dp", "synthesis.decay": 0.5})


def test_paths_start_from_the_file_but_in_an_override_from_the_working_folder(load, tmp_path, monkeypatch):
    (folder := tmp_path / "mes modèles").mkdir()
    shutil.copy(NETWORK, folder / "réseau 1.onnx")
    monkeypatch.chdir(folder)
    expected = load_problem("pendulum").dynamics.hash
    assert load(CLEAN, {"dynamics.model": "réseau 1.onnx"}).dynamics.hash == expected
    for name in ("mes modèles/réseau 1.onnx", "mes mode\u0300les\\réseau 1.onnx"):
        text = example_path("pendulum").read_text().replace("{model: pendulum.onnx}", f"{{model: '{name}'}}")
        assert load(text).dynamics.hash == expected


def test_a_mapping_is_left_unchanged_and_models_come_through_the_given_loader():
    mapping = yaml.safe_load(CLEAN) | {"dynamics": {"model": NETWORK}, "initial": [Box([0, 0], [1, 1])]}
    calls = []

    def loader(source, **options):
        calls.append((source, options))
        return load_model(source)

    assert load_problem(mapping, {"noise.std": 2}, load_model=loader).spec.initial == (Box([0, 0], [1, 1]),)
    assert calls == [(NETWORK, {"output": None, "weights": None, "inputs": 2, "allow_pickle": False})]
    assert mapping["noise"] == {"std": 0.001}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.05", 0.05),
        ("−1e-3", -0.001),
        ("48,10", [48, 10]),
        ("[1,2]", [1, 2]),
        ("{low: [0], high: [1.5]}", {"low": [0], "high": [1.5]}),
        ("a, b #1: c.onnx", "a, b #1: c.onnx"),
        ("'12'", "12"),
        ("True", True),
        ("null", None),
    ],
)
def test_parse_value(text, value):
    assert repr(parse_value(text)) == repr(value)


def test_modes_must_tile_the_safe_set():
    for key, value, cause in (
        ("2.where.high.4", 0.04, "gap"),
        ("1.where.high.4", 0.9, "gap"),
        ("2.where.high.4", 0.1, "overlap"),
    ):
        with pytest.raises(InputError, match=cause):
            load_problem("unicycle", {f"dynamics.modes.{key}": value})
    assert len(load_problem("unicycle", {"safe.low.4": 0.06}).dynamics.modes) == 2


@pytest.mark.parametrize("form", ["bounds", "kernel"])
def test_the_safe_set_of_a_stored_file_never_grows(form):
    def safe(high):
        stored = {"dynamics": {form: FIXTURES / f"{form}_v1.nc"}, "initial": Box([0, 0], [0.1, 0.1])}
        noise = {"std": 0.1} if form == "bounds" else None
        return load_problem({**stored, "noise": noise, "safe": high and Box([-0.3, 0], high)}).spec.safe.high.tolist()

    assert safe(None) == safe([0.7 + 1e-8, 0.9]) == [0.7, 0.9]
    assert safe([0.7 - 1e-8, 0.9 + 1e-8]) == [0.7 - 1e-8, 0.9]
    assert safe([0.5, 0.5]) == [0.5, 0.5]
    with pytest.raises(InputError, match="do not cover the safe set"):
        safe([0.701, 0.9])


def test_a_kernel_for_another_noise_or_initial_set_is_refused(tmp_path):
    kernel = dataclasses.replace(load_kernel(FIXTURES / "kernel_v1.nc"), noise_hash=digest(np.array([0.1, 0.1])))
    save_kernel(kernel, tmp_path / "kernel.nc")
    problem = {"dynamics": {"kernel": tmp_path / "kernel.nc"}, "initial": Box([0, 0], [0.1, 0.1])}
    assert load_problem(problem, {"noise.std": 0.1}).dynamics.hash == kernel.hash
    with pytest.raises(InputError, match="another noise"):
        load_problem(problem, {"noise.std": 0.2})
    with pytest.raises(InputError, match="do not cover the initial set"):
        load_problem(problem, {"initial.low": [0, -0.1]})


def test_the_peers_kernel_that_misses_its_initial_set_is_refused(reference):
    with pytest.raises(InputError, match="do not cover the initial set"):
        load_problem(
            {"dynamics": {"kernel": reference / "kernels/unicycle_625.nc"}, "initial": Box([-0.01] * 4, [0.01] * 4)}
        )


def test_the_peers_widths_are_full_and_its_matrix_is_rows(load, caplog):
    with caplog.at_level(logging.WARNING, "nnsbf"):
        problem = load(PEER)
    assert "not symmetric" in caplog.text
    assert problem.dynamics([0.0, 1.0]).tolist() == [1.2, 0.5]
    assert (problem.grid.shape, problem.grid.box) == ((4, 8), Box([-1, -1], [1, 2]))
    assert (problem.spec.initial, problem.spec.obstacles) == (
        (Box([-0.25, 0.25], [0.25, 0.75]),),
        (Box([0.5, 1], [1, 2]),),
    )
    assert (problem.spec.horizon, problem.method) == (1, Cegis(num_iterations=3))
    with pytest.raises(InputError, match="num_obstacles is 2"):
        load(PEER.replace("num_obstacles: 1", "num_obstacles: 2"))


def test_all_of_the_peers_configurations_load(reference):
    paths = sorted((reference / "benchmarks").rglob("*.yaml"))
    assert len(paths) == 57
    for path in paths:
        problem, given = load_problem(path), yaml.safe_load(path.read_text(encoding="utf-8"))
        assert problem.method.name == path.parent.name.lower()
        assert problem.noise.std.tolist() == given["σ"]
        assert problem.spec.horizon == given["barrier_settings"].get("time_horizon", 1)


@pytest.mark.parametrize(
    "name", ["net.onnx", " a: #1, [\"b'] é🙂\\n\t.onnx", "null", "~", "1e3", "a\u200b\ufffd:\xa0b"]
)
@pytest.mark.parametrize(("model", "controller"), [(NETWORK, False), (NETWORK, True), (POLICY, False)])
def test_a_template_loads_as_written(load, tmp_path, name, model, controller):
    text = problem_template(shutil.copy(model, tmp_path / name), controller=controller, folder=tmp_path)
    problem = load(text)
    assert (problem.dynamics.hash == load_problem("pendulum").dynamics.hash) == (model == NETWORK and not controller)
    assert load(text.replace("# grid", "grid").replace("# synthesis", "synthesis")).grid.shape == (100, 100)


def test_loading_imports_no_heavy_library():
    script = "import sys, nnsbf.pipeline.problem_file as p; p.load_problem('unicycle'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "numba", "onnx", "torch", "netCDF4"} & set(modules)


KEYS = "dynamics dynamics.linear dynamics.modes dynamics.ode dynamics.model dynamics.kernel dynamics.controller "
KEYS += "dynamics.equations.1 dynamics.parameters.dt noise.std safe safe.low initial initial.high.2 obstacles horizon "
KEYS += (
    "states grid grid.cells grid.half_width kernel.splits bounds synthesis synthesis.method synthesis.num_iterations"
)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers(-2, 40)
    | st.just(10**400)
    | st.text("x1.,-~/\0é", max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["low", "high", "A", "where", "model", "method", "std"]), inner, max_size=3)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(KEYS.split()), VALUES, min_size=1, max_size=2))
def test_generated_values_give_a_problem_or_our_error(overrides):
    with suppress(NnsbfError):
        problem = load_problem(yaml.safe_load(CLEAN), overrides)
        assert np.isfinite(problem.noise.std).all()


@settings(max_examples=150)
@given(
    st.sampled_from([CLEAN, PEER]),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 9),
            st.binary(max_size=2) | st.sampled_from([bytes([c]) for c in b"[]{}:,-&*!|>?%#'\"\\\t\n "]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_generated_bytes_give_a_problem_or_our_error(tmp_path_factory, text, edits):
    content = bytearray(text.encode())
    for start, length, new in edits:
        content[start : start + length] = new
    (path := tmp_path_factory.getbasetemp() / "generated.yaml").write_bytes(content)
    with suppress(NnsbfError):
        assert load_problem(path).spec.horizon >= 1
    with suppress(NnsbfError):
        parse_value("[" + content.decode(errors="surrogateescape")[edits[0][0] :][:20])
