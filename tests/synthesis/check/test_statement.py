"""What `check` says that a certificate is about is what it verified."""

from dataclasses import replace

import pytest
from command_line import PROBLEM, nnsbf
from stored import FOLDER

from nnsbf.models import Box, Noise, Specification, from_equations, from_modes, from_ode, inequalities
from nnsbf.models.networks.comparison import Comparison
from nnsbf.pipeline import Problem, load_problem
from nnsbf.synthesis import Certificate, CheckFailed, check_certificate, save_certificate
from nnsbf.synthesis.barriers.constant import trivial_result

STATES = ("x", "y")
DYNAMICS = from_equations(["0.5*x", "0.5*y"], states=STATES)
SQUARE, START = Box([-2, -2], [2, 2]), Box([0, 0], [0, 0])


def certificate_of(problem):
    """The trivial barrier, since only the statement matters here."""
    result = trivial_result("auto", problem.spec, "")
    return Certificate(problem.spec, problem.noise, result, problem.dynamics, states=problem.states)


def showing(texts, constraints, role="obstacles"):
    box = Box(*SQUARE.corners, replace(constraints, texts=texts))
    return certificate_of(Problem(DYNAMICS, Noise(std=0.1), replace(Specification(SQUARE, START), **{role: box})))


@pytest.mark.parametrize("role", ["safe", "initial", "obstacles", "target", "final"])
@pytest.mark.parametrize(
    "edited",
    [("x^2 + y <= r (r = 0.9)",), ("y^2 + x <= r (r = 1)",), ("x^2 + y >= 1",), ("x^2 + y <= 1", "x <= 0")],
)
def test_an_edited_constraint_is_refused(role, edited):
    constraints = inequalities(["x^2 + y <= r"], STATES, {"r": 1})
    assert check_certificate(showing(constraints.texts, constraints, role)).notes == ()
    with pytest.raises(CheckFailed, match="shows the constraints"):
        check_certificate(showing(edited, constraints, role))


@pytest.mark.parametrize(
    "texts",
    [
        ["-1 <= x <= 1"],
        ["(x - c)² + y² ≤ r^2", "2x > -r"],
        ["where(x > c, sqrt(x), 1e-3) <= max(y, pi)"],
        ["x1 < x[2]"],
    ],
)
def test_true_texts_are_shown(texts):
    constraints = inequalities(texts, STATES, {"c": "-1/3", "r": "sqrt(2)*1e-5"})
    verdict = check_certificate(showing(constraints.texts, constraints))
    assert verdict.shown.spec.obstacles[0].constraints.texts == constraints.texts


@pytest.mark.parametrize("text", ["X <= 0.1", "x stays small", "x + where(0.3 < y < 0.3000001, 9, 0) <= 1"])
def test_a_text_that_is_not_confirmed_is_not_shown(text, tmp_path):
    save_certificate(showing((text,), inequalities(["x <= 1"], STATES)), tmp_path / "c.nc")
    printed = nnsbf("check", tmp_path / "c.nc").stdout
    assert text not in printed
    assert "are not shown" in " ".join(printed.split())


def test_a_stored_certificate_whose_texts_use_other_names_passes():
    assert "are not shown" in check_certificate(FOLDER / "nodes_discs.nc").notes[0]


def test_what_the_file_only_records_is_marked(tmp_path):
    certificate = certificate_of(load_problem(PROBLEM))
    network = Comparison("controller", "any wiring", "any runtime", 9)
    dynamics = replace(certificate.dynamics, caveat="Any caveat.")
    save_certificate(replace(certificate, dynamics=dynamics, networks=(network,)), tmp_path / "c.nc")
    checked, _, recorded = nnsbf("check", tmp_path / "c.nc").stdout.partition("The file also records")
    for text in ("any wiring", "any runtime", "Any caveat."):
        assert text not in checked
        assert text in recorded


def test_a_given_problem_names_the_states():
    problem = load_problem(PROBLEM)
    assert check_certificate(replace(certificate_of(problem), states=("x2", "x1")), problem).shown.states == (
        "x1",
        "x2",
    )


LAWS = {"gust": {"normal": {"std": 0.1}}, "bias": {"uniform": [-0.1, 0.1]}, "slip": {"normal": {"std": 0.1}}}
EQUATIONS = ["0.5*x + gust + 2*bias + x*slip", "tanh(y + bias*gust) + where(slip > 0, y, gust)"]
DISCS = ["x^2 + y^2 <= 1", "x + y >= 1"]


def listed(laws=LAWS, equations=EQUATIONS, constraints=DISCS):
    settings = {"states": list(STATES), "dynamics": {"equations": equations}, "disturbances": laws}
    box = {"low": [-2, -2], "high": [2, 2]}
    return load_problem(settings | {"safe": box, "initial": box, "obstacles": [box | {"constraints": constraints}]})


@pytest.mark.parametrize(
    "change",
    [
        {"laws": dict(sorted(LAWS.items()))},
        {"laws": dict(reversed(LAWS.items()))},
        {"equations": ["slip*x + 2*bias + gust + 0.5*x", "where(slip > 0, y, gust) + tanh(gust*bias + y)"]},
        {"constraints": DISCS[::-1]},
    ],
)
def test_the_order_of_a_problems_entries_does_not_matter(change):
    assert "given problem" in check_certificate(certificate_of(listed()), listed(**change)).checked[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"laws": {"bias": LAWS["gust"], "gust": LAWS["bias"], "slip": LAWS["slip"]}}, "the noise"),
        ({"equations": [EQUATIONS[0], EQUATIONS[1].replace("y, gust", "gust, y")]}, "the model"),
        ({"equations": ["0.5*x + 2*gust + bias + x*slip", EQUATIONS[1]]}, "the model"),
        ({"equations": EQUATIONS[::-1], "laws": dict(sorted(LAWS.items()))}, "the model"),
        ({"constraints": DISCS[:1]}, "the obstacles"),
    ],
)
def test_another_assignment_is_another_problem(change, words):
    with pytest.raises(CheckFailed, match=f"differs in {words}"):
        check_certificate(certificate_of(listed()), listed(**change))


def test_a_problem_takes_the_names_with_which_its_dynamics_were_written():
    halves = Box([-2, -2], [0, 2]), Box([0, -2], [2, 2])
    switched = from_modes([(half, ["0.5*x", "0.5*y"]) for half in halves], states=STATES)
    spec, noise = Specification(SQUARE, START), Noise(std=0.1)
    for dynamics in (DYNAMICS, switched, from_ode(["-x", "-y"], period=0.1, states=STATES)):
        assert Problem(dynamics, noise, spec).states == STATES
    assert Problem(DYNAMICS, noise, spec, states=("p", "q")).states == ("p", "q")
    assert Problem(from_equations(["x1", "x2"]), noise, spec).states == ("x1", "x2")
