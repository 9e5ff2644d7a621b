"""The study of the StochasticBarrier.jl paper: nine systems, each method that applies, ten steps.

Writes study.md, study.json and study.png: time, peak memory and the certified risk, beside the simulated risk. The
pendulum and the unicycle are that project's stored bounds, found under NNSBF_REFERENCE_DATA.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cases import NO_REFERENCE, REFERENCE, Settings, stored
from matplotlib.figure import Figure
from measure import print_table, run_command

from nnsbf.synthesis.barriers.digits import risk_text

DEGREES = {
    "contraction-1": [2, 4, 8, 12, 24, 30],
    "contraction-2": [4, 8, 20, 30],
    "two-tank": [10, 12, 14],
    "room": [6, 8, 14],
    "quadrotor": [2, 4, 6],
    "thermostat": [6, 8, 10],
    "van-der-pol": [8, 12, 14],
}
CELLS = {"contraction-2": [8, 15, 17, 19]}  # on each axis
STORED = {"pendulum": (2, [120, 240, 480]), "unicycle": (4, [1250, 1800])}  # the degree, and the files' cells
ON_A_KERNEL = ("dp", "dual", "cegis", "gd")

Run = tuple[str, str, str, str | Settings | None, list[str]]
"""System, method, size, problem (None if its files are absent) and options."""


def runs(quick: bool, models: Path | None) -> Iterator[Run]:
    sizes = slice(1 if quick else None)
    for name, degrees in DEGREES.items():
        yield name, "auto", "", name, []
        for degree in degrees[sizes]:
            yield name, "sos", f"degree {degree}", name, ["--set", f"synthesis.barrier_degree={degree}"]
        for cells in CELLS.get(name, [])[sizes]:
            yield from ((name, method, f"{cells**2} cells", name, ["--cells", str(cells)]) for method in ON_A_KERNEL)
    for name, (degree, files) in STORED.items():
        for cells in files[sizes]:
            problem = REFERENCE and stored(name, cells)
            yield from ((name, method, f"{cells} cells", problem, []) for method in ("auto", *ON_A_KERNEL))
            yield name, "sos", f"{cells} cells", problem, ["--set", f"synthesis.barrier_degree={degree}"]
    for path in sorted(models.glob("*.y*ml")) if models else []:
        yield from ((path.stem, method, "", str(path), []) for method in ("auto", *ON_A_KERNEL, "sos"))


def plot(results: list[dict[str, Any]], path: Path) -> None:
    systems = list(dict.fromkeys(result["system"] for result in results if "error" not in result))
    figure = Figure(figsize=(13, 2.8 * len(systems) + 0.1), layout="constrained")
    colours = {method: f"C{number}" for number, method in enumerate(("auto", "sos", *ON_A_KERNEL))}
    for system, panels in zip(systems, figure.subplots(max(len(systems), 1), 3, squeeze=False), strict=False):
        measured = [result for result in results if result["system"] == system and "error" not in result]
        labels = [f"{result['method']} {result['size']}" for result in measured]
        for ax, field, title in zip(
            panels, ("risk_bound", "seconds", "megabytes"), ("certified risk", "seconds", "peak MB"), strict=True
        ):
            ax.scatter(
                labels, [result[field] for result in measured], c=[colours[result["method"]] for result in measured]
            )
            ax.set_title(f"{system}: {title}", parse_math=False)
            ax.set_yscale("log")
            ax.tick_params("x", labelrotation=90, labelsize=7)
        if estimate := measured[0].get("simulated_risk", {}).get("estimate"):
            panels[0].axhline(estimate, color="grey", linestyle="--", label="simulated")
            panels[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest size of each method, and 10 s for each run")
    parser.add_argument("--models", type=Path, help="also run every problem file in this folder")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results"))
    parser.add_argument("--time-limit", default="600", help="seconds for each run other than auto")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results: list[dict[str, Any]] = []

    def rows() -> Iterator[list[str]]:
        for system, method, size, problem, options in runs(arguments.quick, arguments.models):
            limit = "10" if arguments.quick else "60" if method == "auto" else arguments.time_limit
            options = [*options, "--method", method, "--horizon", "10", "--time-limit", limit]
            result = run_command(problem, *options) if problem else {"error": f"skipped: {NO_REFERENCE}"}
            results.append(result | {"system": system, "method": method, "size": size})
            (arguments.output / "study.json").write_text(json.dumps(results, indent=1))
            bound = result.get("error") or risk_text(result["risk_bound"])
            estimate = f"{result['simulated_risk']['estimate']:.3g}" if "simulated_risk" in result else ""
            took = [f"{result['seconds']:.1f}", f"{result['megabytes']:.0f}"] if problem else ["", ""]
            yield [system, method, size, bound, estimate, *took]

    header = ["System", "Method", "Size", "Certified risk", "Simulated", "Seconds", "Peak MB"]
    (arguments.output / "study.md").write_text(print_table(header, rows()), encoding="utf-8")
    plot(results, arguments.output / "study.png")


if __name__ == "__main__":
    main()
