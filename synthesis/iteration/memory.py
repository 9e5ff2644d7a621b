"""Error estimates as arrays, so that a later run can plan its first refinement from them."""

from __future__ import annotations

from typing import Any

import numpy as np

from nnsbf.models.arrays import Arrays

from .errors import Errors
from .pilots import Pilots

_MOST_POINTS = 30_000  # of all steps together
_PLAIN = [name for name in Errors._fields if name not in ("pilots", "edge_share", "leavers")]


def errors_to_arrays(errors: Errors | None) -> Arrays:
    if errors is None or not errors.pilots.inputs:
        return {}
    states, inputs, masses = errors.pilots
    stride = len(states) * len(states[0]) // _MOST_POINTS + 1
    arrays = {name: np.asarray(getattr(errors, name)) for name in _PLAIN}
    arrays |= {f"inputs{k}": np.array([own[k][::stride] for own in inputs]) for k in range(len(inputs[0]))}
    arrays |= {"states": np.array([own[::stride] for own in states]), "masses": np.array(masses)}
    return arrays | {"left": np.array([] if errors.edge_share is None else [errors.edge_share])}


def errors_from_arrays(arrays: Arrays) -> Errors | None:
    if "masses" not in arrays:
        return None
    inputs = [arrays[f"inputs{k}"] for k in range(sum(name.startswith("inputs") for name in arrays))]
    pilots = Pilots(list(arrays["states"]), list(map(list, zip(*inputs, strict=True))), arrays["masses"].tolist())
    plain: dict[str, Any] = {name: arrays[name] for name in _PLAIN}
    return Errors(pilots, **plain, edge_share=next(iter(arrays["left"].tolist()), None))
