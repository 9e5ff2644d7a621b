"""The kinds of barrier that a certificate can hold. Each type is imported only when a file has it."""

from importlib import import_module
from typing import Any

KINDS = {
    "stationary": "barriers.constant.StationaryBarrier",
    "steps": "barriers.constant.StepBarrier",
    "grids": "barriers.constant.GridBarrier",
    "trivial": "barriers.constant.TrivialBarrier",
    "polynomial": "sos.barrier.PolynomialBarrier",
    "nodes": "barriers.multilinear.NodeBarrier",
    "tube": "barriers.tube.TubeBarrier",
    "values": "barriers.values.ValueBarrier",
}
SELF_CONTAINED = ("nodes", "tube", "values")
"""These say where stage 1 is to be run, and store none of its bounds. Their types validate their own arrays."""


def barrier_type(kind: str) -> Any:
    module, _, name = KINDS[kind].rpartition(".")
    return getattr(import_module(f"nnsbf.synthesis.{module}"), name)
