"""Find a recurrent model's hidden state among its tensors, and refuse one that was exported without it.

torch names a layer's weights for its input ``_ih``, and those for its hidden state ``_hh``. Its exporters keep those
names.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.networks.network import Network, Port
from nnsbf.models.networks.samples import Lowered

from .action_output import is_action
from .leftovers import words

WEIGHT = re.compile(r"(?P<layer>.*)(?P<part>weight|bias)_(?P<side>ih|hh)(?P<level>_l\d+)?(_reverse)?")
GIVE_THE_STATE = "give the model its hidden state as an input and an output, and wire them with previous(h, 0)"
_CERTAIN = {"hidden", "hx", "hxs", "cx", "memory", "recurrent", "rnn", "lstm", "gru", "carry"}
_LIKELY = _CERTAIN | {"h", "c", "hn", "cn", "cell", "hid", "hc"}  # in a model that has a recurrent layer
_TIMES = {"in", "out", "input", "output", "next", "new", "prev", "last", "initial", "n"}


def with_hidden_state(lowered: Lowered, weights: Collection[str], has_layers: bool = False) -> Lowered:
    """With its ``memory``. ``weights`` names those that meet a value which depends on the input.

    ``has_layers`` is set if the model is known to be recurrent, whatever its weights are called.
    """
    found = [match for name in weights if (match := WEIGHT.fullmatch(name))]
    fed, remembering = ({match["layer"] for match in found if match["side"] == side} for side in ("ih", "hh"))
    if fed - remembering:
        raise InputError(
            "a recurrent layer of the model gets no hidden state, so it would forget at each step, and be another "
            f"network than the trained one: {GIVE_THE_STATE}"
        )
    return replace(lowered, memory=_memory(Network.from_lowered(lowered), has_layers or bool(fed)))


def _memory(network: Network, has_layers: bool) -> tuple[tuple[int, int], ...]:
    """By the tensors' names. Failing those, all inputs of a recurrent model but the first are its state."""
    inputs, outputs = _entries(network.input_ports), _entries(network.output_ports)
    known = _LIKELY if has_layers else _CERTAIN
    named = [(name, entries) for name, entries in inputs if words(name) & known]
    states = named or inputs[1:] * has_layers
    if len(states) == len(inputs):
        return ()
    # The action is computed from the new state, so where names do not tell, the state is what is computed first.
    sizes = {len(entries) for _, entries in states}
    fitting = [output for output in outputs if len(output[1]) in sizes and not is_action(output[0])]
    fitting.sort(key=lambda output: (not words(output[0]) & _LIKELY, network.outputs[output[1]].max(initial=0)))
    free = sorted(fitting[: len(states)], key=outputs.index)
    pairs: list[tuple[int, int]] = []
    for name, taken in states:
        alike = [output for output in free if len(output[1]) == len(taken)]
        alike.sort(key=lambda output: _stem(output[0]) != _stem(name))
        if alike:
            free.remove(alike[0])
            pairs += zip(taken, alike[0][1], strict=True)
        elif named and has_layers:
            pairs += [(entry, -1) for entry in taken]
    return tuple(pairs)


def _entries(ports: Collection[Port]) -> list[tuple[str, range]]:
    ends = np.cumsum([port.size for port in ports]).tolist()
    return [(port.name, range(end - port.size, end)) for port, end in zip(ports, ends, strict=True)]


def _stem(name: str) -> set[str]:
    """``h0``, ``h_in``, ``hn`` and ``next_h`` have the same."""
    return {{"hn": "h", "cn": "c"}.get(word, word) for word in words(name) - _TIMES}
