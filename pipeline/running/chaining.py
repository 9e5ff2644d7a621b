"""A problem's way through the stages, to a certificate."""

from __future__ import annotations

import dataclasses
import time
from pathlib import Path
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, ResourceError, require_type
from nnsbf.models.networks.comparison import Comparison
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage import versions
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.output import copy_file, prepare_output
from nnsbf.synthesis.algorithms import DynamicProgramming, SumOfSquares, synthesize_barrier
from nnsbf.synthesis.auto.options import Auto, Stop
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.certificate.certificate import Certificate, load_certificate, problem_hash, save_certificate
from nnsbf.synthesis.simulation.estimates import require_agreement, simulate

from .by_hand import require_match
from .comparing import compare_networks
from .outcome import Outcome
from .stages import Stages

_SOS_CELLS = 256
_LIMITS = (Stop.TIME, Stop.MEMORY, Stop.INTERRUPTED)


def run(
    problem: Problem,
    output: str | Path | None = None,
    *,
    cache: Cache | bool = True,
    require: float | None = None,
    given: Inclusion | Kernel | None = None,
    execution: Execution | None = None,
    command: str = "",
) -> Outcome:
    """Prove what can be proved, and write the certificate to the file ``output`` if there is one.

    ``require`` is a safety probability to prove. ``given`` stands in for stage 1 or 2. ``command`` is recorded in
    the certificate, as the way to make it again.
    """
    require_type(problem, Problem, "problem", "a Problem, such as load_problem(path)")
    began, execution = time.perf_counter(), execution or Execution()
    store = chosen_cache(cache)
    path = None if output is None else prepare_output(output)
    if require is not None and not 0 <= require <= 1:
        raise InputError(f"--require is {require}: give a safety probability from 0 to 1, such as 0.99")
    if given is not None:
        require_match(problem, given)
    networks = compare_networks(problem)
    key = _key(problem, given, require, networks)
    certificate = store.load("result", key, lambda entry: _reuse(entry, path)) if store else None
    if certificate is not None:
        times = {stage: {"seconds": 0.0, "cached": True} for stage in certificate.record["stages"]}
        times["synthesis"]["seconds"] = time.perf_counter() - began
        return Outcome(certificate, times, path, require)

    stages = Stages(problem, store, execution)
    certificate = dataclasses.replace(_prove(stages, given or problem.dynamics, require, command), networks=networks)
    # A result that a limit cut short is not kept: the next run may do better.
    stop = certificate.record.get("stop")
    keep = stop not in _LIMITS if stop else execution.deadline is None
    _store(certificate, path, store if keep else None, key)
    return Outcome(certificate, stages.times, path, require)


def _store(certificate: Certificate, path: Path | None, cache: Cache | None, key: str) -> None:
    """The cache copies the file before it has its final name, under which another run might replace it."""
    if path is not None:
        with atomic_path(path) as unnamed:
            try:
                save_certificate(certificate, unnamed)
            except ResourceError as error:
                raise ResourceError(str(error).replace(str(unnamed), str(path))) from None
            if cache is not None:
                cache.save("result", key, lambda entry: copy_file(unnamed, entry))
    elif cache is not None:
        cache.save("result", key, lambda entry: save_certificate(certificate, entry))


def _reuse(entry: Path, path: Path | None) -> Certificate:
    certificate = load_certificate(entry)
    if path is not None:
        copy_file(entry, path)
    return certificate


def _key(
    problem: Problem, given: Inclusion | Kernel | None, require: float | None, networks: tuple[Comparison, ...]
) -> str:
    method = problem.method
    options = {name: value for name, value in vars(method).items() if name != "time_limit"}
    return digest(
        ("result", versions.BOUNDS, versions.KERNEL, versions.SYNTHESIS),
        problem_hash(problem.dynamics, problem.noise, problem.spec),
        (given and (given.hash, given.dynamics_hash), problem.grid and problem.grid.edges),
        (method.name, options, problem.propagator, problem.kernel_splits, require if method.name == "auto" else None),
        (problem.name, problem.states, getattr(problem.dynamics, "caveat", ""), networks),
    )


def _prove(stages: Stages, source: Dynamics | Inclusion | Kernel, require: float | None, command: str) -> Certificate:
    problem, began = stages.problem, time.perf_counter()
    record: dict[str, Any] = {"command": command, "stages": stages.times}
    result, inclusion = _synthesize(stages, source, require, record)
    earlier = sum(stage["seconds"] for stage in stages.times.values())
    stages.times["synthesis"] = {"seconds": max(time.perf_counter() - began - earlier, 0.0), "cached": False}
    by_hand = source is not problem.dynamics  # then the search simulated the file's midpoint, and not the model
    if (by_hand or "simulated" not in record) and problem.noise and not isinstance(problem.dynamics, Kernel):
        simulated = simulate(problem, execution=stages.execution)
        suspect = "this is a bug in nnsbf; please report it"
        if by_hand:
            suspect = "the file passed by hand is not sound for this problem; leave it out"
        require_agreement(result.risk_bound, simulated, suspect)
        record["simulated"] = simulated.to_json()
    own = problem.dynamics
    return Certificate(
        problem.spec,
        problem.noise,
        dataclasses.replace(result, inclusion=None),
        own if isinstance(own, Dynamics) else None,
        own if isinstance(own, Inclusion) else source if isinstance(source, Inclusion) else inclusion,
        source if isinstance(source, Kernel) else None,
        "kernel" if isinstance(source, Kernel) else "bounds" if isinstance(source, Inclusion) else "",
        problem.propagator,
        problem.kernel_splits,
        problem.states,
        problem.name,
        record,
    )


def _synthesize(
    stages: Stages, source: Dynamics | Inclusion | Kernel, require: float | None, record: dict[str, Any]
) -> tuple[BarrierResult, Inclusion | None]:
    """The result, and the affine bounds that it rests on."""
    problem, execution = stages.problem, stages.execution
    method, spec = problem.method, problem.spec
    if isinstance(source, Kernel):
        method = DynamicProgramming() if isinstance(method, Auto) else method
        return synthesize_barrier(method, source, spec, execution), None
    assert problem.noise is not None
    system = System(source, problem.noise)
    if spec.unsafe_start() is not None:
        return synthesize_barrier(method, system, spec, execution), None
    if isinstance(method, Auto):
        return _search(stages, method, system, require, record)
    if isinstance(method, SumOfSquares):
        from nnsbf.synthesis.sos import is_polynomial

        if isinstance(source, Dynamics) and is_polynomial(source):
            return synthesize_barrier(method, system, spec, execution), None
        inclusion = source if isinstance(source, Inclusion) else stages.bounds(source, _SOS_CELLS)
        return synthesize_barrier(method, System(inclusion, system.noise), spec, execution), inclusion
    inclusion = stages.bounds(source)
    return synthesize_barrier(method, stages.kernel(inclusion), spec, execution), inclusion


def _search(
    stages: Stages, method: Auto, system: System, require: float | None, record: dict[str, Any]
) -> tuple[BarrierResult, Inclusion | None]:
    from nnsbf.synthesis.auto.search import Search

    problem, began = stages.problem, time.perf_counter()
    search = Search(method, system, problem.spec, stages.execution, problem.propagator, require)
    result = search.run(problem.grid and stages.grid(), stages.propagate)
    require_agreement(result.risk_bound, search.simulated, "this is a bug in nnsbf; please report it")
    if "bounds" in stages.times:
        stages.times["bounds"]["seconds"] += search.propagation_seconds
        stages.times["bounds"]["refined"] = search.refined
    record |= {
        "stop": search.stop,
        "levels": search.levels,
        "simulated": search.simulated and search.simulated.to_json(),
    }
    return dataclasses.replace(result, seconds=time.perf_counter() - began), result.inclusion
