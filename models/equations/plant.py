"""Dynamics from equations: a next-state map, a discretised ODE or a switched system, each maybe with a controller."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from typing import TYPE_CHECKING

from nnsbf.models.dynamics import Dynamics, HiddenState, Mode
from nnsbf.models.errors import InputError
from nnsbf.models.graph.flow import MAX_SUBSTEPS
from nnsbf.models.properties.sets import Box, everywhere, stack_boxes

from .algebra import Form, forms_of, scaled, total
from .blocks import Controller as Controller
from .evaluation import Parameters, exact, listed
from .loop import Context, Loop, Pass, require_room

if TYPE_CHECKING:
    from .blocks import Model

MAX_MODES = 1000

INTEGRATORS = ("euler", "rk4", "exact")

_NOMINAL_SUBSTEPS = 8  # of the RK4 that stands for an exact flow until a problem encloses it


def from_equations(
    equations: Sequence[str],
    *,
    states: Sequence[str] | None = None,
    parameters: Parameters | None = None,
    controller: Controller | None = None,
    let: Mapping[str, str] | None = None,
    networks: Sequence[Controller] = (),
    disturbances: Collection[str] = (),
) -> Dynamics:
    """The dynamics whose ``equations`` are one expression for each entry of the next state.

    The expressions may use the ``states`` (x1, x2, … by default), the constant ``parameters``, the values that ``let``
    names in order, the outputs of the ``controller`` and of the other ``networks``, and the ``disturbances``, whose
    laws `Noise` gives.
    """
    return Loop(equations, Context(states, parameters, controller, let, networks, disturbances)).dynamics(Pass.at)


def from_model(
    model: Model | Sequence[Model],
    *,
    controller: Controller | None = None,
    member: str | None = None,
    precision: str | None = None,
    states: Sequence[str] | None = None,
    parameters: Parameters | None = None,
    let: Mapping[str, str] | None = None,
    networks: Sequence[Controller] = (),
    disturbances: Collection[str] = (),
) -> Dynamics:
    """The dynamics of a learned plant ``model``, which takes the states and then the controls, if there are any.

    A list of models is an ensemble. ``member`` and ``precision`` are as for a `Controller`, and the other keywords as
    for `from_equations`.
    """
    plant = Controller(model, member=member, precision=precision)
    return Loop(plant, Context(states, parameters, controller, let, networks, disturbances)).dynamics(Pass.at)


def from_ode(
    derivatives: Sequence[str],
    *,
    period: float,
    integrator: str = "rk4",
    substeps: int = 1,
    states: Sequence[str] | None = None,
    parameters: Parameters | None = None,
    controller: Controller | None = None,
    let: Mapping[str, str] | None = None,
    networks: Sequence[Controller] = (),
    disturbances: Collection[str] = (),
) -> Dynamics:
    """The dynamics of one ``period`` of an ODE, whose ``derivatives`` are one expression for each state.

    The ``integrator`` "euler" or "rk4" gives a discrete map of so many ``substeps``. With "exact" the claim is about
    the flow, whose path is checked in at least that many pieces.

    The other keywords are as for `from_equations`. The control and the disturbances are held over the period, while
    ``let`` and ``networks`` are evaluated at each stage.
    """
    integrator = str(integrator).lower()
    if integrator not in INTEGRATORS:
        raise InputError(f"integrator is {integrator!r}: give euler, rk4 or exact")
    if isinstance(substeps, bool) or not isinstance(substeps, Integral) or not 1 <= substeps <= MAX_SUBSTEPS:
        raise InputError(f"substeps is {substeps!r}: give a whole number from 1 to {MAX_SUBSTEPS:,}")
    if (duration := exact(period, "period")) <= 0:
        raise InputError(f"period is {period}: give a positive time")
    context = Context(states, parameters, controller, let, networks, disturbances)
    count = _NOMINAL_SUBSTEPS if integrator == "exact" else int(substeps)
    step = duration / count

    def advance(rates: Pass, state: Sequence[Form]) -> Sequence[Form]:
        for _ in range(count):
            slope = rates.at(state) if integrator == "euler" else _rk4_slope(rates, state, step)
            state = forms_of(rates.algebra.vector(_moved(state, slope, step)))
        return state

    loop = Loop(derivatives, context, count * (1 if integrator == "euler" else 4))
    dynamics = replace(loop.dynamics(advance), listing=loop.listing("d{}/dt"))
    held = " and the control" * (controller is not None) + " and the disturbances" * bool(dynamics.disturbances)
    if integrator == "exact":
        flow = loop.flow(float(duration), int(substeps), dynamics.disturbances)
        remainders = [f"remainder of {state}" for state in loop.states]
        return replace(dynamics.with_disturbances([*dynamics.disturbances, *remainders]), flow=flow)
    caveat = (
        f"The claim is about the ODE as discretised by {integrator}, with period {float(duration):g} in {substeps} "
        f"substep{'s' * (substeps > 1)}{held and held + ' held'}, not about its exact flow."
    )
    return replace(dynamics, caveat=caveat)


def from_modes(
    modes: Sequence[tuple[Box, Sequence[str] | Dynamics]],
    *,
    states: Sequence[str] | None = None,
    parameters: Parameters | None = None,
    controller: Controller | None = None,
    let: Mapping[str, str] | None = None,
    networks: Sequence[Controller] = (),
    disturbances: Collection[str] = (),
) -> Dynamics:
    """A switched system. Each of the ``modes`` is a box, and the equations or dynamics that hold in it.

    The boxes must tile the safe set. The keywords are as for `from_equations`.
    """
    if not 1 <= len(modes) <= MAX_MODES:
        raise InputError(f"there are {len(modes):,} modes: give from 1 to {MAX_MODES:,}")
    for pair in modes:
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[0], Box)):
            raise InputError("a mode is not a pair: give (Box(low, high), equations) for each")
    context = Context(states, parameters, controller, let, networks, disturbances)
    parts = [
        (part.named(listed(states)) if states else part)
        if isinstance(part, Dynamics)
        else Loop(part, context).dynamics(Pass.at)
        for _, part in modes
    ]
    if any(part.modes[0].where is not None for part in parts):
        raise InputError("a mode has modes of its own: give them all in one list")
    if any(part.flow for part in parts):
        raise InputError(
            "the right side of an ODE with modes is discontinuous, so integrator: exact cannot enclose its flow: "
            "give one ode, or use integrator: rk4"
        )
    parts = [part.stated or part for part in parts]
    if len({part.visible_dim for part in parts}) > 1:
        raise InputError("the modes differ in their number of equations: give each mode one for each state")
    used = [name for part in parts for name in part.disturbances]
    shared = tuple(name for name in dict.fromkeys([*disturbances, *used]) if name in used)
    hidden, laws = _shared_hidden(parts), {name: law for part in parts for name, law in part.laws.items()}
    if differing := [name for part in parts for name, law in part.laws.items() if law != laws[name]]:
        raise InputError(f"the {differing[0]} differs from mode to mode: give the outputs of each their own names")
    parts = [part.with_disturbances(shared).with_hidden(hidden) for part in parts]
    boxes = [box.times(everywhere(len(hidden))) if hidden else box for box, _ in modes]
    dynamics = Dynamics(
        tuple(Mode(part.modes[0].graph, box) for box, part in zip(boxes, parts, strict=True)),
        " ".join(dict.fromkeys(part.caveat for part in parts if part.caveat)),
        tuple(replace(use, where=box) for box, part in zip(boxes, parts, strict=True) for use in part.networks),
        shared,
        hidden,
        laws,
        tuple(
            line
            for (box, _), part in zip(modes, parts, strict=True)
            for line in (f"In {box}:", *(f"  {line}" for line in part.listing))
        ),
        tuple(replace(rounding, mode=number) for number, part in enumerate(parts) for rounding in part.roundings),
        states=tuple(listed(states)) if states else parts[0].states,
    )
    _refuse_overlaps([box for box, _ in modes])
    return dynamics


def _shared_hidden(parts: Sequence[Dynamics]) -> tuple[HiddenState, ...]:
    """A mode may leave an unknown constant unused, but it must say what is to be remembered of its step."""
    hidden = tuple(dict.fromkeys(state for part in parts for state in part.hidden))
    require_room(parts[0].visible_dim, hidden)
    for state in hidden:
        if sum(other.name == state.name for other in hidden) > 1:
            raise InputError(f"{state.name} starts differently in two modes: define it once, for all the modes")
        if not state.constant and (lacking := [k for k, part in enumerate(parts, 1) if state not in part.hidden]):
            raise InputError(
                f"mode {lacking[0]} does not have {state.name}, so it would not be remembered there: "
                "name it in the let that the modes share, and give each mode as equations or an ode"
            )
    return hidden


def _refuse_overlaps(boxes: Sequence[Box]) -> None:
    corners = stack_boxes(boxes, boxes[0].dim)
    for index, box in enumerate(boxes):
        if (box.low == box.high).any():
            raise InputError(f"the box of mode {index + 1} has no width: make high larger than low")
        if (earlier := box.overlaps(corners[:index, 0], corners[:index, 1])).any():
            raise InputError(f"modes {earlier.argmax() + 1} and {index + 1} overlap: their boxes may share only faces")


def _moved(state: Sequence[Form], slope: Sequence[Form], step: Fraction) -> list[Form]:
    return [total(x, scaled(rate, step)) for x, rate in zip(state, slope, strict=True)]


def _rk4_slope(rates: Pass, state: Sequence[Form], step: Fraction) -> list[Form]:
    slopes = [rates.at(state)]
    for reach in (step / 2, step / 2, step):
        slopes.append(rates.at(_moved(state, slopes[-1], reach)))
    return [scaled(total(a, b, b, c, c, d), Fraction(1, 6)) for a, b, c, d in zip(*slopes, strict=True)]
