"""A problem's simulated risk."""

from __future__ import annotations

from numbers import Integral, Real

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import InputError, require_type
from nnsbf.pipeline.problem import Problem
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, Simulator

_MOST_EFFORT = 1000  # which follows a run for a million steps


def simulate(
    problem: Problem, runs: int | None = None, seed: int = 0, execution: Execution | None = None, *, effort: float = 1.0
) -> SimulatedRisk:
    """An estimate of the risk from the worst initial point found. The same seed gives the same estimate.

    ``effort`` multiplies the work: the search for the start, the steps of a run that is cut short, the default number
    of runs (up to 200,000), and the importance sampling of a rare failure. At the deadline of ``execution``, the
    estimate is from the runs so far.
    """
    require_type(problem, Problem, "problem", "a Problem, such as load_problem(path)")
    require_type(runs, Integral | None, "runs", "a whole number")
    if (runs is not None and runs < 1) or seed < 0:
        raise InputError(f"runs is {runs} and seed is {seed}: give at least one run, and a seed of at least 0")
    if not isinstance(effort, Real) or not 0 < effort <= _MOST_EFFORT:
        raise InputError(f"effort is {effort!r}: give a positive number, of at most {_MOST_EFFORT}")
    if isinstance(problem.dynamics, Kernel) or problem.noise is None:
        raise InputError("a stored kernel has no dynamics to simulate: give a model, equations or a bounds file")
    system = System(problem.dynamics, problem.noise)
    simulator = Simulator(system, problem.spec, seed, execution or Execution(), effort, share=1.0)
    return simulator.refined(simulator.estimate(runs or simulator.default_runs))
