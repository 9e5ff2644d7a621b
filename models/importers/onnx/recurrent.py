"""Rules for RNN, GRU and LSTM, which are unrolled over their sequence."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nnsbf.models.graph import cells
from nnsbf.models.graph.builder import Tensor
from nnsbf.models.graph.layers import ELEMENTWISE, Value, move
from nnsbf.models.networks.samples import UnsupportedError

from .call import Call, Rule

Step = Callable[[Call, cells.Gates, Value, list[Value]], list[Value]]
"""From one entry of the sequence and the states, to the next states. The first state is also the layer's output."""

_FIRST_STATE, _PEEPHOLES = 5, 7  # places among the inputs


def _activations(call: Call) -> list[str]:
    return [name.decode().lower() for name in call.get("activations", [])]


def _require_activations(call: Call, usual: list[str]) -> None:
    if (given := _activations(call)) != usual * (len(given) // len(usual)):
        raise UnsupportedError("with other activations than the default ones")


def _plain(call: Call, gates: cells.Gates, x: Value, states: list[Value]) -> list[Value]:
    name = next(iter(_activations(call)), "tanh")
    _require_activations(call, [name if name in ("relu", "sigmoid") else "tanh"])
    return [cells.plain_cell(x, states[0], gates, ELEMENTWISE[name])]


def _gru(call: Call, gates: cells.Gates, x: Value, states: list[Value]) -> list[Value]:
    _require_activations(call, ["sigmoid", "tanh"])
    return [cells.gru_cell(x, states[0], gates, bool(call.get("linear_before_reset")))]


def _lstm(call: Call, gates: cells.Gates, x: Value, states: list[Value]) -> list[Value]:
    _require_activations(call, ["sigmoid", "tanh", "tanh"])
    if call.get("input_forget") or np.any(call.constant(_PEEPHOLES, "peephole weight", 0.0)):
        raise UnsupportedError("with peepholes or coupled gates")
    return list(cells.lstm_cell(x, states[0], states[1], gates))


def _unrolled(step: Step, order: Sequence[int], count: int, call: Call) -> tuple[Value, ...]:
    """``order`` has ONNX's place for each of torch's gates, and ``count`` is the number of states."""

    def time_first(value: Value) -> Value:
        return move(lambda a: a.swapaxes(0, 1), value) if call.get("layout") else value

    sequence, direction = time_first(call.x), call.get("direction", "forward")
    steps, batch, _ = sequence.shape
    backwards = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}[direction]
    given = [call.option(_FIRST_STATE + k) for k in range(count)]
    if call.get("clip") is not None or np.any(call.constant(4, "sequence length", steps) != steps):
        raise UnsupportedError("with a clip, or with sequences that end early")
    if isinstance(sequence, Tensor) and steps == 1 and not all(isinstance(state, Tensor) for state in given):
        raise UnsupportedError("without its hidden state")
    zeros = np.zeros((len(backwards), batch, call.inputs[2].shape[-1]))
    first = [zeros if state is None else time_first(state) for state in given]
    if any(state.shape != zeros.shape for state in first):
        raise ValueError(f"its hidden state should have the shape {list(zeros.shape)}")
    outputs, last = [], []
    for side, is_backwards in enumerate(backwards):
        gates, states, passed = _gates(call, side, order), [state[side] for state in first], {}
        for time in reversed(range(steps)) if is_backwards else range(steps):
            states = step(call, gates, sequence[time], states)
            passed[time] = states[0]
        outputs.append(_stacked([passed[time] for time in range(steps)]))
        last.append(states)
    whole = move(lambda a: a.transpose((2, 1, 0, 3) if call.get("layout") else (1, 0, 2, 3)), _stacked(outputs))
    return whole, *(time_first(_stacked(sides)) for sides in zip(*last, strict=True))


def _gates(call: Call, side: int, order: Sequence[int]) -> cells.Gates:
    def reordered(part: Any) -> Any:
        return part.reshape(len(order), -1, *part.shape[1:])[list(order)].reshape(part.shape)

    direct, recurrent = (call.constant(index, "weight")[side] for index in (1, 2))
    biases = np.zeros(2 * len(direct)) if call.option(3) is None else call.constant(3, "bias")[side]
    return cells.Gates(*map(reordered, (direct, recurrent, *np.split(biases, 2))))


def _stacked(values: Sequence[Value]) -> Value:
    return move(lambda *parts: np.stack(parts), *values)


RULES: dict[str, Rule] = {
    "RNN": functools.partial(_unrolled, _plain, [0], 1),
    "GRU": functools.partial(_unrolled, _gru, [1, 0, 2], 1),
    "LSTM": functools.partial(_unrolled, _lstm, [0, 2, 3, 1], 2),
}
