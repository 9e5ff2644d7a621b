"""A problem's simulated risk."""

from __future__ import annotations

from numbers import Integral, Real

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import InputError, require_type
from nnsbf.pipeline.problem import Problem
from nnsbf.synthesis.barriers.result import require_safety
from nnsbf.synthesis.simulation.estimates import CONFIDENCE, SimulatedRisk, Simulator

TEST_SECONDS = 60.0
_MOST_EFFORT = 1000  # which follows a run for a million steps


def simulate(
    problem: Problem,
    runs: int | None = None,
    seed: int = 0,
    execution: Execution | None = None,
    *,
    effort: float = 1.0,
    require: float | None = None,
    confidence: float = CONFIDENCE,
) -> SimulatedRisk:
    """An estimate of the risk from the worst initial point found. The same seed gives the same estimate.

    ``effort`` multiplies the work: the search for the start, the steps of a run that is cut short, the default number
    of runs (up to 200,000), and the importance sampling of a rare failure. At the deadline of ``execution``, the
    estimate is from the runs so far.

    With a safety probability to ``require``, the result has a ``test`` of it at this ``confidence``. Unless ``runs``
    is given, sampling goes on until that is decided, or until the deadline, which by default is a minute away.
    """
    require_type(runs, Integral | None, "runs", "a whole number")
    if runs is not None and runs < 1:
        raise InputError(f"runs is {runs}: give at least one run")
    execution = execution or Execution()
    if require is None:
        simulator = simulator_for(problem, seed, execution, effort)
        return simulator.refined(simulator.estimate(runs or simulator.default_runs))
    require_safety(require)
    if not isinstance(confidence, Real) or not 0.5 <= confidence < 1:
        raise InputError(f"the confidence is {confidence!r}: give at least 0.5 and less than 1, such as 0.99")
    if runs is None and execution.deadline is None:
        execution = execution.within(TEST_SECONDS)
    simulator = simulator_for(problem, seed, execution, effort, to_horizon=runs is None)
    return simulator.tested(float(require), float(confidence), runs)


def simulator_for(
    problem: Problem, seed: int, execution: Execution, effort: float, to_horizon: bool = False
) -> Simulator:
    """One that may take all of the time."""
    require_type(problem, Problem, "problem", "a Problem, such as load_problem(path)")
    if seed < 0:
        raise InputError(f"seed is {seed}: give a seed of at least 0")
    if not isinstance(effort, Real) or not 0 < effort <= _MOST_EFFORT:
        raise InputError(f"effort is {effort!r}: give a positive number, of at most {_MOST_EFFORT}")
    if isinstance(problem.dynamics, Kernel) or problem.noise is None:
        raise InputError("a stored kernel has no dynamics to simulate: give a model, equations or a bounds file")
    return Simulator(System(problem.dynamics, problem.noise), problem.spec, seed, execution, effort, 1.0, to_horizon)
