"""Gymnasium's classic control tasks: a disturbance and a property for each, and its plant for when that is absent."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Plant:
    """The parts of a problem file that come from an environment.

    ``rest`` has the lines on the noise and the property. ``attributes`` hold the state of a traced environment.
    """

    states: list[str]
    observation: list[str]
    parameters: dict[str, str]
    let: dict[str, str]
    equations: list[str]
    rest: list[str]
    attributes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Environment:
    """``task`` is YAML. Its disturbance e is added to the variable ``disturbed`` of Gymnasium's code.

    ``bounds`` are those of each observation. The action is one of ``choices``, or if there are none, a number within
    ``±limit``. In ``let``, ``{action}`` stands for it.
    """

    name: str
    states: list[str]
    observation: list[str]
    bounds: list[tuple[float, float]]
    parameters: dict[str, str]
    let: dict[str, str]
    equations: list[str]
    disturbed: str
    task: str
    horizon: int
    choices: int = 0
    limit: float = 0.0

    @property
    def action_space(self) -> dict[str, Any]:
        low, high = (0, self.choices - 1) if self.choices else (-self.limit, self.limit)
        return {"space": "Discrete" if self.choices else "Box", "low": [low], "high": [high]}

    @property
    def observation_space(self) -> dict[str, Any]:
        return {"space": "Box", "low": [low for low, _ in self.bounds], "high": [high for _, high in self.bounds]}

    def plant(self, action: str) -> Plant:
        applied = action if self.choices else f"clip({action}, {-self.limit:g}, {self.limit:g})"
        let = {name: text.format(action=applied) for name, text in self.let.items()}
        rest = [*self.task.splitlines(), "", "# The steps of one episode.", f"horizon: {self.horizon}"]
        return Plant(self.states, self.observation, self.parameters, let, self.equations, rest)


_NOISE = "# Gymnasium has no noise, so this is a suggestion. It is drawn afresh at each step.\ndisturbances:"

_PENDULUM = Environment(
    name="Pendulum-v1",
    states=["theta", "omega"],
    observation=["cos(theta)", "sin(theta)", "omega"],
    bounds=[(-1, 1), (-1, 1), (-8, 8)],
    limit=2.0,
    horizon=200,
    parameters={"g": "10", "mass": "1", "length": "1", "step": "0.05"},
    let={
        "torque": "{action} + e",
        "speed": "clip(omega + step*(3*g/(2*length)*sin(theta) + 3/(mass*length^2)*torque), -8, 8)",
    },
    equations=["theta + step*speed", "speed"],
    disturbed="u",
    task=_NOISE
    + """
  e: {normal: {std: 0.5}}   # a torque on the joint

# The pendulum must stay near upright…
safe: {low: [-0.5, -2], high: [0.5, 2]}

# …from every start in this box.
initial: {low: [-0.1, -0.1], high: [0.1, 0.1]}

# For a swing-up, wrap the first equation as mod(… + pi, 2*pi) - pi, and use:
# safe: {low: [-.inf, -.inf], high: [.inf, .inf]}
# initial: {low: [pi - 0.1, -0.1], high: [pi + 0.1, 0.1]}
# target: {low: [-0.3, -1], high: [0.3, 1]}""",
)

_CARTPOLE = Environment(
    name="CartPole-v1",
    states=["x", "v", "theta", "omega"],
    observation=["x", "v", "theta", "omega"],
    bounds=[(-4.8, 4.8), (-math.inf, math.inf), (-2 * math.pi / 15, 2 * math.pi / 15), (-math.inf, math.inf)],
    choices=2,
    horizon=500,
    parameters={"g": "9.8", "cart": "1", "pole": "0.1", "length": "0.5", "force": "10", "step": "0.02"},
    let={
        "push": "(force*(2*{action} - 1) + e + pole*length*omega^2*sin(theta)) / (cart + pole)",
        "turn": "(g*sin(theta) - cos(theta)*push) / (length*(4/3 - pole*cos(theta)^2/(cart + pole)))",
    },
    equations=[
        "x + step*v",
        "v + step*(push - pole*length*turn*cos(theta)/(cart + pole))",
        "theta + step*omega",
        "omega + step*turn",
    ],
    disturbed="force",
    task=_NOISE
    + """
  e: {normal: {std: 1}}   # a force on the cart

# The episode must not end early: the cart stays on the track, and the pole within 12 degrees…
safe: {low: [-2.4, -.inf, -pi/15, -.inf], high: [2.4, .inf, pi/15, .inf]}

# …from every start that `reset` can give.
initial: {low: [-0.05, -0.05, -0.05, -0.05], high: [0.05, 0.05, 0.05, 0.05]}""",
)

_CLIMB = (
    _NOISE
    + """
  e: {normal: {std: 0.0002}}   # a gust, added to the velocity

# The car cannot leave this box.
safe: {low: [-1.2, -0.07], high: [0.6, 0.07]}

# From every start that `reset` can give…
initial: {low: [-0.6, 0], high: [-0.4, 0]}

# …it must reach the flag, and not while rolling back.
target: {low: [FLAG, 0], high: [.inf, .inf]}"""
)

_MOUNTAIN_CAR = Environment(
    name="MountainCar-v0",
    states=["p", "v"],
    observation=["p", "v"],
    bounds=[(-1.2, 0.6), (-0.07, 0.07)],
    choices=3,
    horizon=200,
    parameters={"power": "0.001", "gravity": "0.0025"},
    let={"speed": "clip(v + power*({action} - 1) - gravity*cos(3*p) + e, -0.07, 0.07)"},
    equations=["clip(p + speed, -1.2, 0.6)", "where(p + speed <= -1.2, max(speed, 0), speed)"],
    disturbed="velocity",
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
        choices=0,
        limit=1.0,
        horizon=999,
        parameters={"power": "0.0015", "gravity": "0.0025"},
        let={"speed": "clip(v + power*{action} - gravity*cos(3*p) + e, -0.07, 0.07)"},
        task=_CLIMB.replace("FLAG", "0.45"),
    ),
)


def known_environment(name: str) -> Environment | None:
    """A name without its version means the latest."""
    fitting = [env for env in ENVIRONMENTS if name.lower() in (env.name.lower(), env.name.lower().partition("-")[0])]
    return fitting[-1] if fitting else None
