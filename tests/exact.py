"""True risks of small problems, with none of the numerics of the engines or the checker; and random such problems.

Both oracles give the risk from single starts. An adversary is given only a few of its choices, so with an interval
they are at most the true risk. `true_risk` picks the oracle, and says how far it may be above the truth.
"""

import itertools
from functools import cache

import numpy as np
from scipy import stats

from nnsbf.bounds import System
from nnsbf.models import (
    Box,
    Discrete,
    Dynamics,
    Interval,
    Laplace,
    Noise,
    Normal,
    Specification,
    Triangular,
    TruncatedNormal,
    Uniform,
)
from nnsbf.models.graph.builder import Builder
from nnsbf.models.properties.sets import Constraints

DENSITIES = ("normal", "uniform", "triangular", "truncated_normal", "laplace")
ATOMS = ("discrete", "none", "interval")


def distribution(law):
    """scipy's version of a law with a density."""
    if isinstance(law, Normal):
        return stats.norm(law.mean, law.std)
    if isinstance(law, Laplace):
        return stats.laplace(0, law.scale)
    if isinstance(law, TruncatedNormal):
        return stats.truncnorm(law.low / law.std, law.high / law.std, 0, law.std)
    shape = stats.uniform if isinstance(law, Uniform) else lambda *place: stats.triang(0.5, *place)
    return shape(law.low, law.high - law.low)


def _choices(laws, nodes=16):
    """For each choice of the adversary, ``draws[outcome, source]`` and their probabilities."""
    options = []
    for law in laws:
        if isinstance(law, Interval):
            options.append([[(value, 1.0)] for value in np.linspace(law.low, law.high, 3)])
        elif isinstance(law, Discrete):
            options.append([[pair for pair in zip(law.values, law.probabilities, strict=True) if pair[1]]])
        else:
            options.append([[(v, 1 / nodes) for v in distribution(law).ppf((np.arange(nodes) + 0.5) / nodes)]])
    for choice in itertools.product(*options):
        outcomes = list(itertools.product(*choice))
        table = np.array(outcomes).reshape(len(outcomes), len(laws), 2)
        yield table[..., 0], table[..., 1].prod(axis=1)


def _in_goal(spec, points):
    return np.any([box.contains(points) for box in spec.target or spec.final], axis=0)


def _backwards(spec, points, expectation, forever):
    """The risk at each point. ``forever`` is the number of steps that stands for an unbounded horizon."""
    safe = spec.is_safe(points)
    accepted = safe & _in_goal(spec, points) if spec.target or spec.final else safe
    going = safe & ~accepted if spec.target else safe
    last = values = np.where(accepted, 0.0, 1.0)
    for _ in range(forever if spec.forever else spec.horizon):
        values = np.where(going, expectation(values), last)
    return values


def chain_risk(system, spec, starts, forever=2000, most_states=200_000):
    """For laws of atoms alone: the Markov chain of all the states that can be reached.

    It is exact if float64 computes them exactly, as with small dyadic numbers. For ever, they must be finitely many.
    """
    choices, numbers = list(_choices(system.noise.sources)), {}

    def number(points):
        return [numbers.setdefault(point, len(numbers)) for point in map(tuple, points.tolist())]

    first, successors = number(np.asarray(starts, dtype=float)), [[] for _ in choices]
    for _ in itertools.count() if spec.forever else range(spec.horizon):
        fresh = np.array(list(numbers)[sum(map(len, successors[0])) :])
        if not len(fresh):
            break
        assert len(numbers) <= most_states
        stopped = ~spec.is_safe(fresh) | (_in_goal(spec, fresh) if spec.target else False)
        for found, (draws, _) in zip(successors, choices, strict=True):
            before = np.repeat(fresh, len(draws), axis=0)
            after = system.step(before, np.tile(draws, (len(fresh), 1)))
            after = np.where(np.repeat(stopped, len(draws))[:, None], before, after)
            found.append(np.reshape(number(after), (len(fresh), -1)))
    tables = [np.concatenate(found) for found in successors]

    def expectation(values):  # a state of the last step is never left
        worst = np.max([values[table] @ weights for table, (_, weights) in zip(tables, choices, strict=True)], axis=0)
        return np.append(worst, values[len(worst) :])

    return _backwards(spec, np.array(list(numbers)), expectation, forever)[first]


def quadrature_risk(system, spec, starts, cells=None, window=None, forever=60):
    """For one or two states whose added noise is independent: the midpoint rule, with each cell's exact mass.

    Leaving the ``window``, by default the safe set's box, is a failure. A density among the disturbances is replaced
    by its quantiles. An axis whose noise has atoms is rounded to the cells' centres, and so is less accurate.
    """
    noise, window, cells = system.noise, window or spec.safe, cells or {1: 512, 2: 64}[spec.dim]
    assert noise.factor is None
    edges = np.linspace(window.low, window.high, cells + 1).T
    centres = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2, indexing="ij"), axis=-1).reshape(-1, spec.dim)
    points = np.vstack([centres, starts])
    atomic = [axis for axis, law in enumerate(noise.laws) if law.has_atoms]
    choices = list(_choices([*noise.disturbances.values(), *(noise.laws[axis] for axis in atomic)]))
    drawn = [*range(len(noise.disturbances)), *(len(noise.disturbances) + axis for axis in atomic)]

    @cache
    def masses(draw):
        draws = np.zeros((len(points), len(noise.sources)))
        draws[:, drawn] = draw
        gaps = edges[:, None] - system.step(points, draws).T[..., None]
        laws = zip(noise.laws, gaps, strict=True)
        return [np.diff(1.0 * (z > 0) if law.has_atoms else distribution(law).cdf(z)) for law, z in laws]

    def one(values, draw):
        first, *second = masses(tuple(draw))
        success = first @ (1 - values[: len(centres)].reshape(cells, -1))
        return 1 - (success * second[0] if second else success).sum(axis=1)

    def expectation(values):
        return np.max([weights @ [one(values, draw) for draw in draws] for draws, weights in choices], axis=0)

    return _backwards(spec, points, expectation, forever)[len(centres) :]


def initial_corners(spec):
    """The corners and centres of the initial boxes that are in the initial set."""
    found = []
    for box in spec.initial:
        points = np.array([*itertools.product(*box.corners.T), box.corners.mean(axis=0)])
        found.append(points[box.contains(points)])
    return np.concatenate(found)


def true_risk(system, spec):
    """The largest risk from `initial_corners`, and its error: for quadrature, twice what coarser cells change."""
    starts = initial_corners(spec)
    if all(law.has_atoms for law in system.noise.sources):
        return chain_risk(system, spec, starts).max(), 1e-12
    fine = quadrature_risk(system, spec, starts).max()
    return fine, 2 * abs(fine - quadrature_risk(system, spec, starts, {1: 256, 2: 32}[spec.dim]).max()) + 1e-12


def random_law(kind, rng):
    """Of a spread near 0.1, and not symmetric about 0 if it need not be. Atoms are multiples of 1/16."""
    low, high = -rng.integers(2, 6) / 16, rng.integers(2, 6) / 16
    return {
        "normal": Normal(high / 2, low / 8),
        "uniform": Uniform(low, high),
        "triangular": Triangular(1.5 * low, 1.5 * high),
        "truncated_normal": TruncatedNormal(high / 2, low / 2, 2 * high),
        "laplace": Laplace(high / 3),
        "discrete": Discrete((low, 0.0, high), tuple(rng.dirichlet([2, 4, 2]))),
        "none": Normal(0.0),
        "interval": Interval(-1 / 16, rng.integers(0, 3) / 16),
    }[kind]


def ball(centre, radius):
    centre, builder = np.asarray(centre, dtype=float), Builder(len(centre))
    offset = builder.inputs.affine(np.eye(centre.size), -centre)
    graph = builder.finish((offset * offset).affine(np.ones((1, centre.size)), np.array([-(radius**2)])))
    return Box(centre - radius, centre + radius, Constraints(graph))


def random_problem(seed, kinds, goal="safe", constraints=False, horizon=3):
    """A linear contraction with a law of each kind on its axes, and an obstacle. ``goal`` may be target or final.

    All numbers are dyadic, so atoms land exactly on the faces of the sets, and of grids of 2ᵏ cells.
    """
    rng, dim = np.random.default_rng(seed), len(kinds)
    matrix = np.eye(dim) / 2 + (1 - np.eye(dim)) * rng.integers(-1, 2, (dim, dim)) / 8
    noise = Noise(laws=[random_law(kind, rng) for kind in kinds], mean=rng.integers(-1, 2, dim) / 32)

    def shape(centre, radius):
        return ball(centre, radius) if constraints else Box(centre - radius, centre + radius)

    side = rng.choice([-1.0, 1.0], dim)
    goals = {} if goal == "safe" else {goal: shape(-side / 16, rng.integers(3, 6) / 16)}
    safe = shape(np.zeros(dim), 1.0)
    spec = Specification(safe, shape(-side * 7 / 16, 1 / 16), shape(side / 2, 1 / 4), horizon, **goals)
    return System(Dynamics.linear(matrix), noise), spec
