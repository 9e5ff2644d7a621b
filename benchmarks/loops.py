"""Closed loops, as problem files in Python.

The Gymnasium policies are from rl-trained-agents; the reach-avoid systems and their policies from logRASM and
NeuralStoc; the `arch` plants and controllers from ARCH-COMP 2024, with our noise and safe sets; `population` from
Mathiesen et al.'s neural barrier functions; `ring-14` and `switched` from IntervalMDPAbstractions.jl;
`van-der-pol-reach` from ARCH-COMP's stochastic models; `overt-unicycle` from OVERT; `cartpole-force` from
safe-control-gym; and `pvtol` from Lyapunov_Stable_NN_Controllers. Beside each problem is the risk to be proved.
"""

from __future__ import annotations

from math import inf, pi

from cases import REFERENCE, Settings, box


def problem(
    states: str, dynamics: Settings, safe: Settings, initial: object, horizon: object, **more: object
) -> Settings:
    return {
        "states": states.split(),
        "dynamics": dynamics,
        "safe": safe,
        "initial": initial,
        "horizon": horizon,
        **more,
    }


def policy(name: str, outputs: str, **more: object) -> Settings:
    return {"model": f"{REFERENCE}/{name}", "outputs": outputs.split(), **more}


def normal(std: float) -> Settings:
    return {"normal": {"std": std}}


def both(high: list[float], low: list[float], mirrored: int) -> list[Settings]:
    """A box, and its mirror image in the first axes."""
    other = [[-a for a in first[:mirrored]] + second[mirrored:] for first, second in ((low, high), (high, low))]
    return [box(*other), box(high, low)]


def reach_avoid(name: str, states: str, equations: list[str], reach: float, **more: object) -> Settings:
    dim = len(equations)
    dynamics = {"equations": equations, "controller": {"model": f"{REFERENCE}/policies/{name}.onnx"}}
    gusts = {f"w{axis + 1}": {"triangular": [-1, 1]} for axis in range(dim)}
    settings = problem(states, dynamics, box([reach] * dim), more.pop("initial"), "forever", target=box([0.2] * dim))
    settings["dynamics"]["let"] = more.pop("let")
    return settings | {"disturbances": gusts, **more}


def pendulum(agent: str, law: Settings, horizon: object, sensor: bool = False, **more: object) -> Settings:
    angle, torque = ("theta + e", "u") if sensor else ("theta", "u + e")
    dynamics = {
        "controller": policy(
            f"policies/{agent}_pendulum.zip", "u", inputs=[f"cos({angle})", f"sin({angle})", "omega"], **more
        ),
        "let": {"speed": f"clip(omega + (15*sin(theta) + 3*({torque}))/20, -8, 8)"},
        "equations": ["theta + speed/20", "speed"],
    }
    return problem("theta omega", dynamics, box([0.5, 2]), box([0.1, 0.1]), horizon, disturbances={"e": law})


def arch(name: str, states: str, ode: list[str], period: float, outputs: str, **more: object) -> Settings:
    controller = policy(
        f"controllers/arch_{name}.onnx", outputs, **({"inputs": more.pop("inputs")} if "inputs" in more else {})
    )
    dynamics = {"ode": ode, "period": period, "controller": controller}
    dynamics |= {key: more.pop(key) for key in ("let", "substeps") if key in more}
    return {"states": states.split(), "dynamics": dynamics, "noise": {"std": more.pop("std")}, **more}


_PUSH = {"push": "clip(u, -1, 1)"}
_LINEAR = ["x + 0.045*v + 0.45*push + w1/100", "0.9*v + push/2 + w2/200"]
_DISC = "juveniles^2 + adults^2 <= "

NOISE_SETS_AND_GOALS: dict[str, tuple[Settings, float]] = {
    "actuator-noise": (
        problem(
            "p v",
            {"let": {"f": "e - 0.4*p - v"}, "equations": ["p + v + f/2", "v + f"]},
            box([0.3, 0.4]),
            box([0, 0]),
            10,
            disturbances={"e": normal(0.1)},
        ),
        0.096,
    ),
    "correlated-noise": (
        problem(
            "x y",
            {"linear": {"A": [[0.7, 0.2], [0.1, 0.8]]}},
            box([0.7, 0.7]),
            box([0.05, 0.05]),
            30,
            noise={"covariance": [[0.01, 0.008], [0.008, 0.01]]},
        ),
        0.028,
    ),
    "multiplicative-noise": (
        problem(
            "x v",
            {"equations": ["x + v/10", "v - 0.1*(2*x + 1.5*v)*(1 + gain) + gust"]},
            box([1.2, 1.1]),
            box([1, 0.1], [0.9, 0]),
            40,
            final=box([0.2, 0.2]),
            disturbances={
                "gain": {"uniform": [-0.8, 0.8]},
                "gust": {"discrete": {"values": [-0.1, 0, 0.1], "probabilities": [0.05, 0.9, 0.05]}},
            },
        ),
        0.1,
    ),
    "population": (
        problem(
            "juveniles adults",
            {"linear": {"A": [[0, 0.4], [0.3, 0.8]]}},
            box([2, 2]) | {"constraints": _DISC + "4"},
            box([1.5, 1.5]) | {"constraints": _DISC + "2.25"},
            10,
            noise={"std": [0, 0.1]},
        ),
        3e-6,
    ),
    "switched": (
        problem(
            "x1 x2",
            {
                "equations": [
                    "m*(0.1*x1 + 0.9*x2 + 0.3*a) + (1 - m)*(0.8*x1 + 0.2*x2 + 0.2*a)",
                    "m*(0.8*x1 + 0.2*x2 + 0.2*b) + (1 - m)*(0.1*x1 + 0.9*x2 + 0.1*b)",
                ]
            },
            box([2, 2]),
            box([0.3, -0.5], [0.2, -0.6]),
            10,
            disturbances={
                "m": {"discrete": {"values": [0, 1], "probabilities": [0.3, 0.7]}},
                "a": normal(1),
                "b": normal(1),
            },
            obstacles=box([2, 1], [1, 0]),
            target=box([0, 1], [-1, -1]),
        ),
        0.025,
    ),
    "van-der-pol-reach": (
        problem(
            "x1 x2",
            {"equations": ["x1 + 0.1*x2", "x2 + 0.1*(-x1 + (1 - x1^2)*x2)"]},
            box([5, 5]),
            box([2.1, 0.1], [1.9, -0.1]),
            "forever",
            noise={"laws": [{"uniform": [-0.02, 0.02]}] * 2},
            target=box([-0.9, -2], [-1.2, -2.9]),
        ),
        1e-6,
    ),
    "lograsm-linear": (
        reach_avoid(
            "lograsm_linear",
            "x v",
            _LINEAR,
            1.5,
            let=_PUSH,
            initial=both([0.25, 0.1], [0.2, -0.1], 1),
            obstacles=both([1.5, 1.5], [1.4, 0], 2),
        ),
        1e-6,
    ),
    "lograsm-linear-hard": (
        reach_avoid(
            "lograsm_linear_hard",
            "x v",
            _LINEAR,
            1.5,
            let=_PUSH,
            initial=both([1.4, 0.1], [1.3, -0.1], 1),
            obstacles=both([0.9, 0.2], [0.7, -0.2], 1),
        ),
        1e-6,
    ),
    "lograsm-pendulum": (
        reach_avoid(
            "lograsm_pendulum",
            "theta omega",
            ["clip(theta + speed/20 + w2/100, -0.7, 0.7)", "clip(speed, -0.7, 0.7)"],
            0.7,
            let=_PUSH | {"speed": "clip(0.9*omega + 0.75*sin(theta) + 8*push + w1/50, -5, 5)"},
            initial=box([0.3, 0.3]),
            obstacles=both([0.7, 0.7], [0.6, 0], 2),
        ),
        1e-6,
    ),
    "lograsm-collision": (
        reach_avoid(
            "lograsm_collision",
            "x y",
            [
                "clip(x + 0.2*below*above*2*clip(u1, -1, 1) + w1/20, -1, 1)",
                "clip(y + 0.2*(below*(above*2*clip(u2, -1, 1) + 1 - above) - (1 - below)) + w2/20, -1, 1)",
            ],
            1,
            let={
                name: f"min(1, sqrt(x^2 + (y {shift})^2) / 0.3)" for name, shift in (("above", "- 1"), ("below", "+ 1"))
            },
            initial=both([1, 0.6], [0.9, -0.6], 1),
            obstacles=both([0.3, 1], [-0.3, 0.7], 2),
        ),
        1e-6,
    ),
    "neuralstoc-triple-integrator": (
        reach_avoid(
            "neuralstoc_triple_integrator",
            "x v a",
            [
                "clip(x + 0.045*v + 0.35*push, -1, 1) + w1/100",
                "clip(v + 0.045*a + 0.45*push, -1, 1) + w2/100",
                "clip(0.9*a + push/2, -1, 1) + w3/200",
            ],
            1.01,
            let=_PUSH,
            initial=both([0.25, 0.25, 0.1], [0.2, 0.2, -0.1], 2),
            obstacles=both([1, 1, 1], [0.9, 0.9, 0], 3),
        ),
        1e-3,
    ),
}

_SWING = pendulum("sac", normal(0.3), 80)
_SWING["dynamics"]["equations"][0] = "mod(theta + speed/20 + pi, 2*pi) - pi"
_SWING |= {"safe": box([inf, inf]), "initial": box([pi + 0.1, 0.1], [pi - 0.1, -0.1]), "target": box([0.3, 1])}
_CAR = {
    "controller": policy("policies/dqn_mountaincar.zip", "gear"),
    "let": {"speed": "clip(v + (gear - 1)/1000 - cos(3*p)/400 + e, -0.07, 0.07)"},
    "equations": ["clip(p + speed, -1.2, 0.6)", "where(p + speed <= -1.2, max(speed, 0), speed)"],
}
_CARTPOLE = {
    "controller": policy("policies/ppo_cartpole.zip", "side"),
    "let": {
        "shove": "(20*side - 10 + e + omega^2*sin(theta)/20) / 1.1",
        "spin": "2*(9.8*sin(theta) - cos(theta)*shove) / (4/3 - cos(theta)^2/11)",
    },
    "equations": ["x + v/50", "v + (shove - spin*cos(theta)/22)/50", "theta + omega/50", "omega + spin/50"],
}
_ARM = {
    "first": "4*T1 + 2*sin(a) - wb^2*sin(a - b)/2",
    "second": "(sin(a - b)*wa^2 + 8*T2 + 2*sin(b) - cos(a - b)*first) / (1 - cos(a - b)^2/2)",
}
_TORA = arch(
    "tora",
    "x1 x2 x3 x4",
    ["x2", "sin(x3)/10 - x1", "x4", "n - 10"],
    1,
    "n",
    substeps=2,
    std=0.15,
    safe=box([2] * 4),
    initial=box([0.7, -0.6, -0.3, 0.6], [0.6, -0.7, -0.4, 0.5]),
    horizon=20,
)
_DOUBLE = arch(
    "double_pendulum",
    "a b wa wb",
    ["wa", "wb", "first - cos(a - b)*second/2", "second"],
    0.02,
    "T1 T2",
    let=_ARM,
    std=0.025,
    safe=box([2] * 4),
    initial=box([1.3] * 4, [1] * 4),
    horizon=20,
)

LONG_HORIZONS: dict[str, tuple[Settings, float]] = {
    "gym-pendulum": (pendulum("ppo", normal(0.9), 200), 0.028),
    "gym-pendulum-normalised": (
        pendulum("a2c", normal(1.3), 200, normalization=f"{REFERENCE}/policies/a2c_pendulum_vecnormalize.pkl"),
        0.01,
    ),
    "gym-pendulum-sensor": (pendulum("ppo", normal(0.1), 200, sensor=True), 0.03),
    "gym-pendulum-long": (pendulum("ppo", normal(0.5), 100_000), 1e-4),
    "gym-pendulum-forever": (pendulum("ppo", {"interval": [-0.3, 0.3]}, "forever"), 1e-6),
    "gym-pendulum-swing-up": (_SWING, 1e-3),
    "gym-mountain-car": (
        problem(
            "p v",
            _CAR,
            box([0.6, 0.07], [-1.2, -0.07]),
            box([-0.4, 0], [-0.6, 0]),
            300,
            target=box([inf, inf], [0.5, -inf]),
            disturbances={"e": normal(0.0005)},
        ),
        0.01,
    ),
    "gym-cartpole": (
        problem(
            "x v theta omega",
            _CARTPOLE,
            box([2.4, inf, pi / 15, inf]),
            box([0.05] * 4),
            100,
            disturbances={"e": normal(2)},
        ),
        0.1,
    ),
    "arch-tora": (_TORA, 0.2),
    "arch-double-pendulum": (_DOUBLE, 0.15),
}

_SPIN = ["(u1 + w2*w3)/4", "(u2 - 3*w1*w3)/2", "u3 + 2*w1*w2"]
_TURN = [
    "(w2*(r - r3) + w3*(r + r2) + w1*(r + 1))/2",
    "(w1*(r + r3) + w3*(r - r1) + w2*(r + 1))/2",
    "(w1*(r - r2) + w2*(r + r1) + w3*(r + 1))/2",
]
_FLIGHT = [
    "ct*cp*u + (sr*st*cp - cr*sp)*v + (cr*st*cp + sr*sp)*w",
    "ct*sp*u + (sr*st*sp + cr*cp)*v + (cr*st*sp - sr*cp)*w",
    "st*u - sr*ct*v - cr*ct*w",
    "r*v - q*w - 9.81*st",
    "p*w - r*u + 9.81*ct*sr",
    "q*u - p*v + 9.81*ct*cr - 9.81 - thrust/1.4",
    "p + sr*tan(pitch)*q + cr*tan(pitch)*r",
    "cr*q - sr*r",
    "(sr*q + cr*r)/ct",
    "(m1 - q*r/20)/0.054",
    "(m2 + p*r/20)/0.054",
    "0",
]
_ANGLES = {
    f"{f[0]}{s}": f"{f}({angle})"
    for f in ("sin", "cos")
    for s, angle in zip("rtp", ("roll", "pitch", "yaw"), strict=True)
}
_PUSHED_CARTPOLE = {
    "controller": policy("policies/safe_control_cartpole.onnx", "u"),
    "let": {
        "push": "(clip(10*u, -10, 10) + e + 0.05*omega^2*sin(theta))/1.1",
        "turn": "(9.8*sin(theta) - cos(theta)*push)/(0.5*(4/3 - 0.1*cos(theta)^2/1.1))",
    },
    "ode": ["v", "push - 0.05*turn*cos(theta)/1.1", "omega", "turn"],
    "period": 1 / 15,
}
_PVTOL = {
    "controller": policy("controllers/pvtol.onnx", "n1 n2"),
    "let": {  # the network's value at the origin is subtracted
        "u1": "clip(n1 + 2.031591570079666 + 19.6, 0, 39.2)",
        "u2": "clip(n2 - 0.38608469482112895 + 19.6, 0, 39.2)",
    },
    "equations": [
        "x + 0.05*(vx*cos(theta) - vy*sin(theta))",
        "y + 0.05*(vx*sin(theta) + vy*cos(theta))",
        "theta + 0.05*omega",
        "vx + 0.05*(vy*omega - 9.8*sin(theta))",
        "vy + 0.05*(-vx*omega - 9.8*cos(theta) + (u1 + u2)/4)",
        "omega + 0.05*(u1 - u2)*0.25/0.0475",
    ],
}

MANY_STATES: dict[str, tuple[Settings, float]] = {
    "arch-unicycle": (
        arch(
            "unicycle",
            "x y yaw v",
            ["v*cos(yaw)", "v*sin(yaw)", "n2 - 20", "n1 - 20"],
            0.2,
            "n1 n2",
            std=0.05,
            safe=box([10.5, 1, 3.2, 3.2], [-1, -5, -1, -2]),
            initial=box([9.55, -4.45, 2.11, 1.51], [9.5, -4.5, 2.1, 1.5]),
            horizon=50,
        ),
        0.2,
    ),
    "overt-unicycle": (
        problem(
            "px py yaw v",
            {
                "controller": policy("controllers/overt_unicycle.onnx", "u1 u2"),
                "equations": ["px + 0.2*v*cos(yaw)", "py + 0.2*v*sin(yaw)", "yaw + 0.2*u2", "v + 0.2*u1"],
            },
            box([11, 3, 4, 4], [-3, -6, -4, -4]),
            box([9.55, -4.45, 2.11, 1.51], [9.5, -4.5, 2.1, 1.5]),
            50,
            noise={"std": 0.015},
            target=box([0.6, 0.2, inf, inf]),
        ),
        0.3,
    ),
    "cartpole-force": (
        problem(
            "x v theta omega",
            _PUSHED_CARTPOLE,
            box([2, 2, 0.16, 1]),
            box([0.75, 0.05, 0.02, 0.05], [0.65, -0.05, -0.02, -0.05]),
            150,
            disturbances={"e": normal(2)},
        ),
        0.4,
    ),
    "pvtol": (
        problem(
            "x y theta vx vy omega", _PVTOL, box([1] * 6), box([0.05] * 6), 100, noise={"std": [0] * 3 + [0.04] * 3}
        ),
        0.4,
    ),
    "arch-tora": (_TORA, 0.3),
    "arch-double-pendulum": (_DOUBLE, 0.4),
    "arch-navigation": (
        arch(
            "navigation",
            "x y v yaw",
            ["v*cos(yaw)", "v*sin(yaw)", "u1", "u2"],
            0.2,
            "u1 u2",
            std=0.04,
            safe=box([5, 5, 3, 3], [-2, -2, -3, -3]),
            initial=box([3.1, 3.1, 0, 0], [2.9, 2.9, 0, 0]),
            obstacles=box([2, 2, 3, 3], [1, 1, -3, -3]),
            horizon=30,
        ),
        0.25,
    ),
    "arch-attitude": (
        arch(
            "attitude_torch",
            "w1 w2 w3 r1 r2 r3",
            _SPIN + _TURN,
            0.1,
            "u1 u2 u3",
            let={"r": "r1^2 + r2^2 + r3^2"},
            std=0.025,
            safe=box([1] * 3 + [1.2] * 3),
            horizon=30,
            initial=box([-0.44, -0.54, 0.66, -0.74, 0.86, -0.64], [-0.45, -0.55, 0.65, -0.75, 0.85, -0.65]),
            obstacles=box([0, -0.4, 0.2, -0.6, 0.8, -0.2], [-0.2, -0.5, 0, -0.7, 0.7, -0.4]),
        ),
        0.25,
    ),
    "arch-cruise-control": (
        arch(
            "acc",
            "gap vl gl x v g",
            ["vl - v - 1.4*g", "gl", "-2*gl - 4 - vl^2/10000", "v", "g", "2*(a - g) - v^2/10000"],
            0.1,
            "a",
            inputs=["31", "2.4", "v + 1", "gap + 1.4*v + 11", "vl - v + 1"],  # the file subtracts 1 from each input
            std=[0.5, 0.5, 0.25] * 2,
            safe=box([100, 50, 8, 250, 50, 8], [0, 0, -8, -20, 10, -8]),
            initial=box([48, 32.2, 0, 11, 30.2, 0], [26.72, 32, 0, 10, 30, 0]),
            horizon=50,
        ),
        0.4,
    ),
    "arch-quadrotor": (
        arch(
            "quadrotor",
            "x y z u v w roll pitch yaw p q r",
            _FLIGHT,
            0.1,
            "thrust m1 m2",
            let=_ANGLES,
            std=[0.03] * 6 + [0.003] * 6,
            initial=box([0.4] * 6 + [0] * 6),
            horizon=50,
            safe=box(
                [10, 10, 1.6, 5, 5, 5, 0.5, 0.5, 1, 1, 1, 1], [-10, -10, -1, -5, -5, -5, -0.5, -0.5, -1, -1, -1, -1]
            ),
        ),
        0.5,
    ),
}
"""Here the figure is a `noise_scale` at which a risk of 1e-3 is to be proved."""

LINEAR: dict[str, tuple[Settings, float]] = {
    "four-states-small-noise": (
        problem(
            "x y vx vy",
            {"equations": ["x + vx/5", "y + vy/5", "0.76*vx - x/10", "0.76*vy - y/10"]},
            box([5] * 4),
            box([3.1, 3.1, 0, 0], [2.9, 2.9, 0, 0]),
            30,
            noise={"std": 0.005},
        ),
        1e-6,
    ),
    "ring-14": (
        problem(
            " ".join(f"x{k + 1}" for k in range(14)),
            {"equations": [f"0.7*x{k + 1} - x{(k + 1) % 14 + 1}/10" for k in range(14)]},
            box([1] * 14),
            box([0.25] * 14, [0] * 14),
            10,
            noise={"std": 0.18},
        ),
        0.018,
    ),
}
