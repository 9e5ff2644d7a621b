"""Which engine runs next. The one with the best bound gets most of the time, and one that is catching up gets some."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from importlib import import_module

from nnsbf.synthesis.engine.features import Feature, features_of
from nnsbf.synthesis.engine.refining import Brief, Engine

_ENGINES = {
    "tube": "tube.engine.TubeEngine",
    "multilinear": "recursion.multilinear.engine.MultilinearEngine",
    "constant": "recursion.constant.engine.ConstantEngine",
}
"""In the order in which they are tried."""

_OPEN = {"tube": 0.5, "multilinear": 1.0, "constant": 0.7}  # shares of the time while nothing is proved
_CATCHING_UP, _BEHIND = 0.7, 0.06  # the shares of other engines, beside the leader's 1
_HEAD_START = 8.0  # seconds for the favourite, which also leads while nothing is proved
_FEW_STATES, _GRID_STATES = 3, 4  # up to which the multilinear engine nearly always wins, and up to which it can
_COMMON = 1e-3  # a simulated risk at which a tube's ellipsoids reach the unsafe set, unless the system is nearly linear
_FEW_STEPS = 12  # past which the constant engine's error adds up to more than its cheaper cells gain
_OUTSIDERS = {"multilinear": 0.005, "constant": 0.02, "tube": 0.05}
"""Shares for engines that are expected to lose, until they prove something. The winner's last level needs the time."""
_PROMISING = 0.1  # of the best bound: scouts leave out stage 1's error, so they must promise much less
_ORDERS = {"multilinear": 2, "constant": 1}  # the power of the cells' width with which the error falls
_FINER = 1.7  # times the cells on the average axis. Levels that are more alike may differ on the wrong axis alone.
_LOOK_AHEAD = 2  # levels, within which an engine's progress must take it past the leader for it to be catching up


def engines_for(brief: Brief, only: str) -> tuple[list[type[Engine]], dict[str, str]]:
    """Those that take the problem, and why each other one does not. Only a recursion uses a grid."""
    names = [only] if only else [name for name in _ENGINES if name != "tube" or brief.request.grid is None]
    engines, refusals = [], {}
    for name in names:
        module, _, kind = _ENGINES[name].rpartition(".")
        engine = getattr(import_module(f"nnsbf.synthesis.{module}"), kind)
        foresees = name != "tube" and Feature.HINDSIGHT in features_of(brief.system.noise, brief.spec)
        if reason := Feature.HINDSIGHT if foresees else engine.refusal(brief):
            refusals[name] = reason
        else:
            engines.append(engine)
    return engines, refusals


@dataclass
class _Account:
    seconds: float = 0.0
    bounds: list[float] = field(default_factory=list)
    cells: list[int] = field(default_factory=list)
    retired: bool = False

    @property
    def best(self) -> float:
        return min(self.bounds, default=1.0)

    @property
    def outlook(self) -> float:
        """Its bound after a few more levels like its last."""
        before = min(self.bounds[:-1], default=1.0)
        return self.best * (self.best / before if before else 1.0) ** _LOOK_AHEAD


class Turns:
    def __init__(self, engines: list[Engine], brief: Brief) -> None:
        spec, dim = brief.spec, brief.spec.dim
        self.engines, self.wants_time, self._dim = engines, False, dim
        self._accounts = {engine.name: _Account() for engine in engines}
        self._favourite, self._outsiders = "multilinear" if dim <= _FEW_STATES else "tube", set[str]()
        if dim > _FEW_STATES and not spec.forever and spec.steps <= _FEW_STEPS and "constant" in self._accounts:
            self._outsiders = {"multilinear"}
        elif dim == _GRID_STATES and "multilinear" in self._accounts:
            self._favourite = "multilinear" if brief.floor > _COMMON else "tube"
            self._outsiders = {"constant", "tube"} - {self._favourite}
        if self._favourite in self._accounts:
            self._accounts[self._favourite].seconds = -_HEAD_START

    @property
    def _leader(self) -> _Account:
        favourite = self._accounts.get(self._favourite)
        return min(self._accounts.values(), key=lambda own: (own.best, own is not favourite, -own.seconds))

    @property
    def leader_bounds(self) -> list[float]:
        """Those of its levels, if it is a recursion: a tube's bound can settle far above the true risk."""
        return [] if self._leader is self._accounts.get("tube") else self._leader.bounds

    @property
    def leader_excess(self) -> float:
        """What ever finer cells would take off the leader's bound, by extrapolation from two of its levels."""
        for name, order in _ORDERS.items():
            if (own := self._accounts.get(name)) is self._leader:
                for bound, cells in zip(own.bounds[::-1], own.cells[::-1], strict=True):
                    finer = (own.cells[-1] / max(cells, 1)) ** (1 / self._dim)
                    if finer > _FINER:
                        return float((bound - own.best) / (finer**order - 1)) if own.best < bound < 1 else math.inf
        return math.inf

    @property
    def wants_memory(self) -> bool:
        """Whether memory ended the engine with the best bound, or the last one that could go on."""
        return self._leader.retired or (not self.wants_time and any(own.retired for own in self._accounts.values()))

    def note(self, engine: Engine, bound: float, cells: int, seconds: float) -> None:
        account = self._accounts[engine.name]
        account.bounds.append(bound)
        account.cells.append(cells)
        account.seconds += seconds

    def retire(self, engine: Engine) -> None:
        self._accounts[engine.name].retired = True

    def next(self, available: float) -> Engine | None:
        """None if no engine has a level that fits in these seconds."""
        running = [engine for engine in self.engines if not self._accounts[engine.name].retired]
        seconds = {engine.name: engine.next_seconds(available) for engine in running}
        self.wants_time = any(map(math.isfinite, seconds.values()))
        fitting = [
            engine for engine in running if seconds[engine.name] <= available and seconds[engine.name] < math.inf
        ]
        if fitting and fitting[0].name == "tube" and not self._accounts["tube"].bounds:
            return fitting[0]
        fitting.sort(
            key=lambda engine: (self._accounts[engine.name].seconds + seconds[engine.name]) / self._share(engine)
        )
        for engine in fitting:  # no other engine may cost the leader its last level
            if (
                self._accounts[engine.name] is self._leader
                and seconds[engine.name] + seconds[fitting[0].name] > available
            ):
                return engine
        return fitting[0] if fitting else None

    def _share(self, engine: Engine) -> float:
        account, leader = self._accounts[engine.name], self._leader
        if engine.name == self._favourite and getattr(engine, "outlook", 1.0) < _PROMISING * leader.best:
            return 1.0
        if engine.name in self._outsiders and account.best >= 1:
            return _OUTSIDERS[engine.name]
        if leader.best >= 1:
            return _OPEN[engine.name]
        if account is leader:
            return 1.0
        return _CATCHING_UP if account.outlook < leader.best else _BEHIND
