"""The report for goals, curved sets, infinite faces, unbounded horizons and tubes."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure

from nnsbf.bounds.partition.lattice import Lattice
from nnsbf.pipeline import SimulatedRisk, load_problem, plot, run, write_report
from nnsbf.pipeline.reporting.figures import history_figure
from nnsbf.pipeline.reporting.scene import Scene
from nnsbf.pipeline.wording.claim import claim
from nnsbf.synthesis import BarrierResult, Certificate
from nnsbf.synthesis.barriers.multilinear import NodeBarrier

PLANE = {
    "states": ["x", "y"],
    "dynamics": {"equations": ["0.5*x + 0.1*d", "0.5*y"]},
    "disturbances": {"d": {"uniform": [-1, 1]}},
    "safe": {"low": [-1, -1], "high": [1, 1]},
    "initial": {"low": [0.4, 0.4], "high": [0.5, 0.5]},
    "horizon": 3,
}
GOAL = {"low": [-0.2, -0.2], "high": [0.2, 0.2]}


def height(x, y, layer):
    return 0.01 * (layer + 1) * (2 + x + y / 2)


def with_nodes(record=None, **changes):
    """A certificate to draw, not a proof: three layers of `height` on [−0.75, 0.75]²."""
    problem = load_problem(PLANE | changes)
    spec, ticks = problem.spec, np.linspace(-0.75, 0.75, 7)
    values = np.array([height(ticks[:, None], ticks, layer) for layer in range(3)], dtype=np.float32)
    lattice = Lattice(np.full(2, -1.0), np.full(2, 1.0), np.full(2, 8))
    growth = None if spec.horizon == 3 or spec.target else (0.0, 0.0)  # or the layers would not reach the horizon
    barrier = NodeBarrier(spec, (lattice,), (), ((np.array([[1, 1], [7, 7]]),),), values.ravel(), growth)
    risks = np.linspace(0.01, 0.1, 4 if spec.forever else spec.steps + 1)
    result = BarrierResult("auto", barrier, risks, forever=spec.forever)
    return Certificate(spec, problem.noise, result, problem.dynamics, states=problem.states, record=record or {})


def drawn(certificate, *arguments, **options):
    ax = plot(certificate, *arguments, ax=Figure().add_subplot(), **options)
    handles, labels = ax.get_legend_handles_labels()
    return ax, dict(zip(labels, handles, strict=True))


def shown_at(ax, x, y):
    (left, right, bottom, top), values = ax.images[0].get_extent(), ax.images[0].get_array()
    return values[int((y - bottom) / (top - bottom) * len(values)), int((x - left) / (right - left) * values.shape[1])]


@pytest.mark.parametrize(
    ("changes", "step", "layer", "words"),
    [
        ({}, 2, 0, "for 3 steps"),
        ({"final": GOAL}, 1, 1, "ends outside the final set"),
        ({"target": GOAL, "horizon": "forever"}, 1, 1, "The proof needs only 3 steps"),
        ({"horizon": "forever"}, 0, 2, "ever becomes unsafe"),
        ({"horizon": 100_000}, 0, 2, "the first 200 steps"),
        ({"safe": {"low": [-1, "-inf"], "high": ["inf", "inf"]}}, 0, 2, "(-∞, ∞)"),
    ],
)
def test_a_multilinear_barrier_is_drawn_for_each_goal(changes, step, layer, words, tmp_path):
    certificate = with_nodes(**changes)
    ax, named = drawn(certificate, step=step)
    assert shown_at(ax, 0.6, -0.4) == pytest.approx(height(0.6, -0.4, layer), rel=0.01)
    assert shown_at(ax, -0.8, 0) is np.ma.masked
    assert ("Target" in named, "Final set" in named) == ("target" in changes, "final" in changes)
    write_report(certificate, tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_curved_set_has_its_own_outline():
    obstacle = {"low": [-1, -1], "high": [-0.4, 1], "constraints": ["(x + 0.5)^2 + y^2 <= 0.09"]}
    outline = drawn(with_nodes(obstacles=[obstacle]))[1]["Obstacle"].get_path()
    assert outline.get_extents().extents == pytest.approx([-0.8, -0.3, -0.4, 0.3], abs=0.005)
    assert outline.contains_points([(-0.7, 0.2), (-0.75, 0.25)]).tolist() == [True, False]


def test_a_curved_set_is_stated_with_its_parameters():
    dynamics = PLANE["dynamics"] | {"parameters": {"k": 2, "r": "k/8"}}
    [obstacle] = with_nodes(dynamics=dynamics, obstacles={"constraints": "x^2 + y^2 <= r^2"}).spec.obstacles
    assert str(obstacle) == "all states where x^2 + y^2 <= r^2 (r = 0.25)"


def with_risk(risk, **changes):
    certificate = with_nodes({"simulated": SimulatedRisk((0.5, 0.5), 1000, 0, 0, 5e-3).to_json()}, **changes)
    return dataclasses.replace(
        certificate, result=dataclasses.replace(certificate.result, risk_by_horizon=np.full(4, risk))
    )


def test_the_axis_of_a_tiny_risk_has_no_tick_above_one():
    ticks = drawn(with_risk(1e-299), "horizon")[0].get_yticks()
    assert (ticks.min(), ticks.max()) == (1e-300, 1)


def test_a_risk_of_zero_is_stated_as_exact():
    assert claim(with_risk(0.0, horizon="forever")).endswith("for ever with probability 1.")


def test_levels_of_one_size_are_drawn_against_time():
    levels = [{"cells": 1, "risk_bound": 0.1**k, "seconds": k, "engine": "tube"} for k in (1, 2)]
    assert drawn(with_nodes({"levels": levels}), "refinement")[0].get_xlabel() == "seconds"


def test_a_rare_estimate_is_labelled(tmp_path):
    rare = SimulatedRisk((0.5, 0.5), 1000, 0, 2e-7, 9e-7, rare=5e-7)
    certificate = with_nodes({"simulated": rare.to_json()})
    (bar,) = (bar for name, bar in drawn(certificate, "horizon")[1].items() if "importance sampling" in name)
    assert bar.lines[0].get_xydata().tolist() == [[3, 5e-7]]
    write_report(certificate, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "≈ 5e-07" in text
    assert "0 of 1,000" not in text


def test_a_tube_in_twelve_states_is_drawn_against_time(tmp_path):
    source = {
        "dynamics": {"linear": {"A": (0.6 * np.eye(12) + 0.2 * np.eye(12, k=1)).tolist()}},
        "noise": {"std": 0.01},
        "safe": {"low": [-1] * 11 + [-50], "high": [1] * 12},
        "initial": {"low": [0.4] * 12, "high": [0.5] * 12},
        "horizon": 6,
        "synthesis": {"method": "tube"},
    }
    certificate = run(load_problem(source), cache=False).certificate
    envelope, axs = certificate.result.barrier.envelope(), history_figure(Scene(certificate)).axes
    assert len(axs) == 12
    for axis, ax in enumerate(axs):
        (band,) = (each for each in ax.collections if each.get_label() == "The tube")
        corners = band.get_paths()[0].vertices
        assert np.unique(corners[corners[:, 0] == 3, 1]) == pytest.approx(envelope[3, :, axis])
    assert [ax.get_title() for ax in axs[-2:]] == ["", "safe from -50 to 1"]
    write_report(dataclasses.replace(certificate, record={}), tmp_path / "report.html")
    assert "<h2>The tube</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("constraint", "ratio"),
    [("(x + 0.5)^2 + y^2 <= 0.3^2", 1), ("sqrt((x + 0.5)^2 + y^2) <= 0.004", 1), ("(x + 0.5)^2 + 4*y^2 <= 0.04", 2)],
)
def test_a_circle_is_drawn_round_however_small(constraint, ratio):
    ax, parts = drawn(with_nodes(obstacles=[{"constraints": [constraint]}], safe={"low": [-3, -1], "high": [3, 1]}))
    radii = np.hypot(*((parts["Obstacle"].get_path().vertices - [-0.5, 0]) * [1, ratio]).T)
    assert radii.min() > 0.99 * radii.max()
    assert ax.get_aspect() == (1 if ratio == 1 else "auto")
