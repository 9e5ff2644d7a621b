"""Test whether a problem's plant and noise explain logged transitions. The outcome is evidence, and no proof."""

from __future__ import annotations

import re

import numpy as np

from nnsbf.models.arrays import Floats
from nnsbf.models.errors import InputError
from nnsbf.models.noise.noise import Noise
from nnsbf.pipeline.problem import Problem

from .description import Finding
from .logs import Log, read_log
from .residuals import Allowance, unexplained
from .typed import TypedLoop

_MOST = 20_000  # transitions that are tested, spread evenly over a longer log
_ALLOWANCE = Allowance(bias=0.2, spread=1.1)  # no learned model is exact, and a long log would show it
_FLOAT32 = 1e-6  # of a value: logs are often kept in float32


def log_of(problem: Problem, given: object) -> Log:
    loop = TypedLoop(problem, problem.noise or Noise())
    outputs = loop.controllers[0].wiring.split("; ")[1] if loop.controllers else ""
    return read_log(given, problem.states, re.findall(r"\w+", " ".join(re.findall(r"(\([^)]*\)|\w+) =", outputs))))


def compare_transitions(problem: Problem, noise: Noise) -> Finding:
    """Only steps from the safe set count, as the claim rests on no others."""
    loop, log, rng = TypedLoop(problem, noise), log_of(problem, problem.transitions), np.random.default_rng(0)
    states, outputs = loop.completed(log.states), _outputs(loop, log)
    states = _with_memory(loop, log, states, outputs)
    rows = np.flatnonzero(loop.spec.is_running(states))
    if not rows.size:
        raise InputError(f"no transition of {log.name} starts in the safe set: check its columns and their units")
    rows = rows[np.linspace(0, rows.size - 1, min(rows.size, _MOST)).round().astype(int)]
    states, outputs, rest = states[rows], outputs[rows], loop.resting(rows.size)
    random = [k for k, law in enumerate(loop.noise.sources) if law.random]

    def simulate() -> Floats:
        draws = rest.copy()
        draws[:, random] = loop.noise.draw(rng, rows.size)[:, random]
        return loop.under(states, draws, outputs)[:, : loop.dim]

    slack = _rounding(log.next_states)[rows] + _room(loop, states, outputs)
    inputs = dict(zip(loop.names, states.T, strict=False)) | {f"action {k + 1}": u for k, u in enumerate(outputs.T)}
    names = [f"the next {name}" for name in loop.names]
    faults = unexplained(
        log.next_states[rows], simulate, slack, names, inputs, lambda k: f"{log.unit} {log.places[rows[k]]}", _ALLOWANCE
    )
    tested = f"{rows.size:,} {f'of the {len(log.states):,} ' * (rows.size < len(log.states))}transitions of {log.name}"
    notes = [f"{log.name} has no actions, so the controller's own stood for them."] * (
        bool(loop.controllers) and not log.actions.size
    )
    return Finding(
        text=f"evidence, not a proof: the plant and its noise {'do NOT ' * bool(faults)}explain {tested}",
        notes=notes,
        doubts=[f"the plant and its noise do not explain {log.name}: {'; '.join(faults)}"] * bool(faults),
    )


def _outputs(loop: TypedLoop, log: Log) -> Floats:
    """The logged actions as the controller's outputs. A choice becomes the best of the scores."""
    count, actions = loop.controllers[0].network.outputs.size if loop.controllers else 0, log.actions
    if not count or actions.shape[1] in (0, count):
        return actions[:, :count]
    if actions.shape[1] == 1 and np.isin(actions, range(count)).all():
        return np.eye(count)[actions[:, 0].astype(int)]
    raise InputError(f"{log.name} has {actions.shape[1]} actions, but the controller has {count} outputs: give each")


def _with_memory(loop: TypedLoop, log: Log, states: Floats, outputs: Floats) -> Floats:
    """A row that starts where the one above ended takes its ``previous`` values from that; any other starts a run."""
    follows = 1 + np.flatnonzero((log.states[1:] == log.next_states[:-1]).all(axis=1))
    for _ in range(loop.remembered):
        before = follows - 1
        states[follows, loop.dim :] = loop.under(states[before], loop.resting(before.size), outputs[before])[
            :, loop.dim :
        ]
    return states


def _rounding(values: Floats) -> Floats:
    """Half of the last digit that each column was written with. A column of few values is taken as exact."""
    scales = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
    slack, varied = _FLOAT32 * np.abs(values), [np.unique(column).size > 10 for column in values.T]
    for digits in range(1, 9):
        for unit in (10.0**-digits, scales * 10.0**-digits):  # after the point, and in all
            fits = (np.abs(values / unit - np.rint(values / unit)) < 1e-6).all(axis=0) & np.array(varied, dtype=bool)
            slack = np.where(fits, np.maximum(slack, unit / 2), slack)
    return slack


def _room(loop: TypedLoop, states: Floats, outputs: Floats) -> Floats:
    """How far the log's rounding, the intervals and the ranges can move each next state, to first order."""
    given = np.hstack([states, loop.resting(len(states)), outputs])
    ends = np.cumsum([states.shape[1], len(loop.noise.sources)])
    reach = np.hstack(
        [_rounding(states[:, : loop.dim]), np.zeros((len(states), ends[1] - loop.dim)), _rounding(outputs)]
    )
    ranges = [(hidden.low, hidden.high) if hidden.constant else None for hidden in loop.dynamics.hidden]
    ranges += [None if law.random else law.support for law in loop.noise.sources]

    def after(points: Floats) -> Floats:
        return loop.under(*np.split(points, ends, axis=1))[:, : loop.dim]

    centre, room = after(given), np.zeros((len(states), loop.dim))
    for axis, bounds_of_axis in enumerate([*[None] * loop.dim, *ranges, *[None] * outputs.shape[1]]):
        if bounds_of_axis or reach[:, axis].any():
            moved = np.array([given, given])
            moved[..., axis] = (
                np.array(bounds_of_axis)[:, None]
                if bounds_of_axis
                else given[:, axis] + np.outer([-1, 1], reach[:, axis])
            )
            room += np.nan_to_num(np.abs([after(points) - centre for points in moved])).max(axis=0)
    return room
