"""Logged steps of a known system, against right and wrong plants; and logs as spreadsheets save them."""

import dataclasses

import numpy as np
import pytest
from command_line import nnsbf, write_problem
from onnx_models import linear_policy

from nnsbf.models import InputError
from nnsbf.pipeline import load_problem
from nnsbf.pipeline.comparing import compare_plant
from nnsbf.pipeline.environment.logs import read_log

PROBLEM = {
    "states": ["x", "v"],
    "dynamics": {
        "controller": {"model": "policy.onnx", "outputs": ["force"]},
        "equations": ["x + 0.1*v", "0.9*v + 0.1*force"],
    },
    "noise": {"std": [0, 0.02]},
    "safe": {"low": [-1, -1], "high": [1, 1]},
    "initial": {"low": [-0.1, -0.1], "high": [0.1, 0.1]},
}


@pytest.fixture(autouse=True)
def policy(here, few_points):
    linear_policy(here / "policy.onnx", [[-3, -2]])


def logged(extra=lambda x, v, u: 0, seed=0, std=0.02, count=600):
    rng = np.random.default_rng(seed)
    x, v, u = rng.uniform(-1, 1, (3, count))
    after = np.column_stack([x + 0.1 * v, 0.9 * v + 0.1 * u + rng.normal(0, std, count) + extra(x, v, u)])
    return np.column_stack([x, v]), u, after


def doubts(log, changes=()):
    found = compare_plant(dataclasses.replace(load_problem(PROBLEM, dict(changes)), transitions=log))["transitions"]
    assert found["text"].startswith("evidence, not a proof")
    assert ("NOT" in found["text"]) == bool(found["doubts"])
    return " ".join(found["doubts"])


@pytest.mark.parametrize("seed", range(5))
def test_the_right_plant_explains_its_log_also_when_that_is_rounded(seed):
    assert not doubts(log := logged(seed=seed, count=[30, 600][seed % 2]))
    assert not doubts([part.round(3) for part in log])


@pytest.mark.parametrize(
    ("log", "words"),
    [
        (logged(lambda x, v, u: 0.05 * (x > 0.5)), "for x from 0.5"),
        (logged(lambda x, v, u: 0.03 * u), "for action 1 from"),
        (logged(std=0.04), "the next v scatters about the plant's by 0.04"),
        (logged(lambda x, v, u: 0.2 * (np.arange(600) == 41)), "in 1 of 600 steps: at row 42"),
        ((*logged()[:2], logged()[2] + [0.001, 0]), "the next x is out of the noise's reach in 600 of 600"),
    ],
)
def test_a_misfit_is_found_and_placed(log, words):
    assert words in doubts(log)


def test_wider_noise_an_interval_and_a_range_explain_it():
    biased = logged(lambda x, v, u: 0.03 * u)
    assert not doubts(logged(std=0.005))
    assert not doubts(
        biased, {"disturbances.d.interval": [-0.03, 0.03], "dynamics.equations.2": "0.9*v + 0.1*force + d"}
    )
    assert not doubts(biased, {"dynamics.parameters.k.range": [0.1, 0.14], "dynamics.equations.2": "0.9*v + k*force"})


def test_previous_values_come_from_the_row_above():
    rng, states = np.random.default_rng(0), [np.zeros(2)]
    actions = rng.uniform(-1, 1, 200)
    for late in (0, *actions[:-1]):
        states.append([[1, 0.1], [0, 0.9]] @ states[-1] + [0, 0.1 * late + rng.normal(0, 0.02)])
    log = states[:-1], actions, states[1:]
    assert "the next v" in doubts(log)
    assert not doubts(log, {"dynamics.equations.2": "0.9*v + 0.1*previous(force, 0)"})


ROWS = [[0.5, -0.25, 1.5, 0.75, 0.125], [0.75, 0.125, -2.5, 1e-3, 0]]
PLAIN = "x,v,force,next_x,next_v\n0.5,-0.25,1.5,0.75,0.125\n0.75,0.125,-2.5,1e-3,0\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("next_v\n", "next_v\nm,m/s,N,m,1/s\n").encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("-", "−").encode("utf-16"),
        ("sep=;\nVersuch 3, März;;;;\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;;;\n").encode("cp1252"),
        ("# " + PLAIN.replace(",", " ")).encode(),
        b'time,V (m/s),X,action,x\',v next,note\n0,-0.25,"0,5",1.5,0.75,0.125,"a, b"\n\n1,0.125,0.75,-2.5,1E-03,0,\n',
        b"episode,x,v,u\n1,9,9,9\n2,0.5,-0.25,1.5\n2,0.75,0.125,-2.5\n2,0.001,0,7\n",
    ],
)
def test_a_log_is_read_as_it_was_saved(here, content):
    (here / "log.csv").write_bytes(content)
    assert np.hstack(read_log("log.csv", ["x", "v"], ["force"])[:3]).tolist() == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("1.5", ""), "line 2, column 3 is empty"),
        (PLAIN.replace("1.5", '"1,500"'), "line 2, column 3 has '1,500'"),
        (PLAIN.replace("1.5", "1,5"), "line 2 has more cells"),
        (PLAIN.replace("1e-3", "nan"), "line 3, column 4"),
        (PLAIN.replace("\n0.5", "\n#DIV/0!"), "line 2, column 1"),
        (PLAIN.replace("next_v", "reward"), "no column next_v"),
        (PLAIN.replace("next_", ""), "two columns are called x"),
        (PLAIN.partition("\n")[2], "add a header such as x,v,action,next_x,next_v"),
        (PLAIN.partition("\n")[0], "no transition"),
    ],
)
def test_an_unclear_log_is_refused_with_its_line(here, content, message):
    (here / "log.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_log("log.csv", ["x", "v"], ["force"])


def test_a_log_that_is_not_explained_fails_a_strict_check(here):
    np.savez("log.npz", **dict(zip(("states", "actions", "next_states"), logged(std=0.1), strict=True)))
    write_problem(here / "p.yaml", **PROBLEM | {"noise": {"std": 0.02}}, transitions="log.npz")
    printed = " ".join(nnsbf("run", "p.yaml", "--threads", 1).stdout.split())
    assert "do NOT explain 600 transitions of log.npz" in printed
    assert "Take care: the plant and its noise do not explain log.npz" in printed
    assert "do not explain" in nnsbf("check", "nnsbf-out", "--strict", status=1).stderr
    nnsbf("report", "nnsbf-out")
    page = (here / "report.html").read_text(encoding="utf-8")
    assert "v&#x27; = 0.9*v + 0.1*force" in page
    assert "do NOT explain" in page
