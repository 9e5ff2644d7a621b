"""A module does not say what it takes: find out whether it was written for a batch of vectors, or for one."""

from __future__ import annotations

from typing import NamedTuple

from nnsbf.models.errors import InputError
from nnsbf.models.networks.samples import Axis, Forward, Lowered, ShapeError, axis_kind, lower_sample, same_function


class Reading(NamedTuple):
    """With a ``doubt``, the model is to be refused: for that, if no deeper cause is found."""

    lowered: Lowered
    doubt: InputError | None = None


def lower_module(forward: Forward, inputs: int | None, lengths: list[int]) -> Reading:
    """Try a batch of vectors, one vector, then a batch with one channel."""
    failures: list[InputError] = []
    mixes = False
    for width in dict.fromkeys([inputs, None]):
        for shape in ((1, width), (width,), (1, 1, width), (1, width, 1)):
            try:
                lowered = lower_sample(forward, [shape], width, lengths)
            except ShapeError as error:
                failures.append(error)
                continue
            if len(shape) == 1:
                return Reading(lowered)
            if (kind := _first_axis(forward, lowered)) is not Axis.MIXED:
                return _row_or_vector(forward, lowered, kind) if len(shape) == 2 else Reading(lowered)
            mixes = True
        if mixes and inputs is not None:
            raise InputError(
                "the model's forward needs a batch axis, but mixes its entries, as x[0] or x.mean(0) do: index "
                "it as x[:, i], or export it with torch.export for a batch of one"
            )
    raise failures[0]


def _first_axis(forward: Forward, lowered: Lowered, longer_than: int = 0) -> Axis:
    return axis_kind(forward, [(None, *lowered.shapes[0][1:])], lowered, longer_than)


def _row_or_vector(forward: Forward, row: Lowered, kind: Axis) -> Reading:
    """Code for one vector often runs on a row too, as another function: there y[1:] is empty, and len(x) is 1."""
    width = row.graph.inputs
    vector: Lowered | InputError
    try:
        vector = lower_sample(forward, [(width,)], width)
    except ShapeError:
        return Reading(row)
    except InputError as error:
        vector = error
    if isinstance(vector, Lowered) and same_function(row.graph, vector.graph):
        return Reading(row)
    if kind is Axis.BATCH:  # a slice such as y[3:] shows only in a batch that is as long as the vector
        kind = _first_axis(forward, row, width)
    if isinstance(vector, InputError):
        if kind is Axis.BATCH:
            return Reading(row)
        raise vector
    if kind in (Axis.MIXED, Axis.COUNTED):
        return Reading(vector)
    if kind is Axis.BATCH and vector.graph.outputs.size != row.graph.outputs.size:
        return Reading(row)
    doubt = InputError(
        f"the model's forward is one function on input of shape [{width}] and another on [1, {width}], and nothing "
        f"says which is meant: begin it with x = x.reshape({width}) if it takes one vector or x = x.reshape(-1, "
        f"{width}) if it takes a batch, or export it with torch.export, which records the shape"
    )
    return Reading(row, doubt)
