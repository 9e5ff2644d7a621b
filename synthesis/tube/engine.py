"""The search over tubes: one cheap try, a look at what is attainable, then rounds that refine the worst pieces."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnsbf.bounds.inclusion.flow.added import remainders_added
from nnsbf.bounds.runtime.clock import CLOCK
from nnsbf.bounds.runtime.execution import Execution
from nnsbf.models.arrays import Arrays, Floats
from nnsbf.models.dynamics import Dynamics
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.engine.losses import Needs
from nnsbf.synthesis.engine.refining import Brief

from .batches import trace_all
from .memory import pieces_from_arrays, pieces_to_arrays
from .pieces import Piece, overhead, refined, result_of, risk_of
from .sources import can_average
from .tracing import Attempt, Course

_ESCAPES = (0.3, 0.05, 0.008, 9e-4, 2e-5, 4e-7, 1e-9, 1e-12)  # the choices, beside those just below the goal
_OF_GOAL = (0.75, 0.3, 0.05)
_FIRST = 1e-3  # a lower escape probability is tried only once this one has been proved
_LINEAR = 1e-30  # a linear step's residual is only rounding, however wide its ellipsoid
_GROWTHS = (3.0, 1.5)  # of a piece's work in a round; the second if the first does not fit
_NEAR = 1.03  # a bound this close to what is attainable is final
_STALLED = 1.08  # and so is one that two rounds lowered by less than this
_WORST = 0.5  # of the highest risk: pieces below it wait
_FEW = 4  # initial boxes, which are followed together in about the time of one
_STEP_SECONDS = 2e-3  # a first guess
_PROBE = 300  # steps: a longer horizon is tried this far first, so that the first level is always short
_PATIENCE = 1000  # steps for which a tube looks for the target, if the horizon is forever
_TRIAL_STEPS = 600  # in all, from the points at which each choice is tried; there is at least one


class _Choice(NamedTuple):
    """``attainable`` is the risk that is left with no error from stage 1 or from the width of a piece."""

    escape: float
    averaged: bool
    attainable: float = 1.0


class _Round(NamedTuple):
    choice: _Choice
    pieces: list[Piece]
    traced: list[int]


class TubeEngine:
    name = "tube"

    def __init__(self, brief: Brief) -> None:
        system = remainders_added(brief.system)
        assert isinstance(system.dynamics, Dynamics)
        self._brief, self._spec = brief, brief.spec.unfenced
        steps = _PATIENCE if brief.spec.forever else brief.spec.steps
        self._course = Course(system.dynamics, system.noise, self._spec, brief.propagator, steps)
        self._modes = self._course.dynamics.modes
        self._inputs = self._modes[0].graph.inputs
        self._linear = len(self._modes) == 1 and self._modes[0].graph.is_affine
        self._pieces = [Piece(box, box.corners) for box in brief.spec.initial]
        self._opening = [min(steps, _PROBE), 0]  # the steps of each first try still to come, then 0 for the trial runs
        self._unit_seconds = 0.0
        self._choices: list[_Choice] = []  # those not tried yet, by falling escape probability
        self._choice: _Choice | None = None
        self._risks: list[float] = []  # after each round with the present choice
        self._plans: dict[float, _Round | None] = {}
        self._next: _Round | None = None

    @staticmethod
    def refusal(brief: Brief) -> str:
        if not isinstance(brief.system.dynamics, Dynamics):
            return "stored bounds in place of a model"
        return "safety for ever" if brief.spec.forever and not brief.spec.target else ""

    @property
    def outlook(self) -> float:
        """The risk that the trial runs found attainable, which is optimistic; 1 before they have run."""
        return min((choice.attainable for choice in (*self._choices, self._choice) if choice), default=1.0)

    @property
    def _risk(self) -> float:
        return max(piece.risk(self._spec) for piece in self._pieces)

    def next_seconds(self, available: float) -> float:
        if self._pieces[0].tube is not None and self._risk <= self._brief.goal:
            return math.inf
        if self._opening:
            trial_steps = 3 * (_PROBE if self._spec.forever else self._course.steps)
            return _STEP_SECONDS * (self._opening[0] or trial_steps) * max(1, len(self._pieces) / _FEW)
        seconds, self._next = math.inf, None
        for growth in (*_GROWTHS, 1.0):
            if growth not in self._plans:
                self._plans[growth] = self._plan(growth)
            if (plan := self._plans[growth]) is None:
                break
            self._next, seconds = plan, self._unit_seconds * sum(self._work(plan.pieces[i]) for i in plan.traced)
            if seconds <= available:
                break
        return seconds

    def advance(self, execution: Execution, incumbent: float) -> BarrierResult:
        if self._opening and self._opening[0]:
            self._first_try(self._opening.pop(0), execution)
        elif self._opening:
            self._opening.pop()
            self._trial_runs(execution, incumbent)
        elif self._next is not None or self.next_seconds(math.inf) < math.inf:
            assert self._next is not None
            self._run(self._next, execution)
        self._plans, self._next = {}, None
        return result_of(self._pieces, self._spec)

    @property
    def needs(self) -> Needs | None:
        """Of the next round."""
        seconds = self.next_seconds(math.inf)
        return None if self._next is None else Needs(seconds, self._bytes(self._next) / 1e9)

    def state(self) -> Arrays:
        search = self._opening, self._unit_seconds, self._risks, self._course.steps, self._choices, self._choice
        return {**pieces_to_arrays(self._pieces, self._brief.spec.initial), "search": np.array(json.dumps(search))}

    def resume(self, state: Arrays) -> None:
        self._opening, self._unit_seconds, self._risks, steps, choices, choice = json.loads(str(state["search"]))
        self._choices, self._choice = [_Choice(*stored) for stored in choices], choice and _Choice(*choice)
        self._course = replace(self._course, steps=steps)
        self._pieces = pieces_from_arrays(state, self._brief.spec.initial)

    def _options(self, escapes: Sequence[float]) -> list[_Choice]:
        noise = self._course.noise
        sets = self._spec.safe, *self._spec.obstacles, *self._spec.goal.sets
        flat = all(box.constraints is None or box.constraints.graph.is_affine for box in sets)
        if self._linear and flat and all(law.kind != "laplace" for law in noise.sources):
            escapes = [_LINEAR]
        ways = (False, True)[: 1 + can_average(noise)]
        return [_Choice(*both) for both in itertools.product(sorted(set(escapes), reverse=True), ways)]

    def _first_try(self, steps: int, execution: Execution) -> None:
        """Traces a tube from each initial box, with CROWN on undivided reachable sets, which needs no compiling."""
        least = max(self._brief.goal, _ESCAPES[-1]) * _OF_GOAL[1]
        options = self._options([least, max(least, _FIRST)])
        attempts = [Attempt(piece.box, *option[:2], 1) for piece in self._pieces for option in options]
        for number, tube in enumerate(trace_all(replace(self._course, steps=steps), attempts, False, execution)):
            self._pieces[number // len(options)] = self._pieces[number // len(options)].given(tube, self._spec)
        if steps < self._course.steps and any(piece.tube and piece.tube["steps"] == steps for piece in self._pieces):
            self._opening.insert(0, self._course.steps)

    def _trial_runs(self, execution: Execution, incumbent: float) -> None:
        """Tubes from single points, with sampled residuals, show which choices can beat the incumbent."""
        goal, points = max(self._brief.goal, _ESCAPES[-1]), self._points()
        lowest = self._brief.floor / 100
        options = self._options([*(e for e in _ESCAPES if e > max(goal, lowest)), *(goal * s for s in _OF_GOAL)])
        attempts = [Attempt(np.array([point, point]), *option[:2], 1) for option in options for point in points]
        tubes = trace_all(self._course, attempts, None, execution)
        risks = np.reshape([risk_of(tube, self._spec) for tube in tubes], (len(options), -1))
        tried = [option._replace(attainable=risk) for option, risk in zip(options, risks.max(axis=1), strict=True)]
        best = min(tried, key=lambda choice: choice.attainable)
        if self._spec.forever:  # a tube that takes far longer than its trial run will not arrive
            arrivals = [int(tube["steps"]) for tube in tubes if risk_of(tube, self._spec) < 1]
            self._course = replace(self._course, steps=min(2 * max(arrivals, default=0) + 20, _PATIENCE))
        incumbent = min(incumbent, self._risk) / _NEAR
        self._choices = [c for c in tried if c.averaged == best.averaged and c.attainable < incumbent]
        enough = [c for c in self._choices if c.attainable <= goal and self._brief.request.require is not None]
        if self._choices:
            first = enough or [c for c in self._choices if c.escape <= max(_FIRST, best.escape)]
            self._run(self._with(first[0]), execution)

    def _points(self) -> Floats:
        """The middles of the initial boxes, then pairs of opposite corners."""
        dim, initial = self._spec.dim, self._spec.initial[:_FEW]
        shares = np.vstack([np.full(dim, 0.5), np.ones(dim), np.zeros(dim), np.random.default_rng(0).random((64, dim))])
        points = [(box, box.low + share * (box.high - box.low)) for share in shares for box in initial]
        inside = [point for box, point in points if box.contains(np.clip(point, box.low, box.high))]
        return np.array((inside or [points[0][1]])[: int(np.clip(_TRIAL_STEPS // self._course.steps, 1, 3))])

    def _aim(self, choice: _Choice) -> float:
        """The risk at which a piece needs no more work with this choice."""
        better = any(other.attainable < choice.attainable for other in self._choices)
        return max(self._brief.goal, _NEAR * choice.attainable + better * choice.escape / 2)

    def _with(self, choice: _Choice) -> _Round:
        aim = self._aim(choice)
        return _Round(choice, list(self._pieces), [i for i, p in enumerate(self._pieces) if p.risk(self._spec) > aim])

    def _plan(self, growth: float) -> _Round | None:
        """A ``growth`` of 1 is the last resort, of a wider escape probability on the same pieces."""
        choice, risk = self._choice, self._risk
        if choice is None or risk <= self._brief.goal:
            return None
        stalled = len(self._risks) > 2 and self._risks[-3] < min(1.0, _STALLED * risk)
        if growth > 1 and risk > (aim := self._aim(choice)) and not stalled:
            plan = _Round(choice, [], [])
            for piece in self._pieces:
                piece_risk = piece.risk(self._spec)
                parts = refined(piece, self._inputs, growth) if piece_risk > max(aim, _WORST * risk) else []
                if piece_risk == risk and not parts:
                    break
                plan.traced.extend(len(plan.pieces) + i for i, part in enumerate(parts) if not part.outside)
                plan.pieces.extend(parts or [piece])
            else:
                return plan
        useful = [other for other in self._choices if _NEAR * other.attainable < risk]
        wider = [other for other in useful if other.escape > choice.escape and risk > 3 * other.attainable]
        if wider:
            return self._with(wider[0 if growth == 1 else -1])
        narrower = [other for other in useful if other.escape < choice.escape and risk < 1 and growth > 1]
        return self._with(narrower[0]) if narrower else None

    def _work(self, piece: Piece, done: bool = False) -> float:
        """In cells: of its latest tube, or about that of its next, which may go further."""
        assert piece.last is not None
        steps = int(piece.last["steps"]) + 1
        if done:
            return steps * overhead(self._inputs) + piece.last["trees"].size
        used = piece.last["trees"].size / steps
        return min(self._course.steps, 1.3 * steps + 2) * (overhead(self._inputs) + min(2 * piece.cells, 8 * used + 32))

    def _bytes(self, plan: _Round) -> float:
        return 128.0 * self._inputs**2 * sum(int(piece.tube["steps"]) + 1 for piece in plan.pieces if piece.tube)

    def _run(self, plan: _Round, execution: Execution) -> None:
        began, choice = CLOCK.now(), plan.choice
        execution.require_memory(self._bytes(plan), f"tubes for {len(plan.pieces):,} pieces", "raise the memory limit")
        attempts = [Attempt(plan.pieces[i].box, *choice[:2], plan.pieces[i].cells) for i in plan.traced]
        curved = not self._linear
        for i, tube in zip(plan.traced, trace_all(self._course, attempts, curved, execution), strict=True):
            plan.pieces[i] = plan.pieces[i].given(tube, self._spec)
        if plan.traced:
            self._unit_seconds = (CLOCK.now() - began) / sum(self._work(plan.pieces[i], True) for i in plan.traced)
        self._pieces, self._choices = plan.pieces, [other for other in self._choices if other != choice]
        self._risks, self._choice = [*(self._risks if choice == self._choice else ()), self._risk], choice
