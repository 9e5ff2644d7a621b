"""The sets and the horizon."""

from __future__ import annotations

import unicodedata

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.bounds.partition.snapping import edge_tolerance
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.equations.constraints import constraints_of
from nnsbf.models.errors import InputError
from nnsbf.models.networks.wiring import default_states
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.pipeline.problem import require_a_point

from .document import Document, Key, Settings, dotted


def expected_dim(settings: Settings, document: Document) -> int:
    """The number of states, as far as it is known before the dynamics are read."""
    for index, box in enumerate(settings["initial"]):
        if missing := [side for side in ("low", "high") if side not in box]:
            fix = "add it, as constraints only cut a box" if "constraints" in box else "add it"
            raise document.error(("initial", index), f"initial.{index + 1}.{missing[0]} is missing: {fix}")
    return len(settings.get("states") or settings.get("safe", {}).get("low") or settings["initial"][0]["low"])


def visible_dim(dynamics: Dynamics | Inclusion | Kernel) -> int:
    """The number of the user's own states."""
    return dynamics.visible_dim if isinstance(dynamics, Dynamics) else dynamics.dim


def read_specification(
    settings: Settings, dynamics: Dynamics | Inclusion | Kernel, document: Document
) -> Specification:
    dim = visible_dim(dynamics)
    states = [unicodedata.normalize("NFC", name) for name in settings.get("states", default_states(dim))]
    if len(states) != dim:
        cause = f"states has {len(states)} entries but the model has {dim} states"
        raise document.error(("states",), f"{cause}: give one for each")
    sets: Settings = {
        name: [_set(given, states, (name, index), document) for index, given in enumerate(settings.get(name, []))]
        for name in ("initial", "obstacles", "target", "final")
    }
    safe = _set(settings["safe"], states, ("safe",), document) if "safe" in settings else None
    if not isinstance(dynamics, Dynamics):
        if safe is None and isinstance(dynamics, Kernel):
            _require_cells(sets["initial"], dynamics, document)
        safe = _stored_safe_set(safe, dynamics)
    if safe is None:
        raise document.error((), "safe is missing: add `safe: {low: […], high: […]}`")
    for index, box in enumerate(sets["initial"]):
        with document.at("initial", index):
            if not box.is_bounded:
                raise InputError("it has an infinite face: give a bounded set")
            require_a_point(box)
    try:
        return Specification(safe, horizon=settings.get("horizon", 1), start=settings.get("start", "worst"), **sets)
    except InputError as error:
        subject = str(error).split()[0]
        raise document.error((subject if subject in settings else "final",), str(error)) from None


def _set(given: Settings, states: list[str], key: Key, document: Document) -> Box:
    dim, constraints = len(states), given.get("constraints")
    if constraints is None and (missing := [side for side in ("low", "high") if side not in given]):
        raise document.error(key, f"{dotted((*key, missing[0]))} is missing: add it, or give constraints")
    with document.at(*key, locate=lambda place: (*key, *place)):
        size = len(given.get("low") or given.get("high") or states)
        box = Box(given.get("low", [-np.inf] * size), given.get("high", [np.inf] * size))
        if box.dim != dim:
            hint = ", with a point and not a comma in decimals" if box.dim > dim else ""
            raise InputError(f"the box has {box.dim} entries but the model has {dim} states: give one for each{hint}")
        if isinstance(constraints, list):
            if twice := [name for name in states if name in document.parameters]:
                raise InputError(f"the name {twice[0]} is used twice, for a state and a parameter: give each its own")
            constraints = constraints_of(constraints, states, document.parameters)
        return Box(box.low, box.high, constraints)


def _require_cells(initial: list[Box], kernel: Kernel, document: Document) -> None:
    """Without a safe set from the user, an initial set outside the cells is more likely a mistake than unsafe."""
    for box in initial:
        if not kernel.partition.box.encloses(box):
            raise document.error(
                ("initial",),
                f"the kernel's cells span {kernel.partition.box} and do not cover the initial set, {box}: "
                "move the initial set inside them, or use another kernel",
            )


def _stored_safe_set(safe: Box | None, stored: Inclusion | Kernel) -> Box:
    """The file's box by default. A face of the user's that is outside it only by rounding moves in to it."""
    cells = stored.partition.box
    if safe is None:
        return cells
    tolerance = edge_tolerance(stored.partition.regions)
    inside = np.clip(safe.corners, cells.low, cells.high)
    low, high = np.where(np.abs(inside - safe.corners) <= tolerance, inside, safe.corners)
    return Box(low, high, safe.constraints)
