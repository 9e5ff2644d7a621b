"""Plans that are built by hand, with no pilots and no clock; seeded problems; and the engine on a given grid."""

import numpy as np

from nnsbf.bounds import Execution, Grid, System
from nnsbf.bounds.inclusion.operators import Compose, operators_of, rotated
from nnsbf.bounds.partition.lattice import Lattice, halves, shape_of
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
from nnsbf.pipeline import load_problem
from nnsbf.synthesis import Certificate, check_certificate
from nnsbf.synthesis.barriers.plan import LEAF, Discretisation, Domain, Plan, RegionTree, Step
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.iteration.composition import UNBOUNDED, Models
from nnsbf.synthesis.iteration.engine import IterationEngine
from nnsbf.synthesis.iteration.sets import Sets, without_rim
from nnsbf.synthesis.iteration.solving import Prepared, value_iteration
from nnsbf.synthesis.iteration.weights import quadrature_of, stencil_of

ONE_THREAD = Execution(threads=1)
RARE = 1e-12


def span(low, high):
    return {"low": np.atleast_1d(low).tolist(), "high": np.atleast_1d(high).tolist()}


def stated(equations, **settings):
    problem = load_problem({"dynamics": {"equations": equations}, **settings})
    return System(problem.dynamics, problem.noise), problem.spec


def certificate_of(system, spec, result):
    return Certificate(spec, system.noise, result, system.dynamics, states=tuple(f"x{d}" for d in range(spec.dim)))


def checked(system, spec, result):
    check_certificate(certificate_of(system, spec, result), None, ONE_THREAD)
    return result


def solve(system, spec, cells=None, refinements=1, enough=1e-6):
    """The engine's best result, checked: on so many cells for each state, or else of up to so many refinements."""
    request = Request(system, spec, ONE_THREAD, grid=cells and Grid.uniform(spec.safe.faces, cells))
    engine, results = IterationEngine(Brief(request, system, 1e-6, 0.0, 1e9)), []
    while len(results) < refinements and engine.next_seconds(1e9) < np.inf:
        results.append(engine.advance(ONE_THREAD, 1.0))
        if results[-1].risk_bound < enough:
            break
    return checked(system, spec, min(results, key=lambda result: result.risk_bound))


def whole(lattice):
    return np.array([0 * lattice.counts, lattice.counts], np.int64)


def discretised(operator, lattice, power, draw_cells=4, depth=4, parts=2):
    """With regions halved ``depth`` times. Returns stage 1 too: as it is, and as the engine's kernel reads it."""
    draws = tuple(quadrature_of(law, draw_cells, RARE, power) for law in operator.draws)
    root = np.c_[whole(lattice), np.array([[0, len(draw.ends)] for draw in draws], np.int64).reshape(-1, 2).T]
    nodes, waiting, leaves = [], [(root, depth)], 0
    for window, left in waiting:
        axis = np.ptp(window, axis=0).argmax()
        if left and np.ptp(window[:, axis]) > 1:
            nodes.append([axis, window[:, axis].sum() // 2, len(waiting)])
            waiting += [(half, left - 1) for half in halves(window[None], axis[None])]
        else:
            nodes.append([LEAF, 0, leaves])
            leaves += 1
    own = Discretisation(lattice, draws, (parts,) * len(operator.choices), RegionTree(root, np.array(nodes)))
    windows = own.tree.regions()[0]
    models = operator.bound(own.boxes(windows), own.parts, ONE_THREAD)

    ends = np.concatenate([windows[..., : lattice.dim], own.boxes(windows)[..., lattice.dim :]], axis=2)
    inverse = 2 / np.where(np.ptp(ends, axis=1) > 0, np.ptp(ends, axis=1), np.inf)
    frames = np.stack([windows.mean(axis=1), np.ptp(windows, axis=1) / 2, ends.mean(axis=1), inverse], axis=2)
    starts = np.searchsorted(models.region, np.arange(leaves + 1))
    remainder = models.remainder + 1e-10 * (np.abs(models.coefficients).sum(axis=2) + models.remainder)
    terms = np.dstack([models.coefficients, np.minimum(remainder, UNBOUNDED)])
    table = np.c_[starts[:-1], np.diff(starts), frames.reshape(leaves, -1)]
    return own, models, Models(own.tree.nodes, table, np.ascontiguousarray(terms))


def prepared(system, spec, cells, stationary=False, power=8, overshoot=2.0, holes=0.0, seed=0, **stage_one):
    """The operators, and a plan in which the steps take turns among the phases, with ``cells[phase]`` on each axis.

    Its rotations are random, and a random share ``holes`` of the cells is left out of the domains.
    """
    rng, plain = np.random.default_rng(seed), operators_of(system)
    maps = [place for place, own in enumerate(plain) if isinstance(own, Compose)]
    rotations = [np.linalg.qr(rng.normal(size=(plain[place].normal_inputs.size,) * 2))[0] for place in maps]
    operators, phases, models, sets = rotated(plain, rotations), [], {}, []
    for phase, count in enumerate(cells):
        following = states = Lattice(spec.safe.low, spec.safe.high, np.full(spec.dim, float(count)))
        sets.append(Sets(spec, states, whole(states)))
        entries = []
        for place, own in reversed(list(enumerate(operators))):
            if isinstance(own, Compose):
                following = Lattice(*np.outer([-1.6, 1.7, 2 * count], np.ones(own.dim))) if place else states
                entry, _, models[phase, place] = discretised(own, following, power, **stage_one)
            else:
                entry = stencil_of(own, float(following.spacing[own.axis]), 2 * count, RARE, power)
            entries.insert(0, entry)
        phases.append(tuple(entries))
    steps = []
    for time in range(1 if stationary else spec.steps + 1):
        phase = time % len(cells)
        windows = [whole(phases[phase][place].lattice) for place in maps]
        masks = [without_rim(rng.random(shape_of(window)) >= holes) for window in windows]
        masks[0] &= ~sets[phase].decided(windows[0])
        steps.append(Step(phase, tuple(map(Domain.of, windows, masks))))
    plan = Plan(power, overshoot, 2048, 4, tuple(rotations), tuple(phases), tuple(steps))
    return operators, Prepared(plan, models, sets, [])


def by_hand(system, spec, cells, execution=ONE_THREAD, **options):
    """The result of such a plan, checked."""
    operators, plan = prepared(system, spec, cells, **options)
    return checked(system, spec, value_iteration(operators, spec, plan, None, execution)[0])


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


def varied_problem(seed, dim):
    """With every kind of operator, law, set and goal."""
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
