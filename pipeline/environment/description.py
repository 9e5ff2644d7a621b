"""What a problem says about its environment, and what a comparison with it finds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from nnsbf.models.arrays import Floats


class Finding(TypedDict):
    """A comparison's result. ``notes`` say what differs or was left out, and ``doubts`` what speaks against the
    problem."""

    text: str
    notes: list[str]
    doubts: list[str]


@dataclass(frozen=True, eq=False)
class Environment:
    """The system that a problem describes, with which every run compares the problem.

    Args:
        make: A registered id, ``file.py:Name``, a Gymnasium environment, a class or function that makes one, or a
            step function ``(state, action) → next state``, which may take a numpy generator as a third argument.
        arguments: The keywords with which it is made.
        state: The attributes that hold the state, in the order of the problem's states, such as ``"state"`` or
            ``["robot.position", "heading"]``. Those of parameters with a range may follow. By default ``state``, or
            else the states' own names.
        action: Maps one state and the controller's outputs to the action. By default, the outputs are the action,
            or one score for each choice.
    """

    make: Any
    arguments: Mapping[str, Any] = field(default_factory=dict)
    state: str | Sequence[str] = ()
    action: Callable[[Floats, Floats], ArrayLike] | None = None
    findings: dict[str, Finding] = field(default_factory=dict, init=False, repr=False)
    """By problem. They travel with a pickle, so a worker needs none of the environment's files."""
