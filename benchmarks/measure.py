"""Timing, peak memory and tables for the benchmarks."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import netCDF4
from cases import Settings

NNSBF = str(Path(sys.executable).with_name("nnsbf"))


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some runs, after one that compiles and warms up."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[1:])


def write_problem(settings: Settings, path: Path) -> str:
    """As JSON, which is YAML too."""
    path.write_text(json.dumps(settings).replace("-Infinity", '"-inf"').replace("Infinity", '"inf"'))
    return str(path)


def run_command(problem: str | Settings, *options: str, check: bool = False, program: str = NNSBF) -> dict[str, Any]:
    """The JSON of `nnsbf run` in a fresh process with no cache, or its ``error``; what it took; and its ``levels``.

    With ``check``, also ``check_seconds`` for `nnsbf check`, or its ``error``. ``program`` may be another release's.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
        if not isinstance(problem, str):
            problem = write_problem(problem, Path(folder, "problem.yaml"))
        began = time.perf_counter()
        command = [program, "run", problem, "-o", folder, "--no-cache", "--json", "--quiet", *options]
        process = subprocess.Popen(command, stdout=out, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        took = {"seconds": time.perf_counter() - began, "megabytes": megabytes}
        for stream in (out, errors):
            stream.seek(0)
        printed = out.read()  # a bound that misses `--require` is printed too, and an error prints nothing
        if not printed:
            return took | {"error": errors.read().decode().strip().removeprefix("Error: ") or "killed"}
        if check:
            began = time.perf_counter()
            verdict = subprocess.run([program, "check", folder, "--quiet"], capture_output=True, text=True, check=False)
            took |= {
                "check_seconds": time.perf_counter() - began,
                **({"error": verdict.stderr} if verdict.returncode else {}),
            }
        with netCDF4.Dataset(path := Path(folder, "certificate.nc")) as certificate:
            levels = json.loads(certificate.about)["record"].get("levels", [])
        return took | json.loads(printed) | {"certificate_megabytes": path.stat().st_size / 1e6, "levels": levels}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table, each row as soon as it is known, and return it."""
    lines = []
    for row in ([*header], ["---"] * len(header)), rows:
        for cells in row:
            lines.append("| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |")
            print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"
