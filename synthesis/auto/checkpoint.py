"""A search's best result and its engines' state in the cache, so that a later run of the same problem goes on."""

from __future__ import annotations

import dataclasses
import json
from typing import Any, NamedTuple

import numpy as np

from nnsbf.models.arrays import Arrays
from nnsbf.synthesis.barriers.constant import trivial_result
from nnsbf.synthesis.barriers.result import BarrierResult
from nnsbf.synthesis.barriers.tube import TubeBarrier
from nnsbf.synthesis.barriers.values import ValueBarrier
from nnsbf.synthesis.engine.refining import Engine, Resumable
from nnsbf.synthesis.engine.request import Request

_BARRIER = "barrier_"


class Checkpoint(NamedTuple):
    """The ``best`` result, with the record's ``levels`` and ``losses`` at the time when it was found."""

    best: BarrierResult
    levels: list[dict[str, Any]]
    losses: list[dict[str, Any]]


def keep_best(request: Request, found: Checkpoint) -> None:
    if request.stages is None or not request.stages.keeps:
        return
    best = found.best
    about = {"kind": best.barrier.kind, "method": best.method, "notes": best.notes}
    about_text = json.dumps(about | {"levels": found.levels, "losses": found.losses})
    arrays = {_BARRIER + name: own for name, own in best.barrier.to_arrays().items()}
    request.stages.keep_progress("best", arrays | {"risks": best.risk_by_horizon, "about": np.array(about_text)})


def recall_best(request: Request) -> Checkpoint | None:
    def restored(arrays: Arrays) -> Checkpoint:
        about = json.loads(str(arrays["about"]))
        own = {name.removeprefix(_BARRIER): array for name, array in arrays.items() if name.startswith(_BARRIER)}
        best = trivial_result(about["method"], request.spec, "")
        if about["kind"] != best.barrier.kind:
            barrier = (TubeBarrier if about["kind"] == TubeBarrier.kind else ValueBarrier).from_arrays(
                own, request.spec
            )
            best = BarrierResult(best.method, barrier, arrays["risks"], forever=request.spec.forever)
        best = dataclasses.replace(best, notes=tuple(about["notes"]))
        return Checkpoint(best, about["levels"], about["losses"])

    return None if request.stages is None else request.stages.recall_progress("best", restored)


def keep_engine(request: Request, engine: Engine) -> None:
    if request.stages is not None and request.stages.keeps and isinstance(engine, Resumable):
        request.stages.keep_progress(engine.name, engine.state())


def resume_engine(request: Request, engine: Engine) -> None:
    if request.stages is None or not isinstance(engine, Resumable):
        return
    if (state := request.stages.recall_progress(engine.name, dict)) is not None:
        engine.resume(state)
