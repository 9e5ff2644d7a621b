"""A trace records one call. It describes the model only if every other call would be recorded as the same graph.

So the model is traced again: on other values, after other calls, and built with other random numbers. That also finds
the escapes that no mode of torch sees, such as a thread or a compiled extension.
"""

from __future__ import annotations

import math
import pickle
import random
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph

from ..leftovers import may_scale
from .diagnosis import depends_on_values, draws_random_numbers, untrained
from .source import Source, differing_parameters
from .tracer import SAMPLE

Tracing = Callable[[torch.nn.Module, float], Graph]
"""The graph from a call of this very module on inputs that all have the given value."""

_PROBES = (1e12, -1e12, math.nan)  # past any threshold on either side, and a value that marks all that it reaches
_MANY_CALLS = 10**9  # past any warm-up or schedule
_REBUILDS = 16  # a random sign agrees in all of them once in 65,000 models
_REBUILD_SECONDS = 1.0  # after which one that is slow to build, or trains as it loads, is not built again
_DEPTH = 4  # of attributes within attributes, as in module.noise.options["generator"]
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def require_one_function(source: Source, traced: Tracing) -> None:
    with source.scope():
        module = source.copy()
        expected = traced(module, SAMPLE)
        _refuse_draws_and_counters(module, traced, expected)
        for value in _PROBES:
            if _differs(traced, module, value, expected):
                if _differs(traced, source.copy(), value, expected):
                    raise depends_on_values("by a way that torch does not record, such as a thread or an extension")
                raise _remembers("an earlier input")
        if _differs(traced, module, SAMPLE, expected):
            raise _remembers("an earlier input")
    if other := source.redrawn:
        with other.scope():
            if _differs(traced, other.copy(), SAMPLE, expected):
                raise untrained(differing_parameters(source.module, other.module))
    if source.rebuild:
        _refuse_random_constants(source, source.rebuild, traced, expected)


def idle_scalings(source: Source, traced: Tracing) -> list[str]:
    """The plain attributes that are named like a scaling, and that `forward` ignores, as one for an `act` method."""
    with source.scope():
        module, found = source.copy(), {}
        for prefix, part in module.named_modules():
            is_library = type(part).__module__.startswith("torch.nn.") and not isinstance(part, torch.nn.Sequential)
            for name, value in () if is_library and prefix else _attributes(part):
                is_plain = not (name.startswith("_") or "." in name or name in part.state_dict())
                if is_plain and isinstance(value, torch.Tensor | np.ndarray | int | float) and value is not False:
                    found[f"{prefix}.{name}".lstrip(".")] = part, name, value
        idle, chosen = [], may_scale(found)
        expected = traced(module, SAMPLE) if chosen else None
        for label in chosen:
            part, name, value = found[label]
            setattr(part, name, False if value is True else 2 * value + 1)
            idle += [label] * (expected is not None and not _differs(traced, module, SAMPLE, expected))
            setattr(part, name, value)
        return idle


def _refuse_draws_and_counters(module: torch.nn.Module, traced: Tracing, expected: Graph) -> None:
    """A draw or a count may decide a branch only now and then, so a second call need not show it."""
    states, numbers = _generator_states(module), _numbers(module)
    has_changed = _differs(traced, module, SAMPLE, expected)
    for name, state in _generator_states(module).items():
        if state != states.get(name, state):
            raise draws_random_numbers(f"from {name}")
    if has_changed:
        raise _remembers("an earlier call, or on random numbers")
    for (part, name), value in _numbers(module).items():
        step = value - numbers.get((part, name), value)
        if abs(step) > 0:
            setattr(part, name, value + _MANY_CALLS * step)
            if _differs(traced, module, SAMPLE, expected):
                raise _remembers(f"the number of calls, through {name!r}")


def _refuse_random_constants(
    source: Source, rebuild: Callable[[int], Source], traced: Tracing, expected: Graph
) -> None:
    deadline = time.monotonic() + _REBUILD_SECONDS
    for seed in range(1, _REBUILDS + 1):
        other = rebuild(seed)
        with other.scope():
            if _differs(traced, other.copy(), SAMPLE, expected):
                names = ", ".join(_differing(source.module, other.module)[:3])
                raise InputError(
                    f"the model has random constants outside its weights{f' ({names})' if names else ''}, so each "
                    "load gives another network: keep them with register_buffer and give the state dict as "
                    "`weights`, or export the trained module with torch.export"
                )
        if time.monotonic() > deadline:
            return


def _differs(traced: Tracing, module: torch.nn.Module, value: float, expected: Graph) -> bool:
    try:
        found = traced(module, value).to_arrays()
    except InputError:
        return True
    wanted = expected.to_arrays()
    return found.keys() != wanted.keys() or not all(np.array_equal(found[key], wanted[key]) for key in wanted)


def _remembers(what: str) -> InputError:
    return InputError(
        f"the model's forward depends on {what}, so it is not a function of its input alone: "
        "make any memory part of the state"
    )


def _numbers(module: torch.nn.Module) -> dict[tuple[torch.nn.Module, str], float]:
    return {(part, name): x for part in module.modules() for name, x in _attributes(part) if type(x) in (int, float)}


def _attributes(part: torch.nn.Module) -> list[tuple[str, Any]]:
    """TorchScript keeps them outside the Python object."""
    if isinstance(part, torch.jit.ScriptModule):
        return list(torch._C._jit_debug_module_iterators(part._c)["named_attributes"])
    return list(vars(part).items())


def _generator_states(module: torch.nn.Module) -> dict[str, bytes]:
    """torch's generators need no watching, as the trace sees each draw."""
    states: dict[str, Any] = {"Python's random": random.getstate()}
    states["numpy.random"] = np.random.get_state()  # noqa: NPY002
    for name, value in _held(module):
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):  # which has no state
            states[f"the generator {name!r}"] = value
    return {name: pickle.dumps(state) for name, state in states.items()}


def _differing(first: torch.nn.Module, second: torch.nn.Module) -> list[str]:
    """The names of the numbers and arrays that are not the same in both."""
    others = dict(_held(second))
    names = []
    for name, value in _held(first):
        is_numeric = isinstance(value, torch.Tensor | np.ndarray | np.number | int | float)
        if is_numeric and name in others and _plain(value) != _plain(others[name]):
            names.append(name)
    return list(dict.fromkeys(names))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _held(module: torch.nn.Module) -> Iterator[tuple[str, Any]]:
    """The attributes of the module's parts, and the globals that their forward methods name."""
    for prefix, part in module.named_modules():
        for name, value in {**vars(part), **part._buffers}.items():
            if name not in ("_modules", "_parameters", "_buffers"):
                yield from _within(f"{prefix}.{name}".lstrip("."), value, _DEPTH)
        forward = vars(type(part)).get("forward")
        if code := getattr(forward, "__code__", None):
            scope = getattr(forward, "__globals__", {})
            yield from ((name, scope[name]) for name in code.co_names if name in scope)


def _within(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    yield name, value
    if not depth or callable(value) or isinstance(value, type(math)):
        return
    parts = dict(enumerate(value)) if isinstance(value, list | tuple) else value
    for key, part in list((parts if isinstance(parts, Mapping) else getattr(value, "__dict__", {})).items()):
        yield from _within(f"{name}.{key}", part, depth - 1)
