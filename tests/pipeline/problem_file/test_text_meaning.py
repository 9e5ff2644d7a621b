"""No way of writing a number changes its value, and no hint changes a problem."""

import math
import sys
import unicodedata

import click
import pytest

from nnsbf.models.equations.algebra import ARITY
from nnsbf.models.equations.plant import from_equations
from nnsbf.models.errors import InputError
from nnsbf.models.hints import hint
from nnsbf.pipeline.cli.options import on_a_problem
from nnsbf.pipeline.problem_file import load_problem, parse_value
from nnsbf.pipeline.problem_file.fields import to_number
from nnsbf.pipeline.running.sweeping import parse_values

PROBLEM = """\
dynamics: {linear: {A: [[0.5]]}}
noise: {std: 0.01}
safe: {low: -1, high: 1}
initial: {low: 0, high: 0.1}
horizon: 10
"""
NUMERALS = [c for c in map(chr, range(128, sys.maxunicode + 1)) if c.isnumeric()]


def problem(folder, old, new):
    (folder / "p.yaml").write_text(PROBLEM.replace(old, new), encoding="utf-8")
    return load_problem(folder / "p.yaml")


def in_an_equation(text):
    return from_equations([f"x1 + {text}"])([0.0]).item()


def as_a_requirement(text):
    command = click.command()(on_a_problem(lambda shared: None))
    return command.make_context("run", ["p.yaml", "--require", text]).params["require"]


READERS = {
    "file": to_number,
    "--set": lambda text: to_number(parse_value(text)),
    "--over": lambda text: to_number(parse_values(f"1,{text}")[1]),
    "--require": as_a_requirement,
    "equation": in_an_equation,
}


def read(reader, text):
    try:
        return READERS[reader](text)
    except (InputError, ValueError, click.UsageError):
        return None


@pytest.mark.parametrize("reader", READERS)
def test_every_numeral_has_its_value_or_is_refused(reader):
    assert read(reader, "104") == 104
    for numeral in NUMERALS:
        value = unicodedata.numeric(numeral)
        right = 100 + value if numeral.isdecimal() else 10**value if numeral in "⁰¹²³⁴⁵⁶⁷⁸⁹" else None
        assert read(reader, f"10{numeral}") in (None, right), numeral


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("０．５", 0.5),
        ("５ｅ－１", 0.5),
        ("0·5", 0.5),
        ("0⋅25", 0.25),
        ("1e⁻³", 1e-3),
        ("1e³", 1e3),
        ("10⁻²", 0.01),
        ("1․5", 1.5),
    ],
)
def test_other_points_signs_and_exponents(reader, text, right):
    assert read(reader, text) in (None, right)


def test_wide_characters_are_read():
    assert parse_value("０．５") == 0.5
    assert parse_values("１０,−５ｅ－１") == [10, -0.5]


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("10⁴", 1e4),
        ("2¹⁰", 1024),
        ("2·10⁻³", 2e-3),
        ("2·10^3", 2e3),
        ("0.5·4", 2),
        ("-2²", -4),
        ("2·sin(1)", 2 * math.sin(1)),
    ],
)
def test_raised_exponents_and_dots_in_equations(text, right):
    assert in_an_equation(text) == right


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon: 10", "horizon: 10⁴", "line 5: horizon is '10⁴': give a number in the plain digits"),
        ("horizon: 10", "horizon: 10,000", "nothing between thousands"),
        ("high: 1}", "high: [1,000.5]}", "nothing between thousands"),
        ("low: -1,", "low: [–0,5, 1],", "decimal comma"),
        ("std", "var", "as variance"),
        ("std", "Sigma", "as covariance"),
        ("std", "noise_level", "the keys are std, variance"),
        ("std", "mu: 1, std", "as mean"),
        ("horizon", "unsafe: {low: 0.5, high: 1}\nhorizon", "under obstacles"),
        ("A:", "B: 1, A:", "without an input"),
    ],
)
def test_a_problem_file_is_told_what_keeps_its_meaning(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as error:
        problem(tmp_path, old, new)
    assert "did you mean" not in str(error.value)


OTHER_FUNCTIONS = "asin acos atan2 atanh arctanh arcsin sinc sind cosd log2 log10 log1p expm exp2 erfc selu celu relu6"


@pytest.mark.parametrize("name", [*OTHER_FUNCTIONS.split(), "softmax", "softsign", "logsigmoid", "cbrt", "cot", "sqr"])
def test_another_function_is_no_typo(name):
    assert hint(name, [known for known in ARITY if known != name], "function").startswith("the functions are ")


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("horizen", "horizon"),
        ("Horizon", "horizon"),
        ("hihg", "high"),
        ("obstacle", "obstacles"),
        ("halfwidth", "half_width"),
        ("mode", None),
        ("unsafe", None),
        ("B", None),
        ("a", None),
        ("width", None),
    ],
)
def test_only_a_plain_typo_gets_a_hint(word, meant):
    known = ["horizon", "high", "obstacles", "half_width", "model", "modes", "safe", "A", "b"]
    assert hint(word, known, "key") == (f"did you mean {meant}?" if meant else f"the keys are {', '.join(known)}")


@pytest.mark.parametrize(("state", "typed"), [("x1", "x2"), ("theta_dot", "theta_ddot"), ("omega", "Omega")])
def test_the_names_that_a_user_chose_are_only_listed(state, typed):
    with pytest.raises(InputError, match=f"unknown name {typed} .*: the names are .*{state}"):
        from_equations([typed], states=[state])


@pytest.mark.parametrize("comment", ["// the noise: small", "/* the noise */"])
@pytest.mark.parametrize("line", [1, 2, 3, 5])
def test_a_comment_in_json_is_named_on_its_own_line(comment, line, tmp_path):
    lines = [
        "{",
        '"dynamics": {"equations": ["0.5*x"]},',
        '"noise": {"std": 0.1},',
        '"safe": {"low": [-1], "high": [1]},  # see https://example.org',
        '"initial": {"low": [0], "high": [0]}',
        "}",
    ]
    (path := tmp_path / "p.json").write_text("\n".join(lines))
    assert load_problem(path).spec.dim == 1
    lines[line - 1] += f" {comment}"
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {line}: JSON has no .. comments"):
        load_problem(path)
