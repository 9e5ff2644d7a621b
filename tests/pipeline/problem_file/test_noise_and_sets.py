"""The keys for noise, sets and goals, with their faults and overrides."""

import math

import numpy as np
import pytest

from nnsbf.bounds import Grid, compute_bounds, save_inclusion
from nnsbf.models import Box, Dynamics, InputError, Laplace, Normal, Triangular, Uniform, inequalities
from nnsbf.pipeline import load_problem
from nnsbf.pipeline.problem_file.overrides import parse_value

TEXT = """\
states: [x, v]
dynamics:
  parameters: {k: 0.5, r: 2k, spare: 3, other: spare}
  let:
    force: -k*x + e
    speed: v + force
  equations: [x + speed, speed]
noise:
  std: [0, k/5]
disturbances:
  e: {uniform: [-r, r]}
  gust: {laplace: {scale: 1}}
safe: {low: [-pi/6, -.inf], high: [pi/6, inf]}
initial: {low: [-r, -r], high: [r, r], constraints: [x^2 + v^2 <= 0.01]}
target: {constraints: [v >= 2r]}
horizon: forever
"""


@pytest.fixture
def load(tmp_path):
    def loaded(old="", new="", **overrides):
        assert old in TEXT
        (tmp_path / "p.yaml").write_text(TEXT.replace(old, new, 1))
        return load_problem(tmp_path / "p.yaml", overrides)

    return loaded


def test_every_key_means_what_it_says(load, caplog):
    problem = load(noise_scale="1/2")
    assert problem.dynamics([1, 2, 10]).tolist() == [12.5, 11.5]
    assert problem.noise.std.tolist() == [0, 0.05]
    assert problem.noise.disturbances == {"e": Uniform(-0.5, 0.5)}
    assert problem.spec.safe == Box([-math.pi / 6, -np.inf], [math.pi / 6, np.inf])
    assert problem.spec.forever
    assert problem.spec.target[0].contains(np.array([[99, 2], [0, 1.9]])).tolist() == [True, False]
    assert "do not use the disturbance gust" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("std: [0, k/5]", "covariance: [[1, 0.5], [0.4, 1]]", "line 9: .*not symmetric.*make them equal"),
        ("std: [0, k/5]", "covariance: [[1, 2], [2, 1]]", "line 9: .*not positive semidefinite"),
        ("std: [0, k/5]", "std: 1\n  variance: 1", "line 10: noise has both"),
        ("std: [0, k/5]", "mean: [0.1 -0.2]", "line 9: .*may be two numbers"),
        ("k/5]", "k/5, 1]", "line 9: noise.std has 3 entries"),
        ("uniform: [-r, r]", "discrete: {values: [0, 1], probabilities: [1/3, 1/3]}", "line 11: .*sum to 1"),
        ("[-r, r]}", "[r, -r]}", "line 11: .*reversed: swap"),
        ("[-r, r]}", "{low: -r, high: r}}", r"line 11: .*not a range: give its two ends, as \[low, high\]"),
        ("[-r, r]}", "[-r, 0, r]}", "line 11: .*has 3 entries: give its two ends"),
        ("uniform: [-r, r]", "discrete: {values: [0, 1], probabilities: [0.33, 0.66]}", "line 11: .*such as 1/3"),
        ("std: [0, k/5]", "uniform: [-1, 1]", "line 9: .*a law goes under laws"),
        ("std: [0, k/5]", "laws: [0, {uniform: [-1, 1]}]", "line 9: .*std: 0}} for no noise"),
        ("[x, v]", "[x, x]", "line 1: the name x is used twice in states"),
        ("v >= 2r", "v >= 2 and x >= 0", "line 15: .*unexpected 'and'.*list each constraint"),
        ("v >= 2r", "v >= r or x >= 0", "line 15: .*unexpected 'or'.*a set for each"),
        ("v + force", "1 if v > 0 else 0", "line 6: .*unexpected 'if'.*write where"),
        ("v + force", "v // 2", r"line 6: .*floor\(a/b\)"),
        ("target", "goal", "line 15: .*as target, or those to end in as final"),
        ("gust:", "v:", "line 12: .*v is used twice"),
        ("speed:", "k:", "line 6: .*k is used twice"),
        ("-k*x", "speed", "line 5: .*speed is used before it is defined"),
        ("k: 0.5", "k: r", "line 3: .*r is used before it is defined"),
        ("v + force", "v + forse", "line 6: .*unknown name forse"),
        ("0.01]", "0.01, x + v > 0.15]", "line 14: .*initial set is empty"),
        ("low: [-r, -r]", "low: [-r, -inf]", "line 14: .*infinite face"),
        ("low: [-r, -r], ", "", "line 14: .*low is missing"),
        ("v >= 2r", "v = 2r", "line 15: .*write an inequality"),
        ("v >= 2r", "v >= e", "line 15: .*unknown name e"),
        ("target", "final", "line 15: final needs a last step"),
        ("forever", ".inf", "line 16: .*write forever"),
        ("forever", "5\ngrid: {cells: 9}", "line 17: .*infinite face"),
        ("forever", "5\nnoise_scale: -1", "line 17: noise_scale"),
    ],
)
def test_a_fault_gets_its_line(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(old, new)


def test_an_initial_set_too_small_to_be_sampled_is_not_empty(load):
    assert load("x^2 + v^2 <= 0.01", "(x - 0.3)^2 + v^2 <= 0.00000001").spec.initial[0].contains(np.array([0.3, 0]))


def test_an_override_replaces_its_rivals(load):
    noise = load(**{"noise.variance": 0.04, "disturbances.e.normal.std": 3}).noise
    assert noise.std.tolist() == [0.2, 0.2]
    assert noise.disturbances == {"e": Normal(3)}
    noise = load(
        "std: [0, k/5]", "laws: [{uniform: [0, 1]}, {uniform: [0, 1]}]", **{"noise.laws.2.triangular": [0, 2]}
    ).noise
    assert noise.laws == (Uniform(0, 1), Triangular(0, 2))
    assert load(**{"dynamics.parameters.k": 1}).noise.disturbances == {"e": Uniform(-2, 2)}


@pytest.mark.parametrize(
    "key", ["dynamics.parameters.K", "dynamics.parameters.spare", "dynamics.let.F", "disturbances.gust.laplace.scale"]
)
def test_an_override_that_nothing_reads_is_refused(load, key):
    with pytest.raises(InputError, match="nothing reads it"):
        load(**{key: 2})


def test_an_override_keeps_the_text_of_an_equation(load):
    with pytest.raises(InputError, match="product with e1"):
        load(**{"dynamics.equations": parse_value("[x, 2e1]"), "dynamics.let": {"e1": "x"}})


def test_a_mode_has_its_own_parameters_in_its_numbers():
    modes = [
        {"where": {"low": "-inf", "high": 0}, "linear": {"A": "a"}, "parameters": {"k": 3}},
        {"where": {"low": 0, "high": "inf"}, "equations": "a*x + e"},
    ]
    settings = {
        "dynamics": {"parameters": {"k": 1, "a": "2k"}, "modes": modes},
        "disturbances": {"e": Laplace(1)},
        "safe": Box(-np.inf, 5, inequalities(["x^2 >= 1"], ["x"])),
        "initial": Box(2, 2),
    }
    problem = load_problem(settings)
    assert problem.dynamics([[-1, 10], [1, 10]]).tolist() == [[-6], [12]]
    assert problem.spec.safe == settings["safe"]
    with pytest.raises(InputError, match="gap"):
        load_problem(settings, {"dynamics.modes.1.where.low": -50})


def test_stored_bounds_keep_constraints_and_refuse_disturbances(tmp_path):
    save_inclusion(compute_bounds(Dynamics.linear([[0.5]]), Grid.uniform(Box(-1, 1), 4)), tmp_path / "f.nc")
    settings = {"dynamics": {"bounds": tmp_path / "f.nc"}, "noise": {"variance": 0.01}, "initial": Box(0, 0)}
    safe = load_problem(settings | {"safe": {"low": -1, "high": 1, "constraints": "x <= 0.5"}}).spec.safe
    assert safe.contains(np.array([[0.4], [0.6]])).tolist() == [True, False]
    with pytest.raises(InputError, match="cannot enter"):
        load_problem(settings | {"disturbances": {"e": Uniform(0, 1)}})
    with pytest.raises(InputError, match="do not cover"):
        load_problem(settings | {"safe": {"low": -1, "high": "inf"}})
