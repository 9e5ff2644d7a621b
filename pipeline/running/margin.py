"""How much noise a system can be proved to stand, and how much breaks it."""

from __future__ import annotations

import dataclasses
import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.errors import ClusterError, InputError, ResourceError, TimeLimitError, require_type
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.problem_file import load_problem
from nnsbf.pipeline.storage.cache import Cache
from nnsbf.pipeline.storage.model_cache import caching_loader
from nnsbf.pipeline.storage.output import prepare_output
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.certificate.file import save_certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, Simulator

from .chaining import run
from .margin_result import Margin
from .outcome import Outcome
from .scales import FINEST, SMALLEST, between

DEFAULT_SECONDS = 180.0
_SIMULATION_SHARE = 0.2  # of the time, at most
_EFFORT = 0.25  # of each scale's simulation: most scales are far from the edge, and a few runs settle them
_FIRST_SHARE, _SHORTEST = 1 / 40, 3.0  # of an attempt at first; a run simulates for a second or two before it proves
_GROWTH = 3.0  # of the time for an attempt, from one round to the next
_RETREAT, _NEGLIGIBLE = 4, 100  # ratios to a hopeless scale; below the second, time is lacking and not less noise
_RESOLUTIONS = (1.6, 1.25, FINEST)  # ratio of scales at which each round ends: short attempts only find the region


def margin(
    problem: Problem | str | Path | Mapping[str, Any],
    require: float,
    output: str | Path | None = None,
    *,
    time_limit: float | None = None,
    cache: Cache | bool = True,
    execution: Execution | None = None,
    command: str = "",
) -> Margin:
    """A large noise scale at which the safety probability ``require`` is proved, and a small one that refutes it.

    For a problem file, the scales are values of ``noise_scale``, in place of its own. For a `Problem`, they multiply
    the noise that it has. The certificate goes to the file ``output``. Ctrl-C keeps what has been found.
    """
    require_type(problem, Problem | str | os.PathLike | Mapping, "problem", "a Problem, or a problem file's path")
    if not isinstance(require, Real) or not 0 < require <= 1:
        raise InputError(f"--require is {require}: give a safety probability above 0 and at most 1, such as 0.999")
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 < time_limit < math.inf):
        raise InputError(f"time_limit is {time_limit!r}: give a positive number of seconds")
    if not isinstance(problem, Problem):
        problem = load_problem(problem, {"noise_scale": 1}, load_model=caching_loader(cache))
    if isinstance(problem.dynamics, Kernel) or problem.noise is None:
        raise InputError("a stored kernel is for one noise alone: give a model, equations or a bounds file")
    if not any(law.spread for law in problem.noise.sources):
        raise InputError("the problem has no noise to scale: add `noise` or `disturbances`, or use `nnsbf run`")
    path, execution = None if output is None else prepare_output(output), execution or Execution()
    if time_limit is not None or execution.deadline is None:
        execution = execution.within(time_limit or DEFAULT_SECONDS)
    search = _Search(problem, float(require), cache, execution, max(execution.seconds_left, 0.0), command)
    with suppress(KeyboardInterrupt):
        search.refute()
        search.prove()
    proved, refuted = max(search.proofs, default=None), min(search.refutations, default=None)
    outcome = None if proved is None else dataclasses.replace(search.proofs[proved], path=path)
    if outcome is not None and path is not None:
        save_certificate(outcome.certificate, path)
    refutation = None if refuted is None else search.refutations[refuted]
    return Margin(float(require), proved, refuted, outcome, refutation, tuple(search.attempts))


@dataclass(eq=False)
class _Search:
    """``hopeless`` is the least scale at which more time would not bring a proof. Only the best proof is kept."""

    problem: Problem
    require: float
    cache: Cache | bool
    execution: Execution
    seconds: float
    command: str
    proofs: dict[float, Outcome] = field(default_factory=dict)
    refutations: dict[float, SimulatedRisk] = field(default_factory=dict)
    attempts: list[dict[str, Any]] = field(default_factory=list)
    hopeless: float = math.inf

    def refute(self) -> None:
        """Bisects by simulation."""
        passed, reserved = 0.0, (1 - _SIMULATION_SHARE) * self.seconds
        while (scale := between(passed, min(self.refutations, default=math.inf), FINEST)) is not None:
            if not self._is_refuted(scale):
                passed = scale
            if self.execution.seconds_left < reserved:
                return

    def _is_refuted(self, scale: float) -> bool:
        problem, allowed = self._scaled(scale), 1 - self.require
        assert problem.noise is not None
        assert not isinstance(problem.dynamics, Kernel)
        execution = self._reporting(f"Simulating noise_scale {scale:g}")
        simulator = Simulator(System(problem.dynamics, problem.noise), problem.spec, 0, execution, _EFFORT)
        for share in (0.25, 1, 4):
            simulated = simulator.estimate(int(share * simulator.default_runs))
            if simulated.exceeds(allowed) or (share >= 1 and simulated.estimate <= allowed) or simulated.high < allowed:
                break
        self._learn(scale, simulated)
        return scale in self.refutations

    def _learn(self, scale: float, simulated: SimulatedRisk) -> None:
        if simulated.exceeds(1 - self.require):
            self.refutations[scale] = simulated
        if simulated.low > 1 - self.require:
            self.hopeless = min(self.hopeless, scale)

    def prove(self) -> None:
        """Rounds of bisection. Each gives more time to an attempt, and reopens the scales that ran out of it."""
        seconds, resolutions = max(_FIRST_SHARE * self.seconds, _SHORTEST), iter(_RESOLUTIONS)
        while True:
            resolution, too_slow = next(resolutions, FINEST), math.inf
            ceiling = self.hopeless if self.hopeless < math.inf else 1.0
            if self.attempts and not self.proofs:  # any proof comes first, and is likelier with little noise
                too_slow = max(ceiling / _RETREAT, min(ceiling, 2 * SMALLEST))
            while self.proofs or too_slow > min(ceiling, self.hopeless) / _NEGLIGIBLE:
                scale = between(max(self.proofs, default=0.0), min(self.hopeless, too_slow), resolution)
                if scale is None:
                    break
                left = self.execution.seconds_left
                if self.attempts and left < min(_SHORTEST, self.seconds / 4):
                    return
                stop = self._attempt(scale, left if left < 1.5 * seconds else seconds)
                if stop == Stop.INTERRUPTED:
                    return
                if scale not in self.proofs and stop == Stop.TIME:
                    too_slow = scale
                elif scale not in self.proofs:
                    self.hopeless = scale
            if between(max(self.proofs, default=0.0), self.hopeless, FINEST) is None:
                return
            seconds *= _GROWTH

    def _attempt(self, scale: float, seconds: float) -> str | None:
        """Why the run stopped."""
        before, execution = self.execution.seconds_left, self._reporting(f"Proving noise_scale {scale:g}")
        stop: str | None
        try:
            with _only_warnings():
                outcome = run(
                    self._scaled(scale),
                    cache=self.cache,
                    require=self.require,
                    execution=execution.within(max(seconds, 0.0)),
                    command=self.command,
                )
        except (ResourceError, MemoryError) as error:
            if isinstance(error, ClusterError) or not (isinstance(error, TimeLimitError) or self.attempts):
                raise
            stop, risk = str(Stop.TIME if isinstance(error, TimeLimitError) else Stop.MEMORY), 1.0
        else:
            stop, risk = outcome.certificate.record.get("stop"), outcome.risk_bound
            if outcome.meets_requirement:
                self.proofs = {scale: outcome}
            elif outcome.simulated is not None:
                self._learn(scale, outcome.simulated)
        proved, took = scale in self.proofs, before - self.execution.seconds_left
        self.attempts.append({"scale": scale, "proved": proved, "risk_bound": risk, "stop": stop, "seconds": took})
        logging.getLogger("nnsbf").info(f"noise_scale {scale:g}: {'' if proved else 'not '}proved ({took:.1f} s)")
        return stop

    def _scaled(self, scale: float) -> Problem:
        assert self.problem.noise is not None
        unscaled = self.problem.unscaled_noise or self.problem.noise
        return dataclasses.replace(self.problem, noise=self.problem.noise.scaled(scale), unscaled_noise=unscaled)

    def _reporting(self, label: str) -> Execution:
        """One bar for the whole search, which shows its time."""

        def report(*_inner: object) -> None:
            total = math.ceil(self.seconds)
            self.execution.report(label, min(int(self.seconds - self.execution.seconds_left), total), total)

        report()
        return dataclasses.replace(self.execution, progress=report if self.execution.progress else None)


@contextmanager
def _only_warnings() -> Iterator[None]:
    """An attempt's own notes on its progress would not say which scale they are about."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logging.getLogger("nnsbf").addFilter(important)
    try:
        yield
    finally:
        logging.getLogger("nnsbf").removeFilter(important)
