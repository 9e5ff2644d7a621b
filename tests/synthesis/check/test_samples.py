"""The samples that guard stage 1 catch a wrong one, and never refuse a right one."""

from dataclasses import replace

import numpy as np
import pytest
from stored import stored_certificate

from nnsbf.bounds import Execution, System
from nnsbf.bounds.inclusion.moves import Add, moves_of
from nnsbf.bounds.inclusion.pieces import Map
from nnsbf.bounds.inclusion.sections.residuals import ResidualBounds
from nnsbf.models import Discrete, Noise, Normal, Uniform, from_equations
from nnsbf.synthesis import CheckFailed, check_certificate
from nnsbf.synthesis.check.samples import _chained, require_chain

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LINE, SQUARE = np.array([[-1.0], [1.0]]), np.array([[-1.0, -1.0], [1.0, 1.0]])
ATOMS = Discrete([-0.1, 0, 0.1], [0.25, 0.5, 0.25])


def system_of(equation, **laws):
    return System(from_equations([equation], states=["x"], disturbances=laws), Noise(std=0.2, disturbances=laws))


@pytest.mark.parametrize(
    "wrong",
    [
        lambda first, x, y: (first, x, replace(y, scale=0.999)),
        lambda first, x, y: (first, x, replace(y, shift=1e-6)),
        lambda first, x, y: (first, x, replace(y, law=Normal(0.09))),
        lambda first, x, y: (first, x, replace(x, axis=1)),
        lambda first, x, y: (first, x, y, Add(1, y.law, 1e-3)),
        lambda first, x, y: (first, x),
    ],
)
@pytest.mark.parametrize("std", [[0.1, 0.1], [0.2, 0.1]])
def test_wrong_moves_are_caught(wrong, std):
    system = System(from_equations(["0.6*x1 + 0.3*x2", "0.6*x2 - 0.3*x1"]), Noise(std=std))
    first, x, y = moves_of(system)
    assert require_chain((first, y, x), system, SQUARE)
    with pytest.raises(CheckFailed, match="differ from the system"):
        require_chain(wrong(first, x, y), system, SQUARE)


@pytest.mark.parametrize(
    "equation",
    [
        "0.05*floor(10*(0.1*round(10*x) + a))",
        "where(0.3*(a + b) > 0.3*a, 0.5*x, 0.1) + 0.1*sign(0.7*a - 0.7*b)",
        "where(0.1*round(10*x) + a + b >= 0.3, sqrt(x), 0.5)",
        "0.3*x + 0.01*floor(30*(a + 2*b)/3 + round(x))",
    ],
)
def test_a_chain_passes_where_rounding_decides_a_branch(equation):
    system = system_of(equation, a=ATOMS, b=ATOMS)
    assert require_chain(moves_of(system), system, LINE)


def test_a_chain_that_is_wrong_on_few_states_or_defined_on_more_is_caught():
    plain = system_of("0.5*x")
    for equation in ("where(x > 0.985, 0, 0.5*x)", "where(x > -0.9, 0.5*x, log(x))"):
        with pytest.raises(CheckFailed, match="differ from the system"):
            require_chain(moves_of(plain), system_of(equation), LINE)


@pytest.mark.parametrize("partial", ["sqrt(x)", "log(x)", "x^1.5 + sin(log(x))", "where(x > -2, sqrt(x), 0)"])
def test_a_value_that_may_be_undefined_stays_behind_its_guard(partial):
    system = system_of(f"where(x + a + b > 0.25, {partial}, 0.5)", a=Uniform(-0.1, 0.1), b=Uniform(-0.1, 0.1))
    moves, draws = moves_of(system), system.noise.draw(np.random.default_rng(0), 99)
    points = np.linspace(-1, 1, 99)[:, None]
    assert _chained(moves, points, draws) == pytest.approx(system.step(points, draws))
    assert max(move.inputs for move in moves if isinstance(move, Map)) == 2 + partial.startswith("where")


@pytest.mark.parametrize("other", ["0.3*a + b", "0.3000001*a + b", "0.301*a + b", "1e-12*b"])
def test_nearly_dependent_sums_give_no_huge_coefficient(other):
    system = system_of(f"0.5*x + 0.3*(0.3*a + b) + 0.1*tanh(x + 0.7*({other}))", a=Normal(0.2), b=Normal(0.3))
    graphs = [graph for move in moves_of(system) if isinstance(move, Map) for graph in move.graphs]
    assert max(np.abs(graph.to_arrays()["weights"]).max() for graph in graphs) < 10
    assert require_chain(moves_of(system), system, LINE)


@pytest.mark.parametrize("name", ["forms", "first_order", "jump", "adversary", "modes"])
def test_a_tube_of_another_model_is_caught_though_stage_one_confirms_it(name, monkeypatch):
    certificate, right = stored_certificate(f"tube_{name}"), ResidualBounds.__init__
    modes = certificate.dynamics.modes
    monkeypatch.setattr(ResidualBounds, "__init__", lambda self, _, *rest: right(self, modes, *rest))
    swapped = tuple(replace(mode, graph=replace(mode.graph, outputs=mode.graph.outputs - 1)) for mode in modes)
    other = replace(certificate, dynamics=replace(certificate.dynamics, modes=swapped))
    assert any("samples" in line for line in check_certificate(certificate, execution=Execution(1)).checked)
    with pytest.raises(CheckFailed, match="the model leaves the bounds"):
        check_certificate(other, execution=Execution(1))
