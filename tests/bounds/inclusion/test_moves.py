"""A chain of moves is the system's own step, with as few axes as its form allows."""

import numpy as np
import pytest

from nnsbf.bounds import System
from nnsbf.bounds.inclusion.moves import Add, Draw, moves_of
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.pipeline import load_problem

LAWS = {"a": {"normal": {"std": 0.1}}, "b": {"uniform": [-0.2, 0.1]}, "c": {"interval": [-0.1, 0.3]}}


def system_of(equations, **more):
    box = {"low": [-1, -1], "high": [1, 1]}
    settings = {"states": ["x", "y"], "dynamics": {"equations": equations}, "disturbances": LAWS, **more}
    problem = load_problem({**settings, "safe": box, "initial": box})
    return System(problem.dynamics, problem.noise)


def require_same_step(system, rng):
    """Each source is told by its law, and must be used exactly once."""
    states, draws = rng.uniform(-1, 1, (50, 2)), system.noise.draw(rng, 50)
    waiting = {law: draws[:, k] for k, law in enumerate(system.noise.sources) if law.spread}
    points = states
    for move in moves_of(system):
        if isinstance(move, Map):
            points = move(points)
        elif isinstance(move, Draw):
            points = np.c_[points, waiting.pop(move.law)]
        else:
            noise = waiting.pop(move.law) if move.law.spread else move.law.centre
            points = points + np.multiply.outer(move.scale * noise + move.shift, np.eye(points.shape[1])[move.axis])
    assert points == pytest.approx(system.step(states, draws), rel=1e-11, abs=1e-12)


def axes(system):
    return [move.inputs for move in moves_of(system) if isinstance(move, Map)]


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        (["x + 0.1*a", "sin(y) + 3*b + c"], [2]),
        (["x + y + 0.5*(a - y)", "y + (a - y)/3"], [2, 2]),
        (["x + 0.05*clip(y + tanh(x) + 0.15*a, -1, 1)", "clip(y + tanh(x) + 0.15*a, -1, 1)"], [2, 2]),
        (["clip(x*y + a + b, -1, 1)", "clip(y + c, 0, 1)"], [2, 2]),
        (["x + y + a", "where(x + clip(y + a, -1, 1) <= -1.2, 0, y + a)"], [2, 2]),
        (["x + 0.1*y", "y - (2*x + y)*(1 + b) + a"], [3]),
        (["x + y", "y - tanh(x + a) + sin(x)"], [3]),
        (["where(x > y, x, -y) + a", "floor(4*x + b)"], [2, 2]),
    ],
)
def test_common_forms_need_no_extra_axis(equations, expected):
    system = system_of(equations)
    assert axes(system) == expected
    require_same_step(system, np.random.default_rng(0))


@pytest.mark.parametrize("covariance", [[[0.02, 0.01], [0.01, 0.03]], [[0.01, 0.02], [0.02, 0.04]]])
def test_a_covariance_is_a_change_of_axes(covariance):
    system = system_of(["sin(x) + y", "x*y"], noise={"covariance": covariance, "mean": [0.5, -1]})
    assert axes(system) == [2, 2]
    require_same_step(system, np.random.default_rng(0))


def test_an_adversary_moves_before_the_draws():
    for equations in (["x + a + c", "y"], ["x + c", "y*a"], ["sin(x + a) + c", "y"], ["x*a*c", "y"]):
        kinds = [move.law.kind for move in moves_of(system_of(equations)) if isinstance(move, Add | Draw)]
        assert kinds == ["interval", "normal"]


def random_expression(rng, depth):
    if not depth:
        return " + ".join(f"{rng.normal():.2f}*{name}" for name in rng.choice(list("xyxyabc"), rng.integers(1, 4)))
    first, second = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    forms = ["tanh({}) + {}", "({})*({})", "max({}, {})", "where({} > 0, {}, x)", "clip({}, -1, 1) - ({})/3"]
    return rng.choice(forms).format(first, second)


@pytest.mark.parametrize("seed", range(60))
def test_random_systems(seed):
    rng = np.random.default_rng(seed)
    require_same_step(system_of([random_expression(rng, rng.integers(3)) for _ in range(2)]), rng)
