"""The commands as users type them."""

import os
import pty
import subprocess
import sys
from decimal import Decimal, localcontext

import netCDF4
import pytest
from command_line import nnsbf, nnsbf_json, write_problem
from hypothesis import given
from hypothesis import strategies as st

from nnsbf.models.examples import example_path
from nnsbf.pipeline import load_problem, run
from nnsbf.pipeline.cli import main
from nnsbf.synthesis.barriers.digits import risk_text, safety_text

COMMAND = [sys.executable, "-c", "from nnsbf.pipeline.cli import main; main()"]


@pytest.fixture
def problem(here):
    return write_problem(here / "problem.yaml")


def reused(result):
    return {name for name, stage in result["stages"].items() if stage["cached"]}


def test_json_has_the_documented_fields_and_the_certificate_its_claim(problem):
    result = nnsbf_json("run", problem, "--method", "cegis", "-o", "out")
    assert {"eta", "beta", "safety_bound"} <= result.keys()
    assert (result["horizon"], result["method"], result["cells"]) == (3, "cegis", 64)
    assert {"estimate", "low", "high", "from"} <= result["simulated_risk"].keys()
    assert list(result["stages"]) == ["bounds", "kernel", "synthesis"]
    assert result["simulated_risk"]["low"] <= result["risk_bound"] < 0.02
    with netCDF4.Dataset(result["certificate"]) as dataset:
        assert dataset.risk_bound == result["risk_bound"]


def test_the_summary_names_the_sets_and_horizon_and_says_what_was_reused(problem):
    assert "reused" not in nnsbf("run", problem).stdout
    text = nnsbf("run", problem).stdout
    for part in ("Proved", "3 steps", "[-1, 0.5] × [-1, 0.5]", "not a proof", "bounds reused", "kernel reused"):
        assert part in text


@given(st.floats(0, 1))
def test_printed_digits_are_rounded_the_safe_way(risk):
    with localcontext(prec=2):  # the caller's own setting must not matter
        above, below = Decimal(risk_text(risk)), Decimal(safety_text(risk))
    assert Decimal(risk) <= above <= Decimal(risk) * Decimal("1.001")
    assert 1 - below >= Decimal(risk)


def test_each_change_reuses_exactly_the_stages_that_it_does_not_touch(problem):
    first = nnsbf_json("run", problem)
    assert reused(first) == set()
    assert reused(nnsbf_json("run", problem, "--horizon", 5)) == {"bounds", "kernel"}
    assert reused(nnsbf_json("run", problem, "--set", "initial.high=0.2,0.2")) == {"bounds", "kernel"}
    noisier = nnsbf_json("run", problem, "--set", "noise.std=0.15")
    assert reused(noisier) == {"bounds"}
    assert noisier["risk_bound"] > 5 * first["risk_bound"]
    assert reused(nnsbf_json("run", problem, "--cells", "9,8")) == set()
    assert reused(nnsbf_json("run", problem, "--no-cache")) == set()
    write_problem(problem, dynamics={"equations": ["0.6*x1", "0.5*x2"]})
    assert reused(nnsbf_json("run", problem)) == set()


def test_a_model_is_known_by_its_content_not_its_name(here):
    nnsbf("examples", "pendulum")
    first = nnsbf_json("run", "pendulum.yaml", "--method", "dp", "--cells", 6)
    (here / "pendulum.onnx").rename("other.onnx")
    assert "bounds" in reused(
        nnsbf_json("run", "pendulum.yaml", "--method", "dp", "--cells", 6, "--set", "dynamics.model=other.onnx")
    )
    (here / "pendulum.onnx").write_bytes(example_path("pendulum").with_name("pendulum-controller.onnx").read_bytes())
    assert first["risk_bound"] < 1
    assert "controller" in nnsbf("run", "pendulum.yaml", status=2).stderr


def test_the_stages_one_by_one_give_the_result_of_run(problem):
    whole = nnsbf_json("run", problem, "--no-cache")["risk_bound"]
    nnsbf("bounds", problem, "-o", "b.nc")
    nnsbf("kernel", problem, "--bounds", "b.nc", "-o", "k.nc")
    for stage in (["--bounds", "b.nc"], ["--kernel", "k.nc"]):
        assert nnsbf_json("synthesize", problem, *stage, "-o", "c.nc")["risk_bound"] == pytest.approx(whole, rel=1e-12)
        nnsbf("check", "c.nc", "--problem", problem)
    assert [nnsbf_json("inspect", name)["kind"] for name in ("b.nc", "k.nc", "c.nc", problem)] == [
        "bounds",
        "kernel",
        "certificate",
        "problem",
    ]


def test_a_file_for_another_model_or_noise_is_refused(problem, here):
    nnsbf("bounds", problem, "-o", "b.nc")
    nnsbf("kernel", problem, "-o", "k.nc")
    other = write_problem(here / "other.yaml", dynamics={"linear": {"A": [[0.9, 0], [0, 0.5]]}})
    assert "another model" in nnsbf("synthesize", other, "--bounds", "b.nc", status=2).stderr
    assert "another model" in nnsbf("synthesize", other, "--kernel", "k.nc", status=2).stderr
    assert (
        "another noise" in nnsbf("synthesize", problem, "--kernel", "k.nc", "--set", "noise.std=0.2", status=2).stderr
    )
    with netCDF4.Dataset("b.nc", "a") as dataset:
        dataset.delncattr("content_hash")
    assert "another model" in nnsbf("synthesize", other, "--bounds", "b.nc", status=2).stderr


@pytest.mark.parametrize(
    "other", ["100000.2 + 0.5*(x1 - 100000)", "100000 + 0.5*(x1 - 100000) + 1e-9*log(x1 - 100000)"]
)
def test_bounds_without_a_hash_are_sampled_on_the_safe_sets_own_scale(here, other):
    sets = {"safe": {"low": [99999], "high": [100001]}, "initial": {"low": [1e5], "high": [1e5]}, "grid": {"cells": 8}}
    own = write_problem(here / "own.yaml", dynamics={"equations": ["100000 + 0.5*(x1 - 100000)"]}, **sets)
    nnsbf("bounds", own, "-o", "b.nc")
    with netCDF4.Dataset("b.nc", "a") as dataset:
        dataset.delncattr("content_hash")
    nnsbf("synthesize", own, "--bounds", "b.nc")
    problem = write_problem(here / "other.yaml", dynamics={"equations": [other]}, **sets)
    assert "another model" in nnsbf("synthesize", problem, "--bounds", "b.nc", status=2).stderr


@pytest.mark.parametrize("method", ["auto", "dp"])
def test_the_model_is_simulated_against_bounds_that_miss_a_narrow_spike(here, method):
    sets = {"safe": {"low": [-1], "high": [1]}, "initial": {"low": [0], "high": [0]}, "grid": {"cells": 8}}
    nnsbf("bounds", write_problem(here / "plain.yaml", dynamics={"equations": ["0.5*x1"]}, **sets), "-o", "b.nc")
    with netCDF4.Dataset("b.nc", "a") as dataset:
        dataset.delncattr("content_hash")
    spiked = write_problem(here / "spiked.yaml", dynamics={"equations": ["0.5*x1 + 2*relu(1 - 1e9*abs(x1))"]}, **sets)
    assert "not sound" in nnsbf("synthesize", spiked, "--bounds", "b.nc", "--method", method, status=1).stderr
    assert not (here / "certificate.nc").exists()


def test_a_requirement_keeps_digits_that_a_float_drops(here):
    """The risk is 7.3e-17, and both requirements round to one float."""
    sets = {"safe": {"low": [-0.83], "high": [0.83]}, "initial": {"low": [0], "high": [0]}, "grid": {"cells": 1}}
    problem = write_problem(here / "p.yaml", dynamics={"equations": ["0*x1"]}, noise={"std": 0.0995}, horizon=1, **sets)
    nnsbf("run", problem, "--require", "0.9999999999999999")
    nnsbf("run", problem, "--require", "0.99999999999999994", status=1)
    assert "--require" in nnsbf("run", problem, "--require", "high", status=2).stderr


def test_stored_bounds_take_only_a_file_that_was_cut_from_them(problem, here):
    nnsbf("bounds", problem, "-o", "b.nc")
    nnsbf("bounds", problem, "--cells", "4", "-o", "other.nc")
    stored = write_problem(here / "stored.yaml", dynamics={"bounds": "b.nc"}, grid={"cells": 12})
    nnsbf("bounds", stored, "-o", "cut.nc")
    nnsbf("synthesize", stored, "--bounds", "cut.nc")
    nnsbf("check", "certificate.nc", "--problem", stored)
    assert "other stored bounds" in nnsbf("synthesize", stored, "--bounds", "other.nc", status=2).stderr


def test_a_result_from_a_stored_kernel_says_that_it_rests_on_it(problem, here):
    nnsbf("kernel", problem, "-o", "k.nc")
    stored = write_problem(
        here / "stored.yaml", dynamics={"kernel": "k.nc"}, noise=None, safe=None, grid=None, synthesis=None
    )
    assert "rests on the imported kernel" in nnsbf("run", stored).stdout
    assert "valid, provided that" in nnsbf("check", "nnsbf-out/certificate.nc").stdout
    assert "no dynamics" in nnsbf("simulate", stored, status=2).stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dynamics": {"model": "absent.onnx"}}, "absent.onnx"),
        ({"dynamics": {"model": "problem.yaml"}}, "problem.yaml"),
        ({"noise": {"std": [0.1] * 3}}, "3 entries"),
        ({"noise": {"std": -1}}, "positive"),
        ({"safe": {"low": [1, -1], "high": [-1, 1]}}, "swap"),
        ({"horizen": 3}, "horizon"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(here, changes, cause):
    result = nnsbf("run", write_problem(here / "problem.yaml", **changes), status=2)
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


def test_exit_statuses_for_requirements_and_limits(problem):
    nnsbf("run", problem, "--require", 0.9)
    assert "NOT proved" in nnsbf("run", problem, "--require", 0.999999, status=1).stdout
    nnsbf("run", problem, "--require", 7, status=2)
    nnsbf("run", problem, "--set", "horizon", status=2)
    assert "memory" in nnsbf("run", problem, "--cells", 20_000, "--memory-limit", 1, status=3).stderr
    assert "limit" in nnsbf("run", problem, "--cells", 10**6, status=3).stderr


@pytest.mark.parametrize("method", ["auto", "dp", "sos"])
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"initial": {"low": [0, 0], "high": [0.6, 0]}}, "leaves the safe set"),
        ({"obstacles": [{"low": [0.05, 0], "high": [0.2, 0.2]}]}, "meets obstacle 1"),
    ],
)
def test_an_unsafe_start_gives_safety_0_with_the_reason(here, method, changes, reason):
    result = nnsbf_json("run", write_problem(here / "problem.yaml", **changes), "--method", method)
    assert (result["safety_bound"], result["simulated_risk"]["estimate"]) == (0, 1)
    assert reason in result["notes"][0]


def test_an_obstacle_on_grid_lines_blocks_only_its_own_cells(here):
    problem = write_problem(
        here / "p.yaml", grid={"cells": 15}, obstacles=[{"low": [-0.7, -0.7], "high": [-0.4, -0.3]}]
    )
    assert (run(load_problem(problem)).result.cell_risk == 1).sum() == 12


def test_a_weak_bound_comes_with_its_cause(problem):
    assert "--cells" in nnsbf("run", problem, "--cells", 2).stdout
    assert "--method auto" in nnsbf("run", problem, "--cells", 3, "--method", "dual").stdout


def test_users_text_stays_text(here):
    outcome = run(
        load_problem(
            write_problem(here / "p.yaml", dynamics={"linear": {"A": [[0.5, 0], [0, 0.5]]}}, states=["<b>", "[red]y"])
        )
    )
    assert "<b>, [red]y" in repr(outcome)
    assert "&lt;b&gt;, [red]y" in outcome._repr_html_()
    assert "\x1b" not in nnsbf("run", "a\x1b[2J.yaml", status=2).stderr


def test_init_writes_a_problem_that_runs_and_never_overwrites(here):
    nnsbf("examples", "pendulum", "-o", "my models")
    nnsbf("init", "my models/pendulum.onnx")
    assert nnsbf_json("run", "problem.yaml", "--cells", 10)["cells"] == 100
    assert "exists" in nnsbf("init", "my models/pendulum.onnx", status=2).stderr
    assert nnsbf_json("inspect", "my models/pendulum.onnx")["input_size"] == 2


def test_every_command_has_an_example_in_its_help():
    for name in main.commands:
        assert f"  nnsbf {name}" in nnsbf(name, "--help").stdout.partition("Example")[2]


def imported(*arguments):
    code = "import sys\nfrom nnsbf.pipeline.cli import main\nmain(standalone_mode=False)\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True).stdout
    return set(output.splitlines()[-1].split())


def test_commands_import_only_what_they_need(here):
    assert not imported("--help") & {"numpy", "rich", "yaml"}
    command = "run", "pendulum", "--set=synthesis.target_risk=1e-3"
    assert imported(*command) & {"onnx", "torch", "cvxpy", "matplotlib"} == {"onnx"}
    assert not imported(*command) & {"onnx", "numba", "scipy"}


@pytest.mark.parametrize("no_color", [False, True])
def test_a_terminal_gets_a_progress_bar_and_a_pipe_does_not(problem, no_color):
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": "1" if no_color else ""}
    with subprocess.Popen(
        [*COMMAND, "run", problem], stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while True:
                shown += os.read(reader, 4096)
        assert b"\x1b" not in process.stdout.read()
    os.close(reader)
    assert b"Simulating" in shown
    assert (b"\x1b[35m" in shown) != no_color


def test_the_pendulum_network_reaches_its_known_bounds(reference, here):
    problem = write_problem(
        here / "pendulum.yaml",
        dynamics={"model": str(reference / "networks/pendulum_1layer.onnx")},
        noise={"std": 0.01},
        safe={"low": [-0.20943952, -1], "high": [0.20943952, 1]},
        initial={"low": [0, 0], "high": [0.01, 0.01]},
        horizon=10,
        grid={"cells": [48, 10]},
    )
    assert nnsbf_json("run", problem)["risk_bound"] <= 0.001
    second = nnsbf_json("run", problem, "--method", "cegis")
    assert second["risk_bound"] <= 0.35
    assert reused(second) == {"bounds", "kernel"}
