"""`nnsbf check` loads the trusted core that docs/checking.md lists, and the checker of the file's own kind."""

import subprocess
import sys
from pathlib import Path

from command_line import PROBLEM
from stored import FOLDER

from nnsbf.pipeline import load_problem, run

SCRIPT = Path(__file__).parents[3] / "benchmarks" / "checker_size.py"
CORE = (
    *("models.arrays", "models.errors", "models.files", "models.limits", "models.dynamics", "models.graph"),
    *("models.noise.laws", "models.noise.noise", "models.properties", "models.networks.comparison"),
    *("bounds.inclusion", "bounds.partition", "bounds.runtime", "bounds.storage"),
    *("synthesis.barriers", "synthesis.certificate", "synthesis.check", "synthesis.engine.features"),
    *("pipeline.cli.checking", "pipeline.cli.console", "pipeline.cli.flags"),
    *("pipeline.wording.claim", "pipeline.wording.text"),
)
NEVER = ("runtime.cluster", "runtime.worker", "inclusion.lirpa", "certificate.file", "check.cells", "check.polynomial")


def loaded_by_check(path):
    """The lines of each module, and of all."""
    printed = subprocess.run([sys.executable, SCRIPT, path], check=True, capture_output=True, text=True).stdout
    sizes = {name.removeprefix("nnsbf."): int(lines) for lines, name in map(str.split, printed.splitlines())}
    total = sizes.pop("all")
    packages = {name.rpartition(".")[0] for name in sizes}
    assert [name for name in sizes.keys() - packages if not name.startswith(CORE)] == []
    assert [name for name in sizes if any(part in name for part in NEVER)] == []
    return sizes, total


def test_a_tube_loads_only_the_core():
    sizes, total = loaded_by_check(FOLDER / "tube_first_order.nc")
    assert "synthesis.check.tube.verdict" in sizes
    assert "synthesis.check.legacy" not in sizes
    assert total <= 7000


def test_a_value_iteration_loads_only_the_core(tmp_path):
    problem = load_problem(PROBLEM | {"synthesis": {"method": "auto"}, "noise": {"laws": {"uniform": [-0.3, 0.3]}}})
    run(problem, tmp_path / "c.nc", cache=False)
    sizes, _ = loaded_by_check(tmp_path / "c.nc")
    assert "synthesis.check.values.verdict" in sizes
    assert not {"synthesis.check.legacy", "bounds.inclusion.factoring", "bounds.inclusion.branches"} & sizes.keys()
