"""A problem's way through the stages, to a certificate."""

from __future__ import annotations

import dataclasses
import json
import logging
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import STARTING_GRACE, Execution
from nnsbf.bounds.storage import netcdf
from nnsbf.models.arrays import digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError, ResourceError, require_type
from nnsbf.models.networks.comparison import Comparison
from nnsbf.models.noise.noise import Noise
from nnsbf.pipeline.comparing import compare_networks, compare_plant
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage import versions
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.output import copy_file, prepare_output
from nnsbf.synthesis.algorithms import answer
from nnsbf.synthesis.auto.stops import Stop
from nnsbf.synthesis.barriers.result import require_safety
from nnsbf.synthesis.certificate.certificate import Certificate, problem_hash
from nnsbf.synthesis.certificate.file import save_certificate
from nnsbf.synthesis.certificate.reading import NEWEST, load_certificate
from nnsbf.synthesis.check.share import proved_share
from nnsbf.synthesis.engine.options import SearchOptions
from nnsbf.synthesis.engine.request import Record
from nnsbf.synthesis.simulation.estimates import require_agreement

from .by_hand import Given, put_to_use, require_match
from .outcome import Outcome
from .simulating import simulate
from .stages import Stages

_LIMITS = (Stop.TIME, Stop.MEMORY, Stop.INTERRUPTED, Stop.CLUSTER)


def run(
    problem: Problem,
    output: str | Path | None = None,
    *,
    cache: Cache | bool = True,
    require: float | None = None,
    given: Given | None = None,
    execution: Execution | None = None,
    command: str = "",
    partly: bool = True,
) -> Outcome:
    """Prove what can be proved, and write the certificate to the file ``output`` if there is one.

    ``require`` is a safety probability to prove. ``given`` stands in for stage 1 or 2. ``command`` is recorded in
    the certificate, as the way to make it again. If the system fails from some starts, the search goes on to prove it
    safe from as many as it can; with ``partly=False`` it stops.
    """
    require_type(problem, Problem, "problem", "a Problem, such as load_problem(path)")
    began, execution = time.perf_counter(), execution or Execution()
    store = chosen_cache(cache)
    path = None if output is None else prepare_output(output)
    require_safety(require)
    if given is not None:
        execution.enforce(partial(require_match, problem, given))
    source, models = put_to_use(problem, given)
    networks, about = compared(problem, execution)
    key = result_key(problem, source, require, networks, about, execution.memory_limit)
    key = key if partly else digest(key, "from every start or none")
    certificate = store.load("result", key, lambda entry: _reuse(entry, path)) if store else None
    if certificate is not None:
        times = {stage: {"seconds": 0.0, "cached": True} for stage in certificate.record["stages"]}
        times["synthesis"]["seconds"] = time.perf_counter() - began
        return Outcome(certificate, times, path, require)

    stages = Stages(problem, store, execution, key=key, carried=models)
    certificate = _prove(stages, source or problem.dynamics, require, command, partly)
    certificate = dataclasses.replace(certificate, networks=networks, record={**certificate.record, **about})
    # A result that a limit cut short is not final: the next run goes on from the search's progress.
    stop = certificate.record.get("stop")
    keep = stop not in _LIMITS if stop else execution.deadline is None
    if stop in (Stop.INTERRUPTED, Stop.CLUSTER) and path is not None and _holds_better(path, certificate):
        logging.getLogger("nnsbf").warning(f"{path} proves more of this problem, so it is left as it is.")
        path = None
    final = keep and not certificate.record.get("cut_short")
    _store(certificate, path, store if final else None, key)
    if final:
        stages.discard_progress()
    return Outcome(certificate, stages.times, path, require)


def compared(problem: Problem, execution: Execution) -> tuple[tuple[Comparison, ...], dict[str, Any]]:
    """The networks' comparisons with their originals, and what the record says about the plant."""
    networks, plant = execution.enforce(lambda: (compare_networks(problem), compare_plant(problem)), STARTING_GRACE)
    return networks, {"comparisons": plant, "equations": getattr(problem.dynamics, "listing", ())}


def _holds_better(path: Path, certificate: Certificate) -> bool:
    """Whether the file has a better bound for the same problem, or meets the requirement from more starts."""
    with suppress(InputError):
        with netcdf.reading(path, NEWEST) as dataset:
            if netcdf.attribute(dataset, "problem_hash") != certificate.hashes["problem_hash"]:
                return False
            risk, require = float(netcdf.attribute(dataset, "risk_bound", 1.0)), certificate.record.get("require")
        if risk < certificate.risk_bound or require is None:
            return risk < certificate.risk_bound or risk == certificate.risk_bound == 1
        return proved_share(load_certificate(path).result, require) > proved_share(certificate.result, require)
    return False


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


def result_key(
    problem: Problem,
    given: Inclusion | Kernel | None,
    require: float | None,
    networks: tuple[Comparison, ...],
    about: dict[str, Any],
    memory_limit: float | None,
) -> str:
    """All that a whole result depends on. That includes the memory, as methods plan their work to fit it."""
    method = problem.method
    options = {name: value for name, value in vars(method).items() if name != "time_limit"}
    return digest(
        ("result", versions.BOUNDS, versions.KERNEL, versions.SYNTHESIS),
        problem_hash(problem.dynamics, problem.noise, problem.spec),
        (given and (given.hash, given.dynamics_hash), problem.grid and problem.grid.edges),
        (
            method.name,
            options,
            problem.propagator,
            problem.kernel_splits,
            memory_limit,
            require if isinstance(method, SearchOptions) else None,
        ),
        (problem.name, problem.states, getattr(problem.dynamics, "caveat", ""), networks, json.dumps(about)),
    )


def _prove(
    stages: Stages, source: Dynamics | Inclusion | Kernel, require: float | None, command: str, partly: bool
) -> Certificate:
    problem, began = stages.problem, CLOCK.now()
    system = source if isinstance(source, Kernel) else System(source, problem.noise or Noise())
    proof = answer(problem.method, stages.request(system, require, partly))
    earlier = sum(stage["seconds"] for stage in stages.times.values())
    stages.times["synthesis"] = {"seconds": max(CLOCK.now() - began - earlier, 0.0), "cached": False}
    record = Record(command=command, stages=stages.times) | proof.record
    if require is not None and isinstance(problem.method, SearchOptions):
        record["require"] = float(require)
    by_hand = source is not problem.dynamics  # then the search simulated the file's midpoint, and not the model
    if (by_hand or "simulated" not in record) and problem.noise and not isinstance(problem.dynamics, Kernel):
        simulated = simulate(problem, execution=stages.execution)
        suspect = "this is a bug in nnsbf; please report it"
        if by_hand:
            suspect = "the file passed by hand is not sound for this problem; leave it out"
        require_agreement(proof.result.risk_bound, simulated, suspect)
        record["simulated"] = simulated.to_json() if simulated.runs else None
    dynamics = problem.dynamics
    return Certificate(
        spec=problem.spec,
        noise=problem.noise,
        result=dataclasses.replace(proof.result, inclusion=None),
        dynamics=dynamics if isinstance(dynamics, Dynamics) else None,
        inclusion=dynamics
        if isinstance(dynamics, Inclusion)
        else source
        if isinstance(source, Inclusion)
        else proof.inclusion,
        kernel=source if isinstance(source, Kernel) else None,
        imported="kernel" if isinstance(source, Kernel) else "bounds" if isinstance(source, Inclusion) else "",
        propagator=problem.propagator,
        kernel_splits=problem.kernel_splits,
        states=problem.states,
        name=problem.name,
        record=record,
    )
