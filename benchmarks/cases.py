"""The benchmarks' problems. The networks and stored files are those of StochasticBarrier.jl and ARCH-COMP."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

Settings = dict[str, Any]

REFERENCE = Path(os.environ["NNSBF_REFERENCE_DATA"]).resolve() if os.environ.get("NNSBF_REFERENCE_DATA") else None
NO_REFERENCE = "NNSBF_REFERENCE_DATA is not set"


def box(high: list[float], low: list[float] | None = None) -> Settings:
    return {"low": low or [-value for value in high], "high": high}


def _initial(dim: int) -> Settings:
    return box([0.01] * dim, [0.0] * dim if dim == 2 else None)


SAFE = {
    "pendulum": box([0.20943952, 1]),
    "cartpole": box([1, 0.5, 0.20943952, 0.5]),
    "husky": box([2, 1, 0.2618, 0.5], [-0.5, -1, -0.2618, -0.5]),
    "acrobot": box([0.1, 0.6, 0.1, 0.6, 0.25, 0.25]),
}


def network(name: str, std: float = 0.01) -> Settings:
    safe = SAFE[name.split("_")[0]]
    dynamics = {"model": f"{REFERENCE}/networks/{name}.onnx"}
    return {
        "dynamics": dynamics,
        "noise": {"std": std},
        "safe": safe,
        "initial": _initial(len(safe["low"])),
        "horizon": 10,
    }


def stored(system: str, cells: int) -> Settings:
    dynamics = {"bounds": f"{REFERENCE}/benchmarks/nonlinear/bounds/{system}/dynamics_{cells}.nc"}
    initial = _initial(2 if system == "pendulum" else 4)
    return {"dynamics": dynamics, "noise": {"std": 0.01}, "initial": initial, "horizon": 10}


def controlled_pendulum() -> Settings:
    controller = {"model": f"{REFERENCE}/controllers/arch_single_pendulum.onnx", "outputs": ["u"]}
    return {
        "dynamics": {"equations": ["x1 + 0.05*x2", "x2 + 0.05*(2*sin(x1) + 8*u)"], "controller": controller},
        "noise": {"std": 0.02},
        "safe": box([1.25, 1], [0, -1.5]),
        "initial": box([1.175, 0.2], [1, 0]),
        "horizon": 20,
    }
