"""How much noise a system can be proved to stand, and how much breaks it."""

from __future__ import annotations

import dataclasses
import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import digest
from nnsbf.models.errors import ClusterError, InputError, ResourceError, TimeLimitError, require_type
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.problem_file import load_problem
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.model_cache import caching_loader
from nnsbf.pipeline.storage.output import prepare_output
from nnsbf.pipeline.wording.text import count
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.result import proves
from nnsbf.synthesis.certificate.certificate import problem_hash
from nnsbf.synthesis.certificate.file import save_certificate
from nnsbf.synthesis.certificate.reading import load_certificate
from nnsbf.synthesis.simulation.estimates import SimulatedRisk, Simulator

from .chaining import compared, result_key, run
from .margin_progress import Progress
from .margin_result import Margin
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
    With a ``cache``, the search goes on from where an earlier one ended, or was killed.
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
    networks, about = compared(problem, execution)
    key = digest("margin", float(require), result_key(problem, None, require, networks, about, execution.memory_limit))
    found = Progress.recalled(chosen_cache(cache), key, float(require))
    if found.attempts:
        logging.getLogger("nnsbf").info(f"Going on from {count(len(found.attempts), 'attempt')} in the cache.")
    search = _Search(problem, float(require), cache, execution, max(execution.seconds_left, 0.0), command, found)
    stop = search.until_stopped()
    if stop in (Stop.INTERRUPTED, Stop.CLUSTER) and found.proved and path and search.scale_in(path) > found.proved:
        logging.getLogger("nnsbf").warning(f"{path} proves a larger noise_scale, so it is left as it is.")
        path = None
    outcome = found.outcome and dataclasses.replace(found.outcome, path=path)
    if outcome is not None and path is not None:
        save_certificate(outcome.certificate, path)
    refuted = min(found.refutations, default=None)
    refutation = None if refuted is None else found.refutations[refuted]
    return Margin(float(require), found.proved or None, refuted, outcome, refutation, tuple(found.attempts), stop)


@dataclass(eq=False)
class _Search:
    problem: Problem
    require: float
    cache: Cache | bool
    execution: Execution
    seconds: float
    command: str
    found: Progress

    def until_stopped(self) -> Stop:
        try:
            self._refute()
            return self._prove()
        except KeyboardInterrupt:
            return Stop.INTERRUPTED
        except ClusterError as error:
            if not self.found.proved:
                raise
            logging.getLogger("nnsbf").warning(f"The search ended early, as {error}.")
            return Stop.CLUSTER

    def scale_in(self, path: Path) -> float:
        """The scale at which the file proves this problem's requirement, or 0."""
        stored, own = None, self.problem.noise
        with suppress(InputError):
            stored = load_certificate(path)
        if stored is None or stored.noise is None or own is None or not proves(stored.risk_bound, self.require):
            return 0.0
        laws = zip(stored.noise.sources, own.sources, strict=False)
        for scale in {
            float(f"{scaled.spread / law.spread:.2g}") for scaled, law in laws if scaled.spread and law.spread
        }:
            problem = self._scaled(scale)
            if problem_hash(problem.dynamics, problem.noise, problem.spec) == stored.hashes["problem_hash"]:
                return scale
        return 0.0

    def _refute(self) -> None:
        """Bisects by simulation."""
        found, reserved = self.found, (1 - _SIMULATION_SHARE) * self.seconds
        while (scale := between(found.passed, min(found.refutations, default=math.inf), FINEST)) is not None:
            if not self._simulate(scale):
                return
            if scale not in found.refutations:
                found.passed = scale
            found.save()
            if self.execution.seconds_left < reserved:
                return

    def _simulate(self, scale: float) -> bool:
        """False if the time ran out before it could tell."""
        problem, allowed = self._scaled(scale), 1 - self.require
        assert problem.noise is not None
        assert not isinstance(problem.dynamics, Kernel)
        system, execution = (
            System(problem.dynamics, problem.noise),
            self._reporting(f"Simulating noise_scale {scale:g}"),
        )
        simulator = Simulator(system, problem.spec, 0, execution, _EFFORT, _SIMULATION_SHARE)
        for share in (0.25, 1, 4):
            simulated = simulator.estimate(int(share * simulator.default_runs))
            if simulated.exceeds(allowed) or (share >= 1 and simulated.estimate <= allowed) or simulated.high < allowed:
                break
        self._learn(scale, simulated)
        return scale in self.found.refutations or not simulator.cut_short

    def _learn(self, scale: float, simulated: SimulatedRisk) -> None:
        if simulated.exceeds(1 - self.require):
            self.found.refutations[scale] = simulated
        if simulated.low > 1 - self.require:
            self.found.hopeless = min(self.found.hopeless, scale)

    def _prove(self) -> Stop:
        """Rounds of bisection. Each gives more time to an attempt, and reopens the scales that ran out of it."""
        found, is_first = self.found, True
        seconds, resolutions = max(_FIRST_SHARE * self.seconds, _SHORTEST), iter(_RESOLUTIONS)
        while True:
            resolution, too_slow = next(resolutions, FINEST), math.inf
            ceiling = found.hopeless if found.hopeless < math.inf else 1.0
            if found.attempts and not found.proved:  # any proof comes first, and is likelier with little noise
                too_slow = max(ceiling / _RETREAT, min(ceiling, 2 * SMALLEST))
            while found.proved or too_slow > min(ceiling, found.hopeless) / _NEGLIGIBLE:
                if (scale := between(found.proved, min(found.hopeless, too_slow), resolution)) is None:
                    break
                if found.too_short.get(scale, 0.0) < seconds:
                    left = self.execution.seconds_left
                    if not is_first and left < min(_SHORTEST, self.seconds / 4):
                        return Stop.TIME
                    stop, is_first = self._attempt(scale, left if left < 1.5 * seconds else seconds), False
                    if stop in (Stop.INTERRUPTED, Stop.CLUSTER):
                        return Stop(stop)
                if found.proved < scale < found.hopeless:
                    too_slow = scale
            if between(found.proved, found.hopeless, FINEST) is None:
                return Stop.CONVERGED
            seconds *= _GROWTH

    def _attempt(self, scale: float, seconds: float) -> str | None:
        """Why the run stopped."""
        found, before, outcome = self.found, self.execution.seconds_left, None
        execution = self._reporting(f"Proving noise_scale {scale:g}").within(max(seconds, 0.0))
        stop: str | None
        try:
            with _only_warnings():
                outcome = run(
                    self._scaled(scale),
                    cache=self.cache,
                    require=self.require,
                    execution=execution,
                    command=self.command,
                    partly=False,
                )
        except (ResourceError, MemoryError) as error:
            if isinstance(error, ClusterError) or not (isinstance(error, TimeLimitError) or found.attempts):
                raise
            stop, risk = str(Stop.TIME if isinstance(error, TimeLimitError) else Stop.MEMORY), 1.0
        else:
            stop, risk = outcome.certificate.record.get("stop"), outcome.risk_bound
        proved, took = outcome is not None and outcome.meets_requirement, before - self.execution.seconds_left
        found.attempts.append({"scale": scale, "proved": proved, "risk_bound": risk, "stop": stop, "seconds": took})
        if outcome is not None and proved:
            found.add_proof(scale, outcome)
        else:
            if outcome is not None and outcome.simulated is not None:
                self._learn(scale, outcome.simulated)
            if stop == Stop.TIME or (stop is None and execution.seconds_left < 0):
                found.too_short[scale] = max(seconds, found.too_short.get(scale, 0.0))
            elif stop not in (Stop.INTERRUPTED, Stop.CLUSTER):
                found.hopeless = scale
            found.save()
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
