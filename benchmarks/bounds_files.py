"""The time to prove a requirement from a bounds file, beside that of a fresh run. No run has a cache.

    python benchmarks/bounds_files.py [--require P] [--time-limit SECONDS] [FILE ...]

The file is made for a problem as it stands. The robot is then proved for another slip. Problem files take the place of
the two built-in cases.
"""

from __future__ import annotations

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deployed import POLICIES, learned, robot
from measure import NNSBF, print_table, run_command, write_problem

_PLANT = {"model": f"{POLICIES}/member1.onnx"}
_LEARNED = learned(_PLANT, "a b", ["theta + a", "omega + b"], noise={"std": [0.006, 0.1]})
_OTHER_SLIP = [f"--set=disturbances.slip_{side}.normal.std=0.045" for side in ("left", "right")]


def cases(files: list[str], folder: str) -> Iterator[tuple[str, str, list[str]]]:
    """A name, a problem file, and what changes after its bounds are made."""
    yield from ((Path(file).stem, file, []) for file in files)
    if not files:
        yield "A learned pendulum", write_problem(_LEARNED, Path(folder, "learned.yaml")), []
        yield "The robot, with another slip", write_problem(robot(3), Path(folder, "robot.yaml")), _OTHER_SLIP


def summary(run: dict[str, Any]) -> str:
    if "error" in run:
        return str(run["error"])
    unproved = "" if run["require"]["proved"] else ", not proved"
    stage_one = run["stages"].get("bounds", {}).get("seconds", 0.0)
    return f"{run['risk_bound']:.2g} in {run['seconds']:.1f} s (stage 1: {stage_one:.1f} s){unproved}"


def rows(files: list[str], options: list[str]) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        bounds = str(Path(folder, "bounds.nc"))
        for name, problem, changes in cases(files, folder):
            command = [NNSBF, "bounds", problem, "-o", bounds, "--no-cache", "--quiet", *options]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            fresh, given = (run_command(problem, *options, *changes, *more) for more in ([], ["--bounds", bounds]))
            stage = given.get("stages", {}).get("bounds", {})
            reused = f"{stage.get('reused', 0):,} of {stage.get('regions', 0):,}"
            yield [name, summary(fresh), summary(given), reused, f"{given['seconds'] / fresh['seconds']:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="FILE")
    parser.add_argument("--require", default="0.999")
    parser.add_argument("--time-limit", default="60")
    asked = parser.parse_args()
    header = ["Problem", "Fresh", "From the file", "Regions reused", "Ratio of times"]
    print_table(header, rows(asked.files, ["--require", asked.require, "--time-limit", asked.time_limit]))
