"""Which value goes to which input of a model, and which output is which: by name where it has the names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph

from .network import Network, Port, ports_of, without_draws

Sources = list[int | None]
"""For each input of a model, the number of the value that it gets, or None if it needs none."""

_EXPORTERS_SUFFIX = re.compile(r"([:.]\d+|_orig)$")
_TIME = "next|new|input|in|output|out"  # the longer first, or it would never match
_AFFIX = re.compile(rf"^({_TIME})[_. ]?|[_. ]?({_TIME}|plus|prime)$|['′+]$", re.IGNORECASE)
_PREDICTION = re.compile(r"^(predicted|pred)[_. ]|[_. ](predicted|prediction|pred|hat)$", re.IGNORECASE)
_WORD = re.compile(r"\d+|[A-Z]+(?![^\W\d_A-Z])|[^\W\d_][^\W\d_A-Z]*")
_STATE, _CONTROL = "state", "control"
_ROLES = {
    _STATE: {"state", "states", "s", "x", "obs", "observation", "observations"},
    _CONTROL: {
        "action",
        "actions",
        "act",
        "a",
        "u",
        "control",
        "controls",
        "ctrl",
        "command",
        "cmd",
        "torque",
        "force",
    },
}
_PAST = {"last", "prev", "previous", "past"}  # an earlier action is a state
_SHOWN = 12  # expressions for one tensor, in the words for a wiring


def default_states(dim: int) -> list[str]:
    return [f"x{d + 1}" for d in range(dim)]


def bare_name(name: str) -> str:
    """A tensor's name without what exporters add, and without an affix as in ``next_theta``."""
    name = _EXPORTERS_SUFFIX.sub("", name)
    return (_PREDICTION if _PREDICTION.search(name) else _AFFIX).sub("", name, count=1)


def named_entries(ports: Sequence[Port], names: Sequence[str]) -> dict[int, int]:
    """For each tensor of one entry that is called after one of the names: its place, and that name's."""
    names = [unicodedata.normalize("NFC", name) for name in names]
    found, place = {}, 0
    for port in ports:
        if port.size == 1 and (index := _lookup(unicodedata.normalize("NFC", port.name), names)) is not None:
            found[place] = index
        place += port.size
    return found


def _lookup(name: str, names: Sequence[str]) -> int | None:
    for form in filter(None, (name, _EXPORTERS_SUFFIX.sub("", name), bare_name(name))):
        for fold in (str, str.casefold):
            if len(hits := [index for index, known in enumerate(names) if fold(known) == fold(form)]) == 1:
                return hits[0]
    return None


def _mentioned(tensor: str, names: Sequence[str]) -> set[int]:
    """The names that are words of a tensor's, as in ``omega_raw``. ``x_dot_raw`` has ``x_dot`` rather than ``x``."""
    tensor_words, *spelled = (
        f" {' '.join(_WORD.findall(unicodedata.normalize('NFC', name))).casefold()} " for name in (tensor, *names)
    )
    found = {index: words for index, words in enumerate(spelled) if words.strip() and words in tensor_words}
    return {index for index, words in found.items() if not any(words in o and words != o for o in found.values())}


def _refuse_crossed(side: str, ports: Sequence[Port], sources: Sources, names: Sequence[str], fix: str) -> None:
    """A tensor may have another's name as a word only if that one's own tensor has it too: ``theta``, ``theta_dot``."""
    tensors = {sources[entries[0]]: port.name for port, entries in _spans(ports) if port.size == 1}
    mentions = {place: _mentioned(tensor, names) for place, tensor in tensors.items() if place is not None}
    for place, mentioned in mentions.items():
        if (
            names[place]
            and place not in mentioned
            and (others := [k for k in sorted(mentioned) if k not in mentions.get(k, ())])
        ):
            raise InputError(
                f"the model's {side} {tensors[place]} is in the place of {names[place]}, but seems to be named after "
                f"{names[others[0]]}: {fix}"
            )


def needed_inputs(graph: Graph) -> list[int]:
    """The entries of the input tensors that reach an output."""
    return [entry for _, entries in _spans(ports_of(graph)[0]) if graph.reads_input[entries].any() for entry in entries]


def inputs_in_order(graph: Graph, count: int) -> Sources | None:
    """``count`` values for all of the inputs, or for those that are needed. None if it is neither number."""
    entries = range(graph.inputs) if count == graph.inputs else needed_inputs(graph)
    sources = dict(zip(entries, range(count), strict=False))
    return [sources.get(entry) for entry in range(graph.inputs)] if len(entries) == count else None


def inputs_from_states(graph: Graph, states: Sequence[str] | None, dim: int, fix: str) -> Sources | None:
    """By name if that settles every needed input, else in order. None if the numbers differ."""
    graph = without_draws(graph)
    ports = ports_of(graph)[0]
    named, needed = named_entries(ports, states or default_states(dim)), needed_inputs(graph)
    if named and set(needed) <= named.keys() and len({named[entry] for entry in needed}) == len(needed):
        return [named.get(entry) for entry in range(graph.inputs)]
    sources = inputs_in_order(graph, dim)
    if states and sources and any(sources[entry] not in (None, state) for entry, state in named.items()):
        raise _half_named("inputs", ports, "the states", states, fix)
    if states and sources:
        _refuse_crossed("input", ports, sources, states, fix)
    return sources


def inputs_of_plant(graph: Graph, states: Sequence[str], controls: Sequence[str], fix: str) -> Sources | None:
    """Numbers the states and then the controls. Two tensors that are called like ``action, state`` go by name."""
    given, ports = [*states, *controls], ports_of(graph)[0]
    sources, roles = inputs_from_states(graph, given, len(given), fix), [_role(port.name, given) for port in ports]
    fits_reversed = [port.size for port in ports] == [len(controls), len(states)] and not named_entries(ports, given)
    if fits_reversed and roles in ([_CONTROL, _STATE], [_CONTROL, ""], ["", _STATE]):
        return [*range(len(states), len(given)), *range(len(states))]
    if sources:
        refuse_swapped_roles(graph, [None if k is None else given[k] for k in sources], states, controls, fix)
    return sources


def refuse_swapped_roles(
    graph: Graph, given: Sequence[str | None], states: Sequence[str], controls: Sequence[str], fix: str
) -> None:
    """Refuses a state for a tensor called like ``action``, while another tensor takes a control.

    ``given`` has the expression for each input.
    """
    texts = [(text or "").strip() for text in given]
    fed = [(port, _role(port.name, texts), [texts[k] for k in entries]) for port, entries in _spans(ports_of(graph)[0])]
    if not any(_mentioned(text, controls) for _, role, expressions in fed if role != _CONTROL for text in expressions):
        return
    for port, role, expressions in fed:
        if (
            role == _CONTROL
            and not _words(port.name) & _PAST
            and (strays := [text for text in expressions if text in states])
        ):
            raise InputError(f"the model's input {port.name} seems to be for the control, but gets {strays[0]}: {fix}")


def _role(tensor: str, names: Sequence[str]) -> str:
    """What a tensor's name says that it is for, if it is not the name of one of the values."""
    if _lookup(tensor, names) is not None:
        return ""
    roles = [role for role, known in _ROLES.items() if _words(tensor) & known]
    return roles[0] if len(roles) == 1 else ""


def _words(name: str) -> set[str]:
    return {word.casefold() for word in _WORD.findall(name)}


def inputs_from_expressions(graph: Graph, texts: Sequence[str], role: str = "controller") -> Sources | None:
    """In order. A bare name that goes to one input while another has that name is taken for a mistake."""
    ports, sources = ports_of(graph)[0], inputs_in_order(graph, len(texts))
    for entry, meant in named_entries(ports, [text.strip() for text in texts]).items():
        if sources and sources[entry] not in (None, meant):
            raise InputError(
                f"the {role}'s inputs are ({_names(ports)}), but {role}.inputs lists {texts[meant]} for "
                f"another of them: list them in the model's order, or write ({texts[meant]}) if that is meant"
            )
    if sources:
        bare = [text.strip() if text.strip().isidentifier() else "" for text in texts]
        fix = f"list {role}.inputs in the model's order, or put the names in parentheses if that is meant"
        _refuse_crossed("input", ports, sources, bare, fix)
    return sources


def outputs_by_name(graph: Graph, names: Sequence[str], what: str | None) -> list[int] | None:
    """The output for each name, if each has one. Else they go in order, which no name in ``what`` may contradict."""
    ports = ports_of(graph)[1]
    named = named_entries(ports, names)
    if sorted(named.values()) == list(range(len(names))):
        return sorted(named, key=named.__getitem__)
    if what and graph.outputs.size == len(names):
        fix = f"list {what} in the model's order, or use its names for all"
        if any(entry != name for entry, name in named.items()):
            raise _half_named("outputs", ports, what, names, fix)
        _refuse_crossed("output", ports, list(range(len(names))), names, fix)
    return None


def wiring_text(graph: Graph, given: Sequence[str | None], results: dict[int, str]) -> str:
    """Such as ``obs = (sin(theta), omega); u = action``. ``results`` names the outputs that are used."""
    inputs, outputs = ports_of(graph)
    fed, read = [], []
    for port, entries in _spans(inputs):
        texts = [text for entry in entries if (text := given[entry]) is not None]
        fed.append(f"{port.name or 'input'} = {_tuple(texts)}" if texts else f"{port.name or 'input'} is not needed")
    for port, entries in _spans(outputs):
        if texts := [results[entry] for entry in entries if entry in results]:
            name = f"output {port.name}" if port.name.isdigit() else port.name or "output"
            read.append(f"{_tuple(texts)} = {name}")
    remark = f"; {graph.remark}" if isinstance(graph, Network) and graph.remark else ""
    return f"{', '.join(fed)}; {', '.join(read)}{remark}"


def _spans(ports: Sequence[Port]) -> list[tuple[Port, range]]:
    ends = np.cumsum([port.size for port in ports]).tolist()
    return [(port, range(end - port.size, end)) for port, end in zip(ports, ends, strict=True)]


def _tuple(texts: Sequence[str]) -> str:
    return texts[0] if len(texts) == 1 else f"({', '.join(texts[:_SHOWN])}{', …' * (len(texts) > _SHOWN)})"


def _names(ports: Sequence[Port]) -> str:
    return ", ".join(port.name for port in ports)


def _half_named(side: str, ports: Sequence[Port], what: str, names: Sequence[str], fix: str) -> InputError:
    return InputError(
        f"only some of the model's {side} ({_names(ports)}) are named after {what} ({', '.join(names)}), "
        f"and they are in another order: {fix}"
    )
