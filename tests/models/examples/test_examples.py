"""The built-in examples are what their files say."""

import importlib
import itertools
import math

import numpy as np
import onnx
import onnxruntime
import pytest
from systems import points_in

from nnsbf.bounds import Execution
from nnsbf.models import InputError
from nnsbf.models.examples import copy_example, example_description, example_names, example_path
from nnsbf.pipeline import load_problem, run
from nnsbf.synthesis import check_certificate

SETTLING = ["pendulum", "pendulum-controller", "unicycle-controller"]
SHOWCASES = ["hover", "ferry", "satellite", "planar-drone"]
LEARNED = [*SETTLING, *SHOWCASES, "cruise", "robot"]


@pytest.mark.parametrize("name", example_names())
def test_a_copy_is_the_same_problem(name, tmp_path):
    built_in, copy = load_problem(name.upper().replace("-", "_")), load_problem(copy_example(name, tmp_path / "new")[0])
    assert (copy.dynamics.hash, copy.spec, copy.name) == (built_in.dynamics.hash, built_in.spec, name)
    assert built_in.spec.unsafe_start() is None
    assert 20 < len(example_description(name)) < 90


def test_copying_never_overwrites(tmp_path):
    (tmp_path / "pendulum.onnx").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        copy_example("pendulum", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("name", SETTLING)
def test_a_learned_loop_settles_without_noise_and_stays_far_from_danger_with_it(name):
    problem, rng = load_problem(name), np.random.default_rng(0)
    corners = np.array(list(itertools.product(*problem.spec.initial[0].corners.T)))
    quiet, noisy = corners, np.repeat(corners[:, None], 1000, axis=1)
    for _ in range(problem.spec.horizon):
        quiet, noisy = (
            problem.dynamics(quiet),
            problem.dynamics(noisy) + rng.normal(size=noisy.shape) * problem.noise.std,
        )
        assert (problem.spec.safe.high - abs(noisy.mean(axis=1)) > 5.5 * noisy.std(axis=1)).all()
    for _ in range(50):
        quiet = problem.dynamics(quiet)
    assert np.ptp(quiet, axis=0).max() < 1e-6
    assert abs(quiet).max() < 0.02


@pytest.mark.parametrize("name", LEARNED)
def test_a_network_is_small_and_has_no_metadata(name):
    model = onnx.load(example_path(name).with_suffix(".onnx"))
    assert model.ByteSize() < 10_000
    assert not any(part.doc_string or part.metadata_props for part in (model, model.graph, *model.graph.node))


def test_the_pendulum_network_fits_its_training_target():
    torch = pytest.importorskip("torch")
    from nnsbf.models.examples.train_pendulum import step

    problem = load_problem("pendulum")
    points = points_in(problem.spec.safe.corners[None], 500)[0]
    np.testing.assert_allclose(problem.dynamics(points), step(torch.tensor(points)), atol=0.03)


@pytest.mark.parametrize("name", [*SHOWCASES, "robot"])
def test_a_policy_was_trained_on_the_plant_of_its_file(name):
    torch = pytest.importorskip("torch")
    script = importlib.import_module(f"nnsbf.models.examples.train_{name.replace('-', '_')}")
    problem = load_problem(name)
    points = points_in(np.nan_to_num(problem.spec.safe.corners, posinf=2, neginf=-2)[None], 200)[0].astype(np.float32)
    session = onnxruntime.InferenceSession(example_path(name).with_suffix(".onnx"))
    actions = torch.tensor(session.run(None, {"state": points})[0])
    if name == "satellite":
        assert set(actions[:, 0].tolist()) == {0, 1, 2}
        actions = script.TORQUES[actions[:, 0]]
    calm = np.pad(points, [(0, 0), (0, len(problem.dynamics.disturbances))])
    np.testing.assert_allclose(
        problem.dynamics.modes[0].graph(calm), script.step(torch.tensor(points), actions), atol=1e-5
    )


@pytest.mark.parametrize("name", SHOWCASES)
def test_an_example_proves_a_tiny_risk_that_the_checker_accepts(name, tmp_path):
    problem, execution = load_problem(name, {"synthesis.time_limit": 600}), Execution(threads=1)
    assert run(problem, tmp_path / "c.nc", execution=execution).risk_bound <= 1e-6
    assert check_certificate(tmp_path / "c.nc", problem, execution).trusted == ()


def test_the_recurrent_example_remembers_and_is_proved(tmp_path):
    problem, execution = load_problem("cruise"), Execution(threads=1)
    with_memory, without = problem.dynamics([[0.0, 0.3, 0.0], [0.0, 0.0, 0.0]])[:, 0]
    assert with_memory < without - 0.01
    assert run(problem, tmp_path / "c.nc", execution=execution, require=0.999).risk_bound <= 1e-3
    assert check_certificate(tmp_path / "c.nc", problem, execution).trusted == ()


def test_the_unicycle_is_the_published_system():
    def step(x, y, theta, v):
        cos, sin = math.cos(theta), math.sin(theta)
        u1, u2 = -x - 2 * v * cos, -6 * y - 5 * v * sin
        rest = [theta + 0.01 * (u2 * cos - u1 * sin) / v, v + 0.01 * (u1 * cos + u2 * sin)] if v >= 0.05 else [0, 0]
        return [x + 0.01 * v * cos, y + 0.01 * v * sin, *rest]

    problem = load_problem("unicycle")
    points = points_in(problem.spec.safe.corners[None], 200)[0]
    np.testing.assert_allclose(problem.dynamics(points), [step(*point) for point in points], atol=1e-13)
