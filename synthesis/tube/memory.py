"""Pieces as arrays, so that a later run can go on refining them."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays, nest, section
from nnsbf.models.properties.sets import Box

from .pieces import Piece

_TUBES = ("tube", "last")
_PLAIN = [field.name for field in fields(Piece) if field.name not in ("initial", "box", *_TUBES)]


def pieces_to_arrays(pieces: Sequence[Piece], initial: Sequence[Box]) -> Arrays:
    """A tube that several pieces share is stored once."""
    numbers, rows = {id(box): number for number, box in enumerate(initial)}, []
    arrays: dict[str, np.ndarray] = {}
    for piece in pieces:
        row = {name: getattr(piece, name) for name in _PLAIN} | {"initial": numbers[id(piece.initial)]}
        for name in _TUBES:
            if (tube := getattr(piece, name)) is not None:
                row[name] = str(id(tube))
                arrays |= nest(f"tubes/{id(tube)}", tube)
        rows.append(row)
    return {**arrays, "boxes": np.array([piece.box for piece in pieces]), "pieces": np.array(json.dumps(rows))}


def pieces_from_arrays(arrays: Arrays, initial: Sequence[Box]) -> list[Piece]:
    tubes: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, array in section("tubes", arrays).items():
        number, _, name = key.partition("/")
        tubes[number][name] = array
    pieces = []
    for row, box in zip(json.loads(str(arrays["pieces"])), arrays["boxes"], strict=True):
        row |= {name: tubes[row[name]] for name in _TUBES if name in row}
        pieces.append(Piece(**row | {"initial": initial[row["initial"]], "box": box, "opened": tuple(row["opened"])}))
    return pieces
