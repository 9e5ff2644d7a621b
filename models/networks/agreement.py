"""Compare a lowered graph with the original model, run by code that is not ours.

`confirm` is a first look, at load, when no problem is known. `compare` looks where a proof uses the graph.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnsbf.models.arrays import EPS, Bools, Floats
from nnsbf.models.errors import InputError, SoundnessError
from nnsbf.models.graph.graph import Affine, Graph, Jump, Node, Unary
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box

from .comparison import Comparison
from .network import NetworkUse
from .samples import CannotRunError, Lowered

Evaluator = Callable[[list[Floats]], Sequence[Any]]

_SCALES = (0.1, 1.0, 1.0, 5.0)
_AT_LOAD = 4  # more room at load, where there is no noise to call a difference negligible by
_SAFETY = 16  # disturbances, in multiples of one rounding: library functions are a few units off, and draws vary
_DRAWS = 6  # pairs of disturbed evaluations, so that disturbances do not cancel in all of them
_NEGLIGIBLE = 1e-4  # of σ or the safe set's width. Such a shift of the mean changes a tail at 7σ by under 0.1%.
_QUIET = 1e-3  # of the width: it stands for σ in a state without noise, as about the finest cell of a proof
_SECONDS = 20.0  # a slow runtime is compared at fewer points, and the record says at how many
_LARGEST_WHOLE = 2048  # up to which even float16 holds every whole number
_RELATIVE = ("leaky", "at_least", "power", "exp")  # runtimes may compute other functions to an absolute error
_OTHER_TOOL = 1e-5, 1e-2  # of the width, since it may have worked in float32, but no more than this of σ


def confirm(lowered: Lowered, evaluate: Evaluator, roundoff: float, evaluator: str) -> None:
    """Run the model on its own shapes, and refuse a difference that arithmetic with this roundoff cannot explain."""
    rng, size = np.random.default_rng(0), sum(map(math.prod, lowered.shapes))
    # Values that float32 holds exactly. Half of the points are positive, for logarithms and roots.
    flats = [np.round(rng.uniform(least, 1.0, size) * s * 256 + 0.5) / 256 for s in _SCALES for least in (-1.0, 0.0)]
    points = np.vstack([flat[lowered.reads] for flat in flats])
    expected = np.vstack([_call(lowered, evaluate, flat, evaluator) for flat in flats])
    found = lowered.graph(points)
    with np.errstate(all="ignore"):
        usable = np.isfinite(found) & np.isfinite(expected)
        allowed = _AT_LOAD * (_rounding(lowered.graph, points, roundoff)[0] + _SAFETY * roundoff * 0.1)
        wrong = usable & (np.abs(found - expected) > allowed)
    if not usable.any():
        logging.getLogger("nnsbf").warning(f"the model is undefined at the points for a comparison with {evaluator}")
    if wrong.any():
        sample, output = np.argwhere(wrong)[0]
        raise InputError(
            f"the imported model gives {found[sample, output]:.8g} for output {output + 1} where {evaluator} gives "
            f"{expected[sample, output]:.8g}, so it cannot be trusted: export it with plain layers and one batch "
            "axis, and report this model"
        )


def compare(use: NetworkUse, states: Floats, disturbances: Floats, std: Floats, widths: Floats) -> Comparison:
    """Raises `SoundnessError` for a difference that rounding cannot explain and that moves the next state.

    ``std`` is the spread of the next state, maybe 0, and ``widths`` are the safe set's. A state at which the graph is
    undefined is passed over, as the proof counts it unsafe. At a near tie, either branch passes.
    """
    dim, states = states.shape[1], np.hstack([states, disturbances])
    network, inputs = use.network, use.feed(states)
    # That an input is not needed is the importer's word, so it is put to the test too.
    inputs[:, use.idle] = np.random.default_rng(0).random((len(states), int(use.idle.sum())))
    found = network(inputs)
    ours = use.effect(np.hstack([states, found]))
    defined = np.flatnonzero(np.isfinite(ours).all(axis=1) & np.isfinite(inputs).all(axis=1))
    is_constant = defined.size > 1 and not np.ptp(found[defined], axis=0).any()
    record = Comparison(use.role, use.wiring, assumption=", and that ".join(network.assumptions), constant=is_constant)
    if not defined.size:
        return replace(record, reason="it is undefined at all of the states that were tried")
    try:
        lowered = network.original.open()
        if (runtime := lowered.runtime) is None:
            raise CannotRunError("there is no runtime for its format")
        expected = _observe(lowered, runtime.evaluate, inputs[defined], runtime.name)
    except CannotRunError as error:
        return replace(record, reason=str(error))
    states, inputs, found, ours = (array[defined[: len(expected)]] for array in (states, inputs, found, ours))
    with np.errstate(all="ignore"):
        allowed, tied = _rounding(network, inputs, runtime.roundoff)
        unexplained = ~((np.abs(found - expected) <= allowed) | np.isinf(allowed))
        shift = np.abs(use.effect(np.hstack([states, np.where(unexplained, expected, found)])) - ours)
        wrong = ~(shift <= _NEGLIGIBLE * np.minimum(np.where(std > 0, std, _QUIET * widths), widths)).all(axis=1)
        deviation = np.abs(use.effect(np.hstack([states, expected])) - ours) / std
        deviation[tied] = 0.0
        if runtime.skipped:  # other hardware does round, so the graph is disturbed by one rounding of each value
            rounded = found + _rounding(network, inputs, runtime.skipped / _SAFETY)[0]
            deviation = np.fmax(deviation, np.abs(use.effect(np.hstack([states, rounded])) - ours) / std)
    if wrong.any():
        point = wrong.argmax()
        output = unexplained[point].argmax()
        named = zip(use.disturbances, states[point, dim:], strict=True)
        drawn = "".join(f", with {name} = {value:.10g}" for name, value in named)
        raise SoundnessError(
            f"at the state {states[point, :dim].tolist()}{drawn}, "
            f"the imported {use.role} gives {found[point, output]:.10g} for "
            f"output {output + 1} where {runtime.name} gives {expected[point, output]:.10g}. A bound would be about "
            "another system, so none is given: export the model with plain layers, and report it"
        )
    largest = float(f"{deviation[np.isfinite(deviation)].max(initial=0.0):.2g}")
    return replace(record, runtime=runtime.name, points=len(states), deviation=largest)


def other_tools_slack(safe: Box, noise: Noise | None) -> Floats:
    """For each state, how far a sample may miss another tool's bounds.

    The origin matters only through float64's own rounding, without which a sample cannot be evaluated.
    """
    of_width, of_std = _OTHER_TOOL
    slack = np.minimum(of_width * (safe.high - safe.low), np.inf if noise is None else of_std * noise.std)
    return np.asarray(slack + _SAFETY * EPS * np.abs(safe.corners).max(axis=0))


def _call(lowered: Lowered, evaluate: Evaluator, flat: Floats, evaluator: str) -> Floats:
    """``[sample, y]``, from the model's flattened, concatenated inputs."""
    ends = np.cumsum([math.prod(shape) for shape in lowered.shapes])
    parts = [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), lowered.shapes, strict=True)]
    with np.errstate(all="ignore"):
        outputs = np.concatenate([np.asarray(y, dtype=np.float64).ravel() for y in evaluate(parts)])
    if outputs.size != lowered.writes.max() + 1:
        raise InputError(
            f"the imported model has {lowered.writes.max() + 1} outputs where {evaluator} gives "
            f"{outputs.size}: export it with plain layers and one batch axis, and report this model"
        )
    return outputs[lowered.writes]


def _observe(lowered: Lowered, evaluate: Evaluator, points: Floats, evaluator: str) -> Floats:
    """``[point, y]``, for as many of the points as there is time for.

    The model runs on the shapes that it was lowered for: in a larger batch it might be another function.
    """
    reads, size = lowered.reads, sum(map(math.prod, lowered.shapes))
    # A tensor without the batch axis is shared by all samples, which then have to be the same.
    step = len(reads) if np.unique(reads).size == reads.size else 1
    results: list[Floats] = []
    deadline = time.monotonic() + _SECONDS
    for first in range(0, len(points), step):
        batch, flat = points[first : first + step], np.zeros(size)
        flat[reads] = np.resize(batch, reads.shape)
        try:
            results.append(_call(lowered, evaluate, flat, evaluator)[: len(batch)])
        except CannotRunError as error:
            if not results:  # raises again if the fault is the runtime's, and not this point's
                _call(lowered, evaluate, np.full(size, 0.5), evaluator)
            raise SoundnessError(
                f"{evaluator} fails on the input {batch[0].tolist()} from the safe set ({error}), though it runs the "
                "model elsewhere, so no bound is given: make the model work on the whole safe set"
            ) from None
        if time.monotonic() > deadline:
            break
    return np.vstack(results)


def _rounding(graph: Graph, points: Floats, roundoff: float) -> tuple[Floats, Bools]:
    """``[point, y]``: how far rounding can move the outputs, found by disturbing every value, both ways.

    It is infinite where a disturbance makes the graph undefined. Then the near ties: the points at which a
    disturbance takes another branch.
    """
    chunk = max(1, (1 << 21) // int(graph.starts[-1]))  # 16 MB of values at a time
    spreads, ties = [], []
    for part in np.split(points, range(chunk, len(points), chunk)):
        exact, branches = _disturbed(graph, part, 0.0, np.random.default_rng(0))
        moved = [
            _disturbed(graph, part, sign * _SAFETY * roundoff, np.random.default_rng(draw))
            for draw in range(_DRAWS)
            for sign in (-1, 1)
        ]
        spread = np.abs([outputs - exact for outputs, _ in moved]).max(axis=0)
        spreads.append(np.nan_to_num(spread, nan=np.inf, posinf=np.inf))
        ties.append(np.any([np.abs(taken - branches) > 0 for _, taken in moved], axis=(0, 1)))
    return np.vstack(spreads), np.concatenate(ties)


def _disturbed(graph: Graph, points: Floats, relative: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The outputs, and ``[jump, point]``: the branches taken.

    Whole numbers that come from whole numbers are exact in any runtime. If they were disturbed, each comparison of
    an action with its number would be a tie, at which any output passes.
    """
    has_jumps = any(isinstance(node, Jump) for node in graph.nodes)
    values, branches = np.empty((graph.starts[-1], len(points))), [np.empty((0, len(points)))]
    whole = np.zeros(values.shape, dtype=bool)
    whole[: graph.inputs] = has_jumps & _is_whole(points.T)
    values[: graph.inputs] = points.T * (1 + relative * _factors(graph.inputs, rng) * ~whole[: graph.inputs])
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        given, result, exact = values[node.sources], values[start : start + node.size], whole[start : start + node.size]
        node.evaluate(given, result)
        if has_jumps:
            exact[:] = _is_whole(result) & (isinstance(node, Jump) or _from_whole(node, whole[node.sources]))
        if isinstance(node, Jump):
            branches += [] if node.function == "select" else [result]
        elif relative:
            np.add(result, relative * _factors(node.size, rng) * _size(node, given, result), out=result, where=~exact)
    return np.asarray(values[graph.outputs].T), np.vstack(branches)


def _is_whole(values: Floats) -> Bools:
    return np.asarray((values == np.rint(values)) & (np.abs(values) <= _LARGEST_WHOLE))


def _from_whole(node: Node, whole: Bools) -> Bools:
    if isinstance(node, Affine):
        return np.asarray((node.weight != 0).astype(np.float32) @ ~whole == 0)
    return np.asarray(whole.reshape(-1, node.size, whole.shape[1]).all(axis=0))


def _factors(count: int, rng: np.random.Generator) -> Floats:
    """Of either sign and never small, so that no draw leaves a value undisturbed."""
    return np.asarray(rng.choice([-1.0, 1.0], (count, 1)) * rng.uniform(0.5, 1.5, (count, 1)))


def _size(node: Node, given: Floats, result: Floats) -> Floats:
    """What the rounding error of each result is in proportion to."""
    if isinstance(node, Affine):
        # Errors in a sum of m terms add up like a random walk, to at most about √m / 16 of its size.
        growth = max(1.0, math.sqrt(node.sources.size) / 16)
        return np.asarray(growth * (np.abs(node.weight) @ np.abs(given) + np.abs(node.bias)[:, None]))
    return np.abs(result) + (isinstance(node, Unary) and node.function not in _RELATIVE)
