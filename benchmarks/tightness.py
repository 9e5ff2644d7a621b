"""Time to a given tightness: the multilinear recursion beside the constant one, in one run.

    python benchmarks/tightness.py

The pendulum is `gym-pendulum` in a form that the constant recursion can take: its first state is the angle before the
step, which the torque's noise does not reach, and gets a little noise of its own. An engine that is not tight enough
within the time allowed gives a lower bound on the ratio.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

from cases import REFERENCE, box
from loops import policy, problem
from measure import print_table

from nnsbf.bounds import Execution, System
from nnsbf.models import ResourceError
from nnsbf.pipeline import Problem, load_problem, simulate
from nnsbf.synthesis.engine.refining import Brief
from nnsbf.synthesis.engine.request import Request
from nnsbf.synthesis.recursion.constant.engine import ConstantEngine
from nnsbf.synthesis.recursion.multilinear.engine import MultilinearEngine

SECONDS, MEMORY = 150, 8e9


def pendulum() -> Problem:
    angle = "before + omega/20"
    controller = policy("policies/ppo_pendulum.zip", "u", inputs=[f"cos({angle})", f"sin({angle})", "omega"])
    dynamics = {"controller": controller, "equations": [angle, f"omega + 0.75*sin({angle}) + 0.15*u"]}
    return load_problem(
        problem("before omega", dynamics, box([0.5, 2]), box([0.1, 0.1]), 200, noise={"std": [1e-3, 0.135]})
    )


def time_to(risk: float, kind: type, posed: Problem, floor: float, levels: float = math.inf) -> tuple[float, float]:
    """The seconds taken, and the best bound."""
    system, execution = System(posed.dynamics, posed.noise), Execution(memory_limit=MEMORY).within(SECONDS)
    engine, best, began = (
        kind(Brief(Request(system, posed.spec, execution), system, 1e-6, floor)),
        1.0,
        time.perf_counter(),
    )
    try:
        while best > risk and (levels := levels - 1) >= 0 and engine.next_seconds(1e9) < math.inf:
            best = min(best, engine.advance(execution, best).risk_bound)
    except ResourceError:
        pass
    return time.perf_counter() - began, best


def rows() -> Iterator[list[str]]:
    cases = {"room": (load_problem("room"), 1.15)} | ({"pendulum": (pendulum(), 1.1)} if REFERENCE else {})
    for name, (posed, within) in cases.items():
        truth, found = simulate(posed, 400_000, effort=10), []
        for kind in (MultilinearEngine, ConstantEngine):
            time_to(0, kind, posed, truth.low, levels=1)  # compiles
            found.append(time_to(within * truth.estimate, kind, posed, truth.low))
        (ours, our_bound), (theirs, their_bound) = found
        ratio = f"{'over ' * (their_bound > within * truth.estimate)}{theirs / ours:.0f}"
        cells = [f"{our_bound:.4g} in {ours:.1f} s", f"{their_bound:.4g} in {theirs:.1f} s"]
        yield [
            name,
            f"{truth.estimate:.3g}",
            f"{within - 1:.0%}",
            *cells,
            ratio if our_bound <= within * truth.estimate else "missed",
        ]


if __name__ == "__main__":
    print_table(["Case", "Simulated", "Within", "Multilinear", "Constant", "Times sooner"], rows())
