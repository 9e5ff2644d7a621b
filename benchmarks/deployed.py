"""Closed loops as they are deployed: robots with wheel slip, and a pendulum with each key of docs/deployed.md.

Their networks were trained for nnsbf, and are in tests/fixtures/policies. Beside each problem is the risk to be proved.
"""

from __future__ import annotations

from math import inf, pi
from pathlib import Path

from cases import Settings, box
from loops import normal, problem

POLICIES = Path(__file__).resolve().parents[1] / "tests" / "fixtures" / "policies"

_GOAL, _OBSTACLES = 3.8, ((1.3, 0.35), (2.6, -0.35))


def robot(states: int) -> Settings:
    """Under PPO, which sees the goal and the obstacles from the robot. With four states, the speed is one of them."""
    inputs = [f"sqrt(({_GOAL} - x)^2 + y^2)", f"(atan2(-y, {_GOAL} - x) - theta + pi) % (2*pi) - pi"]
    for x, y in _OBSTACLES:
        inputs += [f"cos(theta)*({x} - x) + sin(theta)*({y} - y)", f"-sin(theta)*({x} - x) + cos(theta)*({y} - y)"]
    more = states - 3
    dynamics = {
        "parameters": {"dt": 0.2, "track": 0.4},
        "controller": {
            "model": f"{POLICIES}/ppo{states}.zip",
            "normalization": f"{POLICIES}/norm{states}.pkl",
            "inputs": inputs + ["v"] * more,
            "outputs": ["throttle", "steering"],
        },
        "let": {
            "speed": "clip(v + dt*throttle, 0, 0.8)" if more else "0.8*(throttle + 1)/2",
            "turn": "1.5*steering",
            "left": "(speed - turn*track/2)*(1 + slip_left)",
            "right": "(speed + turn*track/2)*(1 + slip_right)",
        },
        "equations": [
            "x + dt*(left + right)/2*cos(theta)",
            "y + dt*(left + right)/2*sin(theta)",
            "(theta + dt*(right - left)/track + pi) % (2*pi) - pi",
            *["speed"] * more,
        ],
    }
    return problem(
        "x y theta" + " v" * more,
        dynamics,
        box([4.5, 1.5, inf, inf][:states], [-0.5, -1.5, -inf, -inf][:states]),
        box([0.2, 0.3, 0.3, 0][:states]),
        50,
        disturbances={"slip_left": normal(0.05), "slip_right": normal(0.05)},
        obstacles=[{"constraints": [f"(x - {x})^2 + (y - ({y}))^2 <= 0.35^2"]} for x, y in _OBSTACLES],
        target={"constraints": [f"(x - {_GOAL})^2 + y^2 <= 0.3^2"]},
    )


def _controller(agent: str, *inputs: str, **more: object) -> Settings:
    observed = ["cos(theta)", "sin(theta)", "omega", *inputs]
    return {"model": f"{POLICIES}/{agent}.zip", "inputs": observed, "outputs": ["u"], **more}


def _upright(dynamics: Settings, **more: object) -> Settings:
    return problem("theta omega", dynamics, box([0.5, 2]), box([0.1, 0.1]), 200) | more


def pendulum(controller: Settings, torque: str = "u", std: float = 0.8, mass: object = 1) -> Settings:
    dynamics = {
        "controller": controller,
        "parameters": {"mass": mass},
        "let": {"speed": f"clip(omega + 0.05*(15*sin(theta) + 3/mass*({torque} + e)), -8, 8)"},
        "equations": ["theta + 0.05*speed", "speed"],
    }
    return _upright(dynamics, disturbances={"e": normal(std)})


def learned(plant: Settings, outputs: str, equations: list[str], **more: object) -> Settings:
    network = plant | {"inputs": ["theta", "omega", "u"], "outputs": outputs.split()}
    return _upright({"controller": _controller("ppo"), "networks": [network], "equations": equations}, **more)


def with_state(settings: Settings, name: str, equation: str, safe: tuple, initial: tuple) -> Settings:
    """With a third state, as a user would add by hand what a key hides."""
    dynamics = settings["dynamics"]
    parameters = {key: value for key, value in dynamics["parameters"].items() if key != name}
    changed = {
        "states": [*settings["states"], name],
        "dynamics": dynamics | {"parameters": parameters, "equations": [*dynamics["equations"], equation]},
    }
    for key, (low, high) in {"safe": safe, "initial": initial}.items():
        changed[key] = box([*settings[key]["high"], high], [*settings[key]["low"], low])
    return settings | changed


def sampling_by_hand() -> Settings:
    """SAC's mean and spread were exported, and the equations draw its action."""
    head = _controller("sac") | {"model": f"{POLICIES}/sac_head.onnx", "outputs": ["mean", "log_std"]}
    settings = pendulum(head, "2*tanh(mean + exp(log_std)*z)")
    return settings | {"disturbances": {"z": normal(1)} | settings["disturbances"]}


_LAST = "previous(u, 0)"
_MEMBERS = {"model": [f"{POLICIES}/member{number}.onnx" for number in (1, 2, 3)], "member": "any"}

DEPLOYED: dict[str, tuple[Settings, float]] = {
    "robot-three-states": (robot(3), 1e-3),
    "robot-four-states": (robot(4), 0.01),
    "mass": (pendulum(_controller("ppo"), mass={"range": [0.8, 1.2]}), 1e-3),
    "mass-as-state": (with_state(pendulum(_controller("ppo")), "mass", "mass", (0.8, 1.2), (0.8, 1.2)), 1e-3),
    "delay": (pendulum(_controller("ppo_delay", _LAST), _LAST, std=0.6), 1e-3),
    "delay-as-state": (
        with_state(pendulum(_controller("ppo_delay", "last"), "last", std=0.6), "last", "u", (-2, 2), (0, 0)),
        1e-3,
    ),
    "sampling-by-hand": (sampling_by_hand(), 0.006),
    "sampling": (pendulum(_controller("sac", deterministic=False)), 0.006),
    "rounding": (pendulum(_controller("ppo", precision="float32")), 1e-4),
    "random-start": (pendulum(_controller("ppo")) | {"initial": box([0.35, 0.6]), "start": "uniform"}, 0.056),
    "ensemble": (learned(_MEMBERS, "a b", ["theta + a", "omega + b"], noise={"std": [0.006, 0.1]}), 1e-3),
    "learned-spread": (
        learned(
            {"model": f"{POLICIES}/gauss.onnx"},
            "m1 m2 s1 s2",
            ["theta + m1 + s1*z1", "omega + m2 + s2*z2"],
            disturbances={"z1": normal(1), "z2": normal(1)},
        ),
        2e-5,
    ),
    "between-samples": (  # each sample is safe, and every run fails between two of them
        problem(
            "x v",
            {"ode": ["v", "-x"], "period": 2 * pi, "integrator": "exact"},
            box([2, 2], [-0.8, -2]),
            box([1.01, 0.01], [0.99, -0.01]),
            3,
            noise={"std": 0.001},
        ),
        1,
    ),
}
