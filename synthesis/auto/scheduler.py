"""Which engine runs next. The one that is expected to win gets the time, and the other a share to show otherwise."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from importlib import import_module

from nnsbf.synthesis.engine.refining import Brief, Engine

TUBE, ITERATION = "tube", "value iteration"
_ENGINES = {TUBE: "tube.engine.TubeEngine", ITERATION: "iteration.engine.IterationEngine"}

_BEHIND, _AHEAD = 0.08, 0.3  # the other engine's time beside the leader's, by whether it has the better bound so far
_PROMISING = 0.1  # a tube leads without a bound only if its trial runs, which leave out stage 1's error, promise this
_SETTLED, _FLAT = 1.03, 1.001  # the most that two refinements gain, or one that doubles the cells
_FINER = 1.7  # times the cells on the average axis. Refinements that are more alike may differ on the wrong axis alone.


def engines_for(brief: Brief, only: str) -> tuple[list[type[Engine]], dict[str, str]]:
    """Those that take the problem, and why each other one does not. Only value iteration uses a grid."""
    names = [only] if only else [name for name in _ENGINES if name != TUBE or brief.request.grid is None]
    engines, refusals = [], {}
    for name in names:
        module, _, kind = _ENGINES[name].rpartition(".")
        engine = getattr(import_module(f"nnsbf.synthesis.{module}"), kind)
        if reason := engine.refusal(brief):
            refusals[name] = reason
        else:
            engines.append(engine)
    return engines, refusals


@dataclass
class _Account:
    engine: Engine
    seconds: float = 0.0
    bounds: list[float] = field(default_factory=list)
    cells: list[int] = field(default_factory=list)
    retired: bool = False

    @property
    def best(self) -> float:
        return min(self.bounds, default=1.0)

    @property
    def standing(self) -> tuple[bool, float, bool]:
        """The least leads. Value iteration converges to the true risk, so it leads if the time buys enough cells."""
        doubted = self.engine.name == TUBE and getattr(self.engine, "outlook", 1.0) > _PROMISING
        return not getattr(self.engine, "resolves", False), self.best, doubted or self.engine.name != TUBE


class Scheduler:
    def __init__(self, engines: list[Engine], brief: Brief) -> None:
        self.engines, self.wants_time, self._dim = engines, False, brief.spec.dim
        self._accounts = {engine.name: _Account(engine) for engine in engines}

    @property
    def _best(self) -> _Account:
        return min(reversed(self._accounts.values()), key=lambda own: own.best)

    @property
    def has_settled(self) -> bool:
        """Whether value iteration is as good as any engine, and its last refinements hardly moved its bound."""
        own, best = self._accounts.get(ITERATION), self._best.best
        if own is None or len(own.bounds) < 3:
            return False
        first, second, last = own.bounds[-3:]
        is_flat = own.cells[-1] >= 2 * own.cells[-2] and max(second, last) < _FLAT * min(second, last)
        return (is_flat and last < _SETTLED * best) or last < second < first < _SETTLED * best

    @property
    def excess(self) -> float:
        """What ever finer cells would take off the best bound, if its error is of second order."""
        own = self._best
        if own.engine.name == TUBE:  # its bound can settle far above the true risk
            return math.inf
        for bound, cells in zip(own.bounds[::-1], own.cells[::-1], strict=False):
            if (finer := (own.cells[-1] / max(cells, 1)) ** (1 / self._dim)) > _FINER:
                return float((bound - own.best) / (finer**2 - 1)) if own.best < bound < 1 else math.inf
        return math.inf

    @property
    def wants_memory(self) -> bool:
        """Whether memory ended the engine with the best bound, or the last one that could go on."""
        return self._best.retired or (not self.wants_time and any(own.retired for own in self._accounts.values()))

    def note(self, engine: Engine, bound: float, cells: int, seconds: float) -> None:
        account = self._accounts[engine.name]
        account.bounds.append(bound)
        account.cells.append(cells)
        account.seconds += seconds

    def retire(self, engine: Engine) -> None:
        self._accounts[engine.name].retired = True

    def next(self, available: float) -> Engine | None:
        """None if no engine has a refinement that fits in these seconds."""
        running = [own for own in self._accounts.values() if not own.retired]
        seconds = {own.engine.name: own.engine.next_seconds(available) for own in running}
        self.wants_time = any(map(math.isfinite, seconds.values()))
        fitting = [own for own in running if seconds[own.engine.name] <= min(available, 1e300)]
        if len(fitting) < 2 or (fitting[0].engine.name == TUBE and not fitting[0].bounds):  # its first try is cheap
            return fitting[0].engine if fitting else None
        leader, other = sorted(fitting, key=lambda own: (own.standing, own.engine.name == TUBE))
        share = _AHEAD if other.best < leader.best else _BEHIND
        due = other.seconds + seconds[other.engine.name] <= share * (leader.seconds + seconds[leader.engine.name])
        return (other if due else leader).engine
