"""Seeded small problems with every kind of move, law, set and goal, and the second-order recursion on them."""

import numpy as np

from nnsbf.bounds import Execution, Grid, System
from nnsbf.models import (
    Box,
    Discrete,
    Interval,
    Laplace,
    Noise,
    Normal,
    Specification,
    Triangular,
    TruncatedNormal,
    Uniform,
    from_equations,
    from_modes,
    inequalities,
)
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.recursion.multilinear.engine import MultilinearEngine

ONE_THREAD = Execution(threads=1)
FIRST_EQUATIONS = [
    "0.7*x + 0.2*{y} + w",
    "0.6*x + 0.2*sin(3*{y}) - 0.5*w + 0.05",
    "clip(0.9*x + 0.1*{y} + w, -0.75, 1)",
    "0.6*x*(1 + w) + 0.1*{y}",
    "tanh(0.8*x + w) - 0.2*abs({y})",
    "where(x > 0.1, 0.5*x - 0.1, 0.7*x + 0.1*{y}) + w",
    "0.5*x + 0.5*w + 0.3*v",
    "-0.8*x + 0.1*{y}^2",
]
SECOND_EQUATIONS = ["0.6*y - 0.2*x", "0.5*y + 0.1*x + v", "0.7*y - 0.3*x + 0.5*w", "0.5*y + 0.2*x*y"]


def random_law(rng, size):
    size *= rng.choice([0.25, 1.0, rng.uniform(0.02, 2)])
    laws = [
        Normal(size / 2, rng.choice([0, size / 3])),
        Laplace(size / 4),
        Uniform(-size, size * rng.choice([1, 0.5])),
        Triangular(-size, size),
        TruncatedNormal(size * rng.choice([0.3, 3]), -size, 2 * size),
        Discrete([-size, 0, size * rng.choice([1, 0.7])], [0.125, 0.75, 0.125]),
        Interval(-size / 2, size / 4),
    ]
    return laws[rng.integers(len(laws))]


def random_node_problem(seed, dim):
    rng, states = np.random.default_rng(seed), ["x", "y"][:dim]
    equations = [str(rng.choice(FIRST_EQUATIONS)).format(y=states[-1]), str(rng.choice(SECOND_EQUATIONS))][:dim]
    named = {name: random_law(rng, 0.125) for name in "wv" if any(name in e.replace("where", "") for e in equations)}
    dynamics = from_equations(equations, states=states, disturbances=list(named))
    if len(named) < 2 and rng.random() < 0.15:
        halves = Box([-np.inf] * dim, [0.25, np.inf][:dim]), Box([0.25, -np.inf][:dim], [np.inf] * dim)
        modes = zip(halves, (equations, ["0.5*x - 0.1", *equations[1:]]), strict=True)
        dynamics = from_modes(list(modes), states=states, disturbances=list(named))
    added = [
        {},
        {"laws": [random_law(rng, 0.125) for _ in states]},
        {"std": [0.1, 0.0][:dim], "mean": [0.01, -0.03125][:dim]},
        {"covariance": np.array([[0.01, 0.004], [0.004, 0.005]])[:dim, :dim]},
    ][rng.integers(4)]

    def region(centre, radius):
        ball = inequalities([" + ".join(f"({name} - {centre})^2" for name in states) + f" <= {radius**2}"], states)
        return Box([centre - radius] * dim, [centre + radius] * dim, ball if rng.random() < 0.3 else None)

    safe = region(0.0, 1.0) if rng.random() < 0.8 else Box([-1.0] * dim, [np.inf] * dim)
    key = rng.choice(["", "", "target", "final"])
    horizon = [1, 3, 7, 60, 5000 if not key else 4, "forever" if key != "final" else 2][rng.integers(6)]
    spec = Specification(
        safe,
        region(0.3, rng.choice([0.05, 0.125])),
        [region(-0.7, rng.choice([0.25, 0.1]))][: rng.integers(2)],
        horizon,
        **({str(key): region(0.0, 0.25 if key == "target" else 0.5)} if key else {}),
    )
    return System(dynamics, Noise(**added, disturbances=named)), spec


def solved(system, spec, cells=None):
    """The engine's first level, on this many cells for each state if the safe set is bounded."""
    grid = Grid.uniform(spec.safe.faces, cells) if cells and spec.safe.is_bounded else None
    brief = Brief(Request(system, spec, ONE_THREAD, grid=grid), system, 1e-6, 0.0, 1e9)
    return MultilinearEngine(brief).advance(ONE_THREAD, 1.0)
