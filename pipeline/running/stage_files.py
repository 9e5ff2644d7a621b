"""The files of stages 1 and 2, made for a problem."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from nnsbf.bounds.inclusion.file import save_inclusion
from nnsbf.bounds.inclusion.inclusion import System
from nnsbf.bounds.kernel.file import save_kernel
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import require_type
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage.bounds_file import StoredBounds, save_bounds
from nnsbf.pipeline.storage.cache import Cache, chosen_cache
from nnsbf.pipeline.storage.model_cache import Comparisons
from nnsbf.pipeline.storage.output import prepare_output
from nnsbf.synthesis.algorithms import answer
from nnsbf.synthesis.barriers.result import require_safety
from nnsbf.synthesis.engine.options import SearchOptions

from .by_hand import Given, affine_part, require_match
from .stages import Stages


class Written(NamedTuple):
    """The ``cells`` with affine bounds or a kernel, the ``regions`` with Taylor models, and each stage's time."""

    cells: int
    regions: int
    stages: dict[str, dict[str, Any]]


def write_bounds(
    problem: Problem,
    output: str | Path,
    *,
    cache: Cache | bool = True,
    require: float | None = None,
    execution: Execution | None = None,
) -> Written:
    """Stage 1 as a file, for `load_bounds`.

    It has affine bounds where they exist. If those are not on a given grid, and the method is a search, that search is
    run as `run` would with this ``require``, and the file has its Taylor models too.
    """
    require_type(problem, Problem, "problem", "a Problem, such as load_problem(path)")
    require_safety(require)
    path, dynamics, execution = prepare_output(output), problem.dynamics, execution or Execution()
    stages = Stages(problem, chosen_cache(cache), execution, collected={})
    if not isinstance(dynamics, Dynamics):
        stored = execution.enforce(partial(stages.bounds, dynamics))
        save_inclusion(stored, path)
        return Written(stored.partition.size, 0, stages.times)
    searches, inclusion = isinstance(problem.method, SearchOptions), None
    if not searches or (problem.spec.safe.is_bounded and not dynamics.disturbances):
        adapts = problem.grid is None and not dynamics.disturbances
        inclusion = execution.enforce(partial(stages.adapt if adapts else stages.bounds, dynamics))
    if searches and (problem.grid is None or inclusion is None):
        assert problem.noise is not None
        answer(problem.method, stages.request(System(dynamics, problem.noise), require, partly=True))
    stores = [use.network.original.store for use in dynamics.networks]
    comparisons = {key: text for store in stores if isinstance(store, Comparisons) for key, text in store.texts.items()}
    bounds = StoredBounds(dynamics.hash, problem.spec.safe.faces, inclusion, stages.collected or {}, comparisons)
    save_bounds(bounds, path)
    return Written(inclusion.partition.size if inclusion else 0, bounds.regions, stages.times)


def write_kernel(
    problem: Problem, output: str | Path, given: Given | None, cache: Cache | bool, execution: Execution
) -> Written:
    path = prepare_output(output)
    if given is not None:
        execution.enforce(partial(require_match, problem, given))
    stages, source = Stages(problem, chosen_cache(cache), execution), affine_part(given) or problem.dynamics
    if not isinstance(source, Kernel):
        from nnsbf.bounds.kernel.transitions import require_kernel

        assert problem.noise is not None
        require_kernel(problem.noise, problem.spec.safe)
    kernel = source if isinstance(source, Kernel) else execution.enforce(lambda: stages.kernel(stages.bounds(source)))
    save_kernel(kernel, path)
    return Written(kernel.size, 0, stages.times)
