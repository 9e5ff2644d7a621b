"""One step of a recurrent layer, along the last axis. The gates lie in torch's order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .layers import ELEMENTWISE, Value, dense, move

Activation = Callable[[Value], Value]
_SIGMOID, _TANH = ELEMENTWISE["sigmoid"], ELEMENTWISE["tanh"]


class Gates(NamedTuple):
    """The weights for the input and for the hidden state, as ``[gate and unit, entry]``, and the bias of each."""

    direct: Value
    recurrent: Value
    direct_bias: Value
    recurrent_bias: Value

    def sums(self, x: Value, hidden: Value, count: int) -> list[Value]:
        """The argument of each of the ``count`` gates."""
        joined = move(lambda *parts: np.concatenate(parts, axis=-1), x, hidden)
        weight = np.hstack([self.direct, self.recurrent])
        return _split(dense(joined, weight) + self.direct_bias + self.recurrent_bias, count)


def plain_cell(x: Value, hidden: Value, gates: Gates, activation: Activation = _TANH) -> Value:
    """Elman's."""
    return activation(gates.sums(x, hidden, 1)[0])


def lstm_cell(x: Value, hidden: Value, cell: Value, gates: Gates) -> tuple[Value, Value]:
    """The next hidden state and cell state. The gates are input, forget, candidate and output."""
    admit, forget, candidate, emit = gates.sums(x, hidden, 4)
    cell = _SIGMOID(forget) * cell + _SIGMOID(admit) * _TANH(candidate)
    return _SIGMOID(emit) * _TANH(cell), cell


def gru_cell(x: Value, hidden: Value, gates: Gates, linear_before_reset: bool = True) -> Value:
    """The gates are reset, update and candidate. torch resets the weighted hidden state; Cho et al. reset it first."""
    reset, update = map(_SIGMOID, gates.sums(x, hidden, 3)[:2])
    candidate_gates = Gates(*(part[-hidden.shape[-1] :] for part in gates))
    if linear_before_reset:
        recalled = reset * (dense(hidden, candidate_gates.recurrent) + candidate_gates.recurrent_bias)
        candidate = _TANH(dense(x, candidate_gates.direct) + candidate_gates.direct_bias + recalled)
    else:
        candidate = plain_cell(x, reset * hidden, candidate_gates)
    return candidate + update * (hidden - candidate)


def _split(x: Value, count: int) -> list[Value]:
    size = x.shape[-1] // count
    return [x[..., k * size : (k + 1) * size] for k in range(count)]
