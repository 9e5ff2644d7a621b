"""Value iteration on a cluster on the loopback address, beside this machine's threads: time, memory and traffic.

    python benchmarks/cluster.py [--cells 1e6,1e7] [--states 2] [--steps 4] [--setups 1t,2t,1w,2w]

A setup is a number of threads (t), or of workers with one thread each (w). Each has a fresh client process, and fresh
workers. Times are of the median step; the first, which sends stage 1 to the workers, is left out.
"""

from __future__ import annotations

import argparse
import hashlib
import logging
import multiprocessing
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from measure import print_table
from step import ring


class Figures(NamedTuple):
    step: float  # seconds
    writing: float
    moved: float  # bytes that a step passes between workers
    client: float  # peak bytes
    workers: list[float]
    digest: str


def peak_memory() -> float:
    """On Linux. `getrusage` would count the process that started this one."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024.0 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def sent(dask_worker: Any) -> int:
    return int(dask_worker.transfer_outgoing_bytes_total)


def as_client(settings: dict[str, Any], threads: int, address: str | None, folder: str) -> Figures:
    from nnsbf.bounds import Execution
    from nnsbf.bounds.runtime.cluster import connect
    from nnsbf.pipeline import load_problem, run

    ends, starts, traffic = [], [], []
    with ExitStack() as stack:
        client = stack.enter_context(connect(address)) if address else None

        def note(label: str, done: int, total: int) -> None:
            if label.startswith("Value iteration"):
                ends.append(time.perf_counter())
                traffic.append(sum(client.run(sent).values()) if client else 0)
                starts.append(time.perf_counter())

        execution = Execution(threads, memory_limit=Execution().memory, progress=note, client=client).within(1e6)
        began = time.perf_counter()
        outcome = run(load_problem(settings), Path(folder, "certificate.nc"), cache=False, execution=execution)
        writing = time.perf_counter() - began - sum(stage["seconds"] for stage in outcome.stages.values())
        peak, workers = peak_memory(), list(client.run(peak_memory).values()) if client else []
        digest = hashlib.sha256(outcome.result.barrier.to_arrays()["values"].data)
    step = statistics.median(end - start for start, end in zip(starts, ends[1:], strict=False))
    return Figures(step, writing, (traffic[-1] - traffic[0]) / (len(traffic) - 1), peak, workers, digest.hexdigest())


def measured(settings: dict[str, Any], setup: str) -> Figures:
    from distributed import LocalCluster

    count, address = int(setup[:-1]), None
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        if setup.endswith("w"):
            loopback = {
                "host": "127.0.0.1",
                "dashboard_address": "127.0.0.1:0",
                "worker_dashboard_address": "127.0.0.1:0",
            }
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=1, local_directory=folder, silence_logs=logging.ERROR, **loopback
            )
            count, address = 1, stack.enter_context(cluster).scheduler_address
        process = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        return process.submit(as_client, settings, count, address, folder).result()


def report(side: int, states: int, steps: int, setups: list[str]) -> None:
    found = {setup: measured(ring(states, side, True, steps), setup) for setup in setups}
    layer = 4 * (side + 1) ** states / 1e6
    print(f"\n{side}^{states} = {side**states:,} cells, {steps} steps; a layer has {layer:.0f} MB\n")
    rows = [
        [
            setup,
            *(f"{seconds:.3g}" for seconds in (figures.step, figures.writing)),
            f"{figures.moved / 1e6:.3g}",
            f"{figures.client / 1e6:.0f}",
            ", ".join(f"{peak / 1e6:.0f}" for peak in figures.workers),
        ]
        for setup, figures in found.items()
    ]
    print_table(["Setup", "Step, s", "Writing, s", "Between workers in a step, MB", "Client, MB", "Workers, MB"], rows)
    ratios = {
        "Speed of two workers against one (goal 1.6)": ("1w", "2w"),
        "Speed of two threads against one": ("1t", "2t"),
        "Time of one worker against one thread": ("1w", "1t"),
        "Time of two workers against two threads": ("2w", "2t"),
    }
    for name, (above, below) in ratios.items():
        if above in found and below in found:
            print(f"{name}: {found[above].step / found[below].step:.2f}")
    if len({figures.digest for figures in found.values()}) > 1:
        raise SystemExit("The barriers differ.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", default="1e6,1e7")
    parser.add_argument("--states", type=int, choices=(2, 3, 4), default=2)
    parser.add_argument("--steps", type=int, choices=range(2, 100), default=4, metavar="N")
    parser.add_argument("--setups", default="1t,2t,1w,2w")
    options = parser.parse_args()
    for cells in options.cells.split(","):
        report(round(float(cells) ** (1 / options.states)), options.states, options.steps, options.setups.split(","))


if __name__ == "__main__":
    main()
