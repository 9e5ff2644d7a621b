"""Stages 1 and 2 of a problem, through the cache. A key holds exactly what its stage depends on."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from nnsbf.bounds.inclusion.file import load_inclusion, save_inclusion
from nnsbf.bounds.inclusion.inclusion import Inclusion, System
from nnsbf.bounds.kernel.file import load_kernel, save_kernel
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.grids import Grid
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.pipeline.problem import Problem
from nnsbf.pipeline.storage import versions
from nnsbf.pipeline.storage.cache import Cache, Chunks
from nnsbf.synthesis.engine.request import Request

Product = TypeVar("Product", Inclusion, Kernel)
Stored = TypeVar("Stored")

DEFAULT_CELLS = 1600
"""About how many cells a method other than `auto` gets when the problem has no grid."""


@dataclass(eq=False)
class Stages:
    """``times`` has ``seconds`` and ``cached`` for each stage that was needed. ``key`` is that of the whole result.

    ``carried`` has the Taylor models of a bounds file. ``collected``, if given, gets those for a new file.
    """

    problem: Problem
    cache: Cache | None
    execution: Execution
    times: dict[str, dict[str, Any]] = field(default_factory=dict)
    key: str = ""
    carried: Mapping[str, Arrays] = field(default_factory=dict)
    collected: dict[str, Arrays] | None = None
    _progress: set[str] = field(default_factory=set, init=False)  # the keys that the search has asked for

    def request(self, system: System | Kernel, require: float | None, partly: bool) -> Request:
        problem = self.problem
        grid = problem.grid and self.grid()
        return Request(system, problem.spec, self.execution, self, grid, problem.propagator, require, partly)

    def grid(self, cells: int = DEFAULT_CELLS) -> Grid:
        """The problem's grid, or one that does not depend on the noise, so that a new σ reuses stage 1."""
        spec, grid = self.problem.spec, self.problem.grid
        if not spec.safe.is_bounded:
            raise InputError("the safe set has an infinite face, so it has no grid: make it finite, or use `nnsbf run`")
        if grid is None:
            grid = Grid.uniform(spec.safe, max(1, int(cells ** (1 / spec.dim) + 1e-9)))
            shape = " × ".join(map(str, grid.shape))
            logging.getLogger("nnsbf").info(f"No grid was given, so it starts as {shape} cells; --cells changes that.")
        return grid.snapped_to([*spec.obstacles, *spec.goal.sets])

    def propagate(self, dynamics: Dynamics, grid: Grid) -> Inclusion:
        from nnsbf.bounds.inclusion.propagation import compute_bounds

        method = self.problem.propagator
        key = digest("bounds", versions.BOUNDS, dynamics.hash, grid.edges, method)
        return self._cached(
            "bounds", key, lambda how: compute_bounds(dynamics, grid, method, how), load_inclusion, save_inclusion
        )

    def adapt(self, dynamics: Dynamics) -> Inclusion:
        """Stage 1 from the default grid, with smaller cells where the bounds would be wide."""
        from nnsbf.bounds.inclusion.adaptive import adapted
        from nnsbf.bounds.inclusion.propagation import compute_bounds

        grid, method = self.grid(), self.problem.propagator

        def compute(how: Execution) -> Inclusion:
            return compute_bounds(dynamics, adapted(dynamics, grid, how), method, how)

        key = digest("adaptive bounds", versions.BOUNDS, dynamics.hash, grid.edges, method)
        return self._cached("bounds", key, compute, load_inclusion, save_inclusion)

    def bounds(self, source: Dynamics | Inclusion | Kernel, cells: int = DEFAULT_CELLS) -> Inclusion:
        """Stage 1; stored bounds are only cut to the problem's grid and safe set."""
        if isinstance(source, Kernel):
            raise InputError("a stored kernel has no affine bounds: give a model, equations or a bounds file")
        if isinstance(source, Dynamics):
            return self.propagate(source, self.grid(cells))
        safe = self.problem.spec.safe
        if self.problem.grid is None and source.partition.box == safe:
            return source
        return source.on(self.grid() if self.problem.grid else Grid.uniform(safe, 1), self.execution)

    def kernel(self, inclusion: Inclusion) -> Kernel:
        """Stage 2."""
        from nnsbf.bounds.kernel.transitions import compute_kernel

        assert self.problem.noise is not None
        system, splits = System(inclusion, self.problem.noise), self.problem.kernel_splits
        made_for = self.problem.dynamics.hash
        key = digest("kernel", versions.BOUNDS, versions.KERNEL, made_for, inclusion.hash, system.noise.content, splits)

        def compute(how: Execution) -> Kernel:
            return dataclasses.replace(compute_kernel(system, None, splits, how), dynamics_hash=made_for)

        return self._cached("kernel", key, compute, load_kernel, save_kernel)

    def add_refinement(self, seconds: float, computed: int, reused: int) -> None:
        stage = self.times.setdefault("bounds", {"seconds": 0.0, "cached": False})
        stage["seconds"] += seconds
        stage["cached"] |= reused > 0
        stage["refined"] = stage.get("refined", False) or computed > 0
        stage["regions"] = stage.get("regions", 0) + computed + reused
        stage["reused"] = stage.get("reused", 0) + reused

    @property
    def keeps(self) -> bool:
        return self.cache is not None

    def keep_models(self, key: str, stored: Callable[[], Arrays]) -> None:
        key = digest(versions.BOUNDS, key)
        if self.collected is not None:
            self.collected[key] = stored()
        if self.cache is not None:
            self.cache.save_arrays("taylor", key, (self.collected or {}).get(key) or stored())

    def recall_models(self, key: str) -> list[Arrays]:
        key = digest(versions.BOUNDS, key)
        cached = self.cache and self.cache.load_arrays("taylor", key)
        if self.collected is not None and cached:
            self.collected[key] = cached
        return [arrays for arrays in (cached, self.carried.get(key)) if arrays]

    def keep_progress(self, name: str, arrays: Arrays) -> None:
        if self.cache is not None and self.key:
            self.cache.save_arrays("progress", self._progress_key(name), arrays)

    def recall_progress(self, name: str, build: Callable[[Arrays], Stored]) -> Stored | None:
        return self.cache.load_arrays("progress", self._progress_key(name), build) if self.cache and self.key else None

    def discard_progress(self) -> None:
        if self.cache is not None:
            for key in self._progress:
                self.cache.discard("progress", key)

    def _progress_key(self, name: str) -> str:
        self._progress.add(key := digest(self.key, name))
        return key

    def _cached(
        self,
        stage: str,
        key: str,
        compute: Callable[[Execution], Product],
        load: Callable[[Path], Product],
        save: Callable[[Product, Path], None],
    ) -> Product:
        began = CLOCK.now()
        stored = self.cache.load(stage, key, load) if self.cache else None
        if stored is not None:
            product = stored
        elif self.cache is None:
            product = compute(self.execution)
        else:
            chunks = Chunks(self.cache, key)
            product = compute(dataclasses.replace(self.execution, store=chunks))
            self.cache.save(stage, key, lambda path: save(product, path))
            chunks.discard()
        entry = self.times.setdefault(stage, {"seconds": 0.0, "cached": False})
        entry |= {
            "seconds": entry["seconds"] + CLOCK.now() - began,
            "cached": entry["cached"] or stored is not None,
        }
        return product
