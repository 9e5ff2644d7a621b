"""Gymnasium's classic control tasks, as the text of a problem file."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from nnsbf.models.errors import InputError


@dataclass(frozen=True)
class Environment:
    """``plant`` and ``task`` are YAML. In the plant, ``{action}`` stands for what the environment applies.

    ``reach`` is the upper bound of each observation, and infinite where versions differ. The action is one of
    ``choices``, or if there are none, a number within ``±limit``.
    """

    name: str
    states: str
    observation: tuple[str, ...]
    reach: tuple[float, ...]
    action: str
    plant: str
    task: str
    horizon: int
    choices: int = 0
    limit: float = 0.0

    @property
    def action_space(self) -> dict[str, object]:
        low, high = (0, self.choices - 1) if self.choices else (-self.limit, self.limit)
        return {"space": "Discrete" if self.choices else "Box", "low": [low], "high": [high]}


_PENDULUM = Environment(
    name="Pendulum-v1",
    states="[theta, omega]   # the angle from upright, and its rate",
    observation=("cos(theta)", "sin(theta)", "omega"),
    reach=(1, 1, 8),
    action="the torque, from -2 to 2",
    limit=2.0,
    horizon=200,
    plant="""\
parameters: {g: 10, mass: 1, length: 1, step: 0.05}
let:
  torque: {action} + e
  speed: clip(omega + step*(3*g/(2*length)*sin(theta) + 3/(mass*length^2)*torque), -8, 8)
equations:
  - theta + step*speed
  - speed""",
    task="""\
disturbances:
  e: {normal: {std: 0.5}}   # a torque on the joint

# The pendulum must stay near upright…
safe: {low: [-0.5, -2], high: [0.5, 2]}

# …from every start in this box.
initial: {low: [-0.1, -0.1], high: [0.1, 0.1]}

# For a swing-up, wrap the first equation as mod(theta + step*speed + pi, 2*pi) - pi, and use:
# safe: {low: [-.inf, -.inf], high: [.inf, .inf]}
# initial: {low: [pi - 0.1, -0.1], high: [pi + 0.1, 0.1]}
# target: {low: [-0.3, -1], high: [0.3, 1]}""",
)

_CARTPOLE = Environment(
    name="CartPole-v1",
    states="[x, v, theta, omega]   # the cart's position and velocity, the pole's angle from upright and its rate",
    observation=("x", "v", "theta", "omega"),
    reach=(4.8, math.inf, 2 * math.pi / 15, math.inf),
    action="0 pushes left, and 1 right",
    choices=2,
    horizon=500,
    plant="""\
parameters: {g: 9.8, cart: 1.0, pole: 0.1, length: 0.5, force: 10, step: 0.02}   # length is half the pole's
let:
  push: (force*(2*{action} - 1) + e + pole*length*omega^2*sin(theta)) / (cart + pole)
  turn: (g*sin(theta) - cos(theta)*push) / (length*(4/3 - pole*cos(theta)^2/(cart + pole)))
equations:
  - x + step*v
  - v + step*(push - pole*length*turn*cos(theta)/(cart + pole))
  - theta + step*omega
  - omega + step*turn""",
    task="""\
disturbances:
  e: {normal: {std: 1}}   # a force on the cart

# The episode must not end early: the cart stays on the track, and the pole within 12 degrees…
safe: {low: [-2.4, -.inf, -pi/15, -.inf], high: [2.4, .inf, pi/15, .inf]}

# …from every start that `reset` can give.
initial: {low: [-0.05, -0.05, -0.05, -0.05], high: [0.05, 0.05, 0.05, 0.05]}""",
)

_HILL = """\
parameters: {power: POWER, gravity: 0.0025}
let:
  speed: clip(v + power*THRUST - gravity*cos(3*p) + e, -0.07, 0.07)
equations:
  - clip(p + speed, -1.2, 0.6)
  - where(p + speed <= -1.2, max(speed, 0), speed)   # the left wall stops the car"""
_CLIMB = """\
disturbances:
  e: {normal: {std: 0.0002}}   # a gust, added to the velocity

# The car cannot leave this box.
safe: {low: [-1.2, -0.07], high: [0.6, 0.07]}

# From every start that `reset` can give…
initial: {low: [-0.6, 0], high: [-0.4, 0]}

# …it must reach the flag, and not while rolling back.
target: {low: [FLAG, 0], high: [.inf, .inf]}"""

_MOUNTAIN_CAR = Environment(
    name="MountainCar-v0",
    states="[p, v]   # the car's position and velocity",
    observation=("p", "v"),
    reach=(0.6, 0.07),
    action="0 drives left, 1 coasts, and 2 drives right",
    choices=3,
    horizon=200,
    plant=_HILL.replace("POWER", "0.001").replace("THRUST", "({action} - 1)"),
    task=_CLIMB.replace("FLAG", "0.5"),
)

ENVIRONMENTS = (
    _PENDULUM,
    replace(_CARTPOLE, name="CartPole-v0", horizon=200),
    _CARTPOLE,
    _MOUNTAIN_CAR,
    replace(
        _MOUNTAIN_CAR,
        name="MountainCarContinuous-v0",
        action="the thrust, from -1 to 1",
        choices=0,
        limit=1.0,
        horizon=999,
        plant=_HILL.replace("POWER", "0.0015").replace("THRUST", "{action}"),
        task=_CLIMB.replace("FLAG", "0.45"),
    ),
)


def environment(name: str) -> Environment:
    """A name without its version means the latest."""
    for known in reversed(ENVIRONMENTS):
        if name.lower() in (known.name.lower(), known.name.lower().partition("-")[0]):
            return known
    raise InputError(
        f"there is no template for the environment {name!r}: choose from "
        f"{', '.join(known.name for known in ENVIRONMENTS)}, or leave out --env and write the plant yourself"
    )
